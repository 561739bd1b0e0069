"""On what the paper's EM depends: `python benchmarks/paper_em.py [PART ...]`.

"fresh" repeats the reproduction on further seeds, each with a series of its own. "series" gives several seeds
the same series, which has no process noise. "transient" does so for the textbook series, which begins at
(1, 1, 1) with no burn-in. Each writes `out/paper_em_PART.csv`, and a stopped run resumes.
"""

import argparse
from collections.abc import Callable

import numpy as np
from scipy.integrate import odeint

from mmplrnn import MMPLRNN, metrics, systems
from mmplrnn.experiments import run_case, run_or_read, summarise
from mmplrnn.sweeps import _Grid

N_FITTED = 1000
NOISE_VARIANCE = 0.01
TRANSIENT = 500


def textbook_run() -> np.ndarray:
    def velocity(v: np.ndarray, time: float) -> list[float]:
        return [10 * (v[1] - v[0]), v[0] * (28 - v[2]) - v[1], v[0] * v[1] - 8 / 3 * v[2]]

    return odeint(velocity, [1, 1, 1], 0.02 * np.arange(100_000))


def on_one_series(series: int, seed: int, labels: bool, burn_in: bool = True) -> dict[str, float]:
    true = systems.lorenz(seed=series).reference if burn_in else textbook_run()
    true = (true - true[:N_FITTED].mean(0)) / true[:N_FITTED].std(0)
    clean = true[:N_FITTED]
    data = {"x": np.random.default_rng(series).normal(clean, np.sqrt(NOISE_VARIANCE))}
    families = {"x": "gaussian"}
    if labels:
        data["orthant"] = (clean > 0) @ [1, 2, 4]
        families["orthant"] = "categorical"
    model = MMPLRNN(families, 15, "em-paper", seed, verbose=False).fit(data)
    run = np.asarray(model.simulate(TRANSIENT + len(true))["x"])[TRANSIENT:]
    return {"kl": metrics.binned_kl(true, run), "spread": float(run.std(0).mean())}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["fresh", "series", "transient"])
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    both = {"labels": [True, False]}
    reproduction = {"method": "em-paper", "noise_variance": NOISE_VARIANCE}
    parts: dict[str, tuple[Callable[..., object], _Grid]] = {
        "fresh": (run_case, [{"seed": range(30, 60)} | both | reproduction]),
        "series": (on_one_series, [{"series": range(5), "seed": range(6)} | both]),
        "transient": (on_one_series, [{"series": 0, "burn_in": False, "seed": range(12)} | both]),
    }
    for part in arguments.parts:
        table = run_or_read(f"paper_em_{part}", True, *parts[part], n_jobs=arguments.jobs)
        print(summarise(table, [name for name in ("series", "labels") if name in table]).round(2))


if __name__ == "__main__":
    main()
