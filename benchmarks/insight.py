"""Small models, error bars and links: `python benchmarks/insight.py [PART ...]`.

Each part writes `out/insight_PART.csv`, and a stopped run resumes.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
from known_systems import SYSTEMS, recording, true_exponent
from recordings import ecg as ecg_scores

from mmplrnn import MMPLRNN, analysis, datasets, metrics, systems
from mmplrnn.experiments import run_or_read

Row = dict[str, object]

N_SCORED, BURN_IN = 100_000, 1000


def fitted(data: dict, seed: int) -> MMPLRNN:
    return MMPLRNN(dict.fromkeys(data, "gaussian"), random_state=seed, verbose=False).fit(data)


def simplified(full: MMPLRNN, data: dict, n_hidden: int | None) -> tuple[MMPLRNN, Row]:
    began = time.perf_counter()
    simple = analysis.simplify(full, data, n_hidden)
    table = simple.simplification_
    row = table.query("chosen").iloc[0][["n_hidden", "n_latent", "forecast", "as_good"]].to_dict()
    return simple, row | {"full_forecast": table["forecast"].iloc[-1], "seconds": time.perf_counter() - began}


def attractor(system: str, seed: int, n_hidden: int | None = 2) -> Row:
    true = getattr(systems, system)(10_000, noise_variance=0.01, seed=seed)
    simple, row = simplified(full := fitted(data := {"x": true.observed}, seed), data, n_hidden)
    runs = {"kl": simple, "full_kl": full}
    return row | {
        key: metrics.binned_kl(true.reference, one.simulate(BURN_IN + N_SCORED)["x"][BURN_IN:])
        for key, one in runs.items()
    }


def ecg(seed: int) -> Row:
    true = datasets.load_recording("ecg")
    simple, row = simplified(full := fitted(true.train[0], seed), true.train[0], 4)
    return (
        row | ecg_scores(simple, true) | {f"full {key}": one for key, one in ecg_scores(full, true).items()}
    )


def findings(system: str, n_steps: int, seed: int) -> Row:
    found = analysis.findings(fitted({"x": recording(system, n_steps, seed)}, seed))
    _, low, high = found.table.reindex(["largest exponent"]).iloc[0]
    true = true_exponent(system)
    return {
        "true_kind": SYSTEMS[system].kind,
        "stated": found.kind != "undecided",
        "wrong": found.kind not in ("undecided", SYSTEMS[system].kind),
        "covered": low <= true <= high,
        "half_width": (high - low) / 2,
        "true_exponent": true,
    }


N_NODES, N_LINKS, N_LAGS = 5, 6, 10
OBSERVED_NOISE = 0.1


def network(form: str, n_steps: int, seed: int) -> Row:
    """Five leaky units, six random links through `tanh` or none, and noise in every step."""
    rng = np.random.default_rng(seed)
    bend: Callable[[np.ndarray], np.ndarray] = np.tanh if form == "tanh" else np.positive
    weights = np.ones((N_NODES, N_NODES))
    while np.abs(np.linalg.eigvals(matrix := np.eye(N_NODES) / 2 + weights)).max() > 0.95:
        weights = np.zeros((N_NODES, N_NODES))
        places = rng.choice(np.flatnonzero(1 - np.eye(N_NODES)), N_LINKS, replace=False)
        weights.flat[places] = rng.choice([-1, 1], N_LINKS) * rng.uniform(0.2, 0.5, N_LINKS)
    x = rng.standard_normal((n_steps, N_NODES))
    for t in range(1, n_steps):
        x[t] += x[t - 1] / 2 + weights @ bend(x[t - 1])
    names = list("abcde")
    model = fitted(
        {"x": pd.DataFrame(x + OBSERVED_NOISE * rng.standard_normal(x.shape), columns=names)}, seed
    )
    table = analysis.links(model)
    real = np.array(
        [weights[names.index(target), names.index(source)] != 0 for source, target in table.index]
    )
    row = {
        "found": table["drives"][real].mean(),
        "false": table["drives"][~real].mean(),
        "top": real[:N_LINKS].mean(),
    }
    if form == "linear":
        exact = np.array([np.linalg.matrix_power(matrix, lag) for lag in range(N_LAGS + 1)]).T
        bands = pd.concat(analysis.impulse_response(model, name, N_LAGS) for name in names)
        inside = ((bands["low"] <= exact.ravel()) & (exact.ravel() <= bands["high"]))[
            bands.index.get_level_values("time") > 0
        ]
        row["covered"] = inside.mean()
    return row


def main() -> None:
    parts: dict[str, tuple[Callable[..., Row], dict]] = {
        "attractors": (attractor, {"system": ["lorenz", "rossler"], "seed": range(10)}),
        "fewest": (
            attractor,
            {"system": ["lorenz", "rossler", "van_der_pol"], "seed": 0, "n_hidden": [None]},
        ),
        "ecg": (ecg, {"seed": range(2)}),
        "findings": (findings, {"system": list(SYSTEMS), "n_steps": [1000, 10_000], "seed": 0}),
        "network": (network, {"form": ["linear", "tanh"], "n_steps": 2000, "seed": range(5)}),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    for part in arguments.parts:
        table = run_or_read(f"insight_{part}", True, *parts[part], n_jobs=arguments.jobs)
        print(table.drop(columns=["warnings", "error"]).round(3).to_string())


if __name__ == "__main__":
    main()
