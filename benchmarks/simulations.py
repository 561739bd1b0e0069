"""n_latent="auto" on systems with a known answer, and on fMRI: `python benchmarks/simulations.py [PART ...]`.

Each part writes `out/auto_PART.csv`, and a stopped run resumes. The parts "zoo", "one_variable" and
"cleaning" need `pip install --no-deps dysts==0.96`.
"""

import argparse
import json
import sys
from collections.abc import Callable
from importlib.resources import files
from unittest.mock import MagicMock

import numpy as np
from recordings import spectral_distance
from scipy.integrate import odeint

from mmplrnn import MMPLRNN, analysis, datasets, fmri, metrics
from mmplrnn.experiments import run_case, run_or_read
from mmplrnn.sweeps import _Grid

Row = dict[str, float | int | str]

N_FITTED = 1000
N_SCORED = 20_000
BURN_IN = 1000
NOISE = 0.1  # standard deviations
STEPS_PER_PERIOD = 40
UNSUITED = ("delay", "nonautonomous", "hamiltonian", "unbounded_indices")


def zoo_names() -> list[str]:
    """Every third suitable flow of dysts, from the third on. The defaults were tuned on the first third."""
    sys.modules.setdefault("gluonts.dataset.arrow", MagicMock())  # dysts imports it only to write files
    from dysts import flows

    facts = json.loads(files("dysts").joinpath("data/chaotic_attractors.json").read_text())
    suited = [name for name in facts if hasattr(flows, name) and not any(map(facts[name].get, UNSUITED))]
    return sorted(suited)[2::3]


def standardised(run: np.ndarray) -> np.ndarray:
    return (run - run.mean(0)) / run.std(0)


def zoo_run(name: str) -> np.ndarray:
    zoo_names()
    system = getattr(sys.modules["dysts.flows"], name)()
    times = np.arange(BURN_IN + N_SCORED) * system.period / STEPS_PER_PERIOD
    run = odeint(system.rhs, np.ravel(system.ic).astype(float), times, rtol=1e-6, atol=1e-8, mxstep=5000)
    return standardised(run[BURN_IN:])


def fitted(clean: np.ndarray, n_latent: int | str, seed: int) -> tuple[MMPLRNN, Row]:
    """A model of the `clean` series with noise added, and what it is."""
    seen = clean + NOISE * np.random.default_rng(seed).standard_normal(clean.shape)
    model = MMPLRNN({"x": "gaussian"}, n_latent, random_state=seed, verbose=False).fit({"x": seen})
    chosen = model.candidates_.query("chosen").iloc[0]
    return model, {"chosen": chosen.get("trainer"), "dimension": chosen["dimension"]}


def settled(model: MMPLRNN, n_steps: int) -> np.ndarray:
    return model.simulate(BURN_IN + n_steps)["x"][BURN_IN:]


def zoo(flow: str, n_latent: int | str, seed: int = 0) -> Row:
    true = zoo_run(flow)
    model, row = fitted(true[:N_FITTED], n_latent, seed)
    return row | {"kl": metrics.binned_kl(true[:, :3], settled(model, N_SCORED)[:, :3])}


def one_variable(flow: str, n_latent: int | str, seed: int = 0) -> Row:
    true = zoo_run(flow)[:, :1]
    model, row = fitted(true[:N_FITTED], n_latent, seed)
    run = settled(model, N_SCORED)
    return row | {"spectral": spectral_distance(true, run) if run.std() > 1e-6 else 1.0}


def cleaning(flow: str, noise: float, n_channels: int, seed: int = 0) -> Row:
    clean = zoo_run(flow)[:N_FITTED, :n_channels]
    seen = {"x": clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)}
    model = MMPLRNN({"x": "gaussian"}, "auto", random_state=seed, verbose=False).fit(seen)
    left = np.sqrt(np.mean((model.predict(seen)["x"] - clean) ** 2))
    return {"chosen": model.candidates_.query("chosen").iloc[0]["trainer"], "left": left / noise}


def lorenz_96(seed: int, size: int = 10, forcing: float = 8, dt: float = 0.05, n_steps: int = 10_000) -> Row:
    def velocity(x: np.ndarray, time: float) -> np.ndarray:
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + forcing

    start = forcing + np.random.default_rng(seed).standard_normal(size)
    run = odeint(velocity, start, dt * np.arange(BURN_IN + 2 * n_steps))
    seen, later = np.split(standardised(run[BURN_IN:]), 2)
    model, row = fitted(seen, "auto", seed)
    return row | {
        "spectral": spectral_distance(later, settled(model, n_steps)),
        "kind": analysis.classify(model).kind,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = ["systems", "zoo", "one_variable", "cleaning", "lorenz_96", "fmri_forecast", "fmri_decoding"]
    parser.add_argument("parts", nargs="*", default=names)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    auto, subjects = {"n_latent": "auto"}, {"subject": range(26)}
    both = {"n_latent": ["auto", 15]}
    parts: dict[str, Callable[[], tuple[Callable[..., object], _Grid]]] = {
        "systems": lambda: (
            run_case,
            {"case": ["lorenz", "rossler", "van_der_pol"], "seed": range(10)} | auto,
        ),
        "zoo": lambda: (zoo, {"flow": zoo_names()} | both),
        "one_variable": lambda: (one_variable, {"flow": zoo_names()[::2]} | both),
        "cleaning": lambda: (
            cleaning,
            {"flow": zoo_names()[::6], "noise": [0.01, 0.1], "n_channels": [1, 3]},
        ),
        "lorenz_96": lambda: (lorenz_96, {"seed": range(3)}),
        "fmri_forecast": lambda: (fmri.true_forecast, subjects | auto),
        "fmri_decoding": lambda: (fmri.decoding, [{"subject": k, "fold": k % 5} | auto for k in range(26)]),
    }
    for part in arguments.parts:
        data = datasets.load_fmri() if part.startswith("fmri") else None
        table = run_or_read(f"auto_{part}", True, *parts[part](), data=data, n_jobs=arguments.jobs)
        print(table.drop(columns=["warnings", "error"]).round(2).to_string())


if __name__ == "__main__":
    main()
