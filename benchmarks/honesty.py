"""How often intervals hold and verdicts are wrong: `python benchmarks/honesty.py [PART ...]`.

Each part writes `out/PART.csv`, and a stopped run resumes.
"""

import argparse
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from mmplrnn import MMPLRNN, systems
from mmplrnn.experiments import run_or_read
from mmplrnn.sweeps import _Grid

Row = dict[str, float | int | str | bool]
Trial = dict[str, np.ndarray]

HORIZONS = (1, 5, 20)
N_ORIGINS = 300
CONTEXT = 80  # steps before a forecast
LEAST_CONTEXT = 10
N_SAMPLES = 400
N_FITTED = 1000
SYSTEMS = ["lorenz", "rossler", "halvorsen", "van_der_pol", "double_well"]


def coverage(model: MMPLRNN, name: str, trials: list[Trial]) -> Row:
    """The share of held-out entries inside the 90% interval. Ties are broken at random."""
    rng, reach, inside = np.random.default_rng(0), max(HORIZONS), []
    for trial in trials:
        spread = np.linspace(LEAST_CONTEXT, len(trial[name]) - reach, N_ORIGINS // len(trials))
        for origin in np.unique(spread.astype(int)):
            past, future = slice(max(origin - CONTEXT, 0), origin), slice(origin, origin + reach)
            seen = {key: values[past] for key, values in trial.items()}
            draws, came = model.sample_forecast(seen, reach, n_samples=N_SAMPLES)[name], trial[name][future]
            rank = (draws < came).sum(0) + rng.random(came.shape) * ((draws == came).sum(0) + 1)
            inside.append(np.where(np.isnan(came), np.nan, np.abs(rank / (N_SAMPLES + 1) - 0.5) < 0.45))
    return {f"ahead_{n}": float(np.nanmean(np.array(inside)[:, n - 1])) for n in HORIZONS}


def simulated_coverage(system: str, n_latent: int | str, seed: int) -> Row:
    if system == "double_well":
        trials = [{"x": one.observed} for one in systems.double_well(n_trials=30, seed=seed)]
        train, test = trials[:10], trials[10:]
    else:
        x = getattr(systems, system)(3 * N_FITTED, seed=seed).observed
        train, test = [{"x": x[:N_FITTED]}], [{"x": x[N_FITTED:]}]
    model = MMPLRNN({"x": "gaussian"}, n_latent, random_state=seed, verbose=False).fit(train)
    return coverage(model, "x", test)


def noise(filtered: bool, seed: int) -> np.ndarray:
    """200 to 1,000 steps of one to three channels. The filter is a damped oscillation, or a decay."""
    rng = np.random.default_rng(seed)
    white = rng.normal(size=(rng.choice([200, 500, 1000]), rng.integers(1, 4)))
    if not filtered:
        return white
    radius, angle = rng.uniform(0.6, 0.98), rng.uniform(0.1, 1.5)
    poles = [1, -2 * radius * np.cos(angle), radius**2] if seed % 2 else [1, -radius]
    signal = lfilter([1], poles, white, axis=0)
    return signal + rng.choice([0, 0.3]) * signal.std(0) * rng.normal(size=signal.shape)


def verdict(case: str, n_latent: int | str, seed: int) -> Row:
    x = systems.lorenz(seed=seed).observed if case == "lorenz" else noise(case == "filtered", seed)
    model = MMPLRNN({"x": "gaussian"}, n_latent, random_state=seed, verbose=False)
    answers = model.fit({"x": x}).verdict_["answer"]
    return {str(use): answer == "yes" for use, answer in answers.items()} | {
        "nonlinear": model.dynamics_.n_hidden > 0
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "verdicts"])
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()

    def seeds(count: int) -> dict[str, range]:
        return {"seed": range(arguments.first_seed, arguments.first_seed + count)}

    parts: dict[str, tuple[Callable[..., object], _Grid]] = {
        "coverage": (
            simulated_coverage,
            [
                {"system": SYSTEMS, "n_latent": 15} | seeds(5),
                {"system": SYSTEMS, "n_latent": "auto"} | seeds(2),
            ],
        ),
        "verdicts": (
            verdict,
            [
                {"case": ["white", "filtered"], "n_latent": 15} | seeds(20),
                {"case": "lorenz", "n_latent": 15} | seeds(10),
                {"case": "lorenz", "n_latent": "auto"} | seeds(3),
                {"case": ["white", "filtered"], "n_latent": "auto"} | seeds(10),
            ],
        ),
    }
    for part in arguments.parts:
        table = run_or_read(part, True, *parts[part], n_jobs=arguments.jobs).drop(
            columns=["warnings", "error", "seed"]
        )
        by = [name for name in ("case", "system", "n_latent") if name in table]
        print(table.groupby(by, sort=False).mean().astype(float).round(3).to_string())


if __name__ == "__main__":
    main()
