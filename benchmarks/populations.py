"""Populations of neurons: real recordings beside smoothing and GPFA, several days, kicks, and cost.

python benchmarks/populations.py real FOLDER    # needs elephant, from the extra "peers"
python benchmarks/populations.py days FOLDER
python benchmarks/populations.py kicks
python benchmarks/populations.py cost           # on an idle machine

Each npz file in FOLDER holds "counts" (trials, bins, units), and either "condition" (trials,) or
"velocity" (trials, bins, 2).
"""

import argparse
import contextlib
import io
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.stats import poisson
from sklearn.decomposition import PCA
from sklearn.linear_model import PoissonRegressor, RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mmplrnn import populations, systems
from mmplrnn.populations import Binned

SEEDS = (0, 1, 2)
STEP = 0.02  # no score depends on it
fit = partial(populations.fit, verbose=False)
Features = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]


def rows(trials: np.ndarray) -> np.ndarray:
    return trials.reshape(-1, trials.shape[-1])


def bits(counts: np.ndarray, expected: np.ndarray) -> float:
    own, null = (
        poisson.logpmf(counts, np.maximum(one, 1e-9)).sum() for one in (expected, counts.mean((0, 1)))
    )
    return (own - null) / counts.sum() / np.log(2)


def smoothed(width: float, size: int, train: np.ndarray, test: np.ndarray) -> list[np.ndarray]:
    roots = [rows(gaussian_filter1d(one, width, axis=1) ** 0.5) for one in (train, test)]
    return list(map(PCA(size, random_state=0).fit(roots[0]).transform, roots))


def gpfa(size: int, train: np.ndarray, test: np.ndarray) -> list[np.ndarray]:
    from elephant.gpfa import gpfa_core

    active = train.any((0, 1))
    records = [
        np.array([(len(one), np.sqrt(one.T[active])) for one in part], [("T", int), ("y", object)])
        for part in (train, test)
    ]
    with contextlib.redirect_stdout(io.StringIO()):
        learned = gpfa_core.fit(records[0], x_dim=size)[0]
    found = (gpfa_core.exact_inference_with_ll(one, learned, get_ll=False)[0] for one in records)
    return [np.hstack(one["latent_variable"]).T for one in found]


def regressed(features: Features, train: np.ndarray, test: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Every unit's expected counts in the `test` trials, from `features` of those not `hidden`."""
    known, new = features(train[..., ~hidden], test[..., ~hidden])
    glm = make_pipeline(StandardScaler(), PoissonRegressor(alpha=1e-3, solver="newton-cholesky"))
    return np.stack([glm.fit(known, y).predict(new) for y in rows(train).T], axis=1).reshape(test.shape)


def tuned(options: list[Features], train: np.ndarray, test: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """The same with the features that do best on the last quarter of the training trials."""
    cut = 3 * len(train) // 4
    scores = [
        bits(train[cut:, :, hidden], regressed(one, train[:cut], train[cut:], hidden)[..., hidden])
        for one in options
    ]
    return regressed(options[np.argmax(scores)], train, test, hidden)


def decoded(rates: np.ndarray, velocity: np.ndarray) -> float:
    """R² of the velocity two bins later. The even trials decode the odd ones, and the reverse."""
    x, y = rates[:, :-2], velocity[:, 2:]
    ridge = RidgeCV(10.0 ** np.arange(-3, 4))
    return np.mean(
        [
            ridge.fit(rows(x[k::2]), rows(y[k::2])).score(rows(x[1 - k :: 2]), rows(y[1 - k :: 2]))
            for k in (0, 1)
        ]
    )


def averages_explained(made: Binned, true: Binned) -> float:
    """R² of the smoothed condition averages, over their variance in time."""
    guess, seen = (
        gaussian_filter1d(
            [np.mean(one[one.conditions == k].counts, 0) for k in true.table().index.unique("condition")],
            2,
            axis=1,
        )
        for one in (made, true)
    )
    return 1 - np.mean((guess - seen) ** 2) / seen.var(1).mean()


def real(folder: Path) -> Iterator[dict]:
    for path in sorted(folder.glob("*.npz")):
        given = dict(np.load(path))
        counts = given["counts"].astype(float)
        cut, hidden = int(0.7 * len(counts)), np.arange(counts.shape[2]) % 4 == 0
        train, test = np.split(counts, [cut])
        trials = Binned(counts, STEP, given.get("condition"))
        found = {
            "smoothing": tuned(
                [partial(smoothed, *one) for one in product((1, 2, 4), (6, 12, 24))], train, test, hidden
            ),
            "GPFA": tuned([partial(gpfa, one) for one in (6, 12, 24)], train, test, hidden),
        }
        for name, rates in found.items():
            row = {"file": path.stem, "method": name, "bits": bits(test[..., hidden], rates[..., hidden])}
            if "velocity" in given:  # a rival gets the best of its forms
                plain = [
                    gaussian_filter1d(test[..., ~hidden], one, axis=1)
                    for one in (1, 2)
                    if name == "smoothing"
                ]
                row["velocity"] = max(
                    decoded(one, given["velocity"][cut:]) for one in (rates, np.log(rates), *plain)
                )
            yield row
        if "condition" in given:
            yield {
                "file": path.stem,
                "method": "training trials",
                "averages": averages_explained(trials[:cut], trials[cut:]),
            }
        for seed in SEEDS:
            model = fit(trials[:cut], random_state=seed)[0]
            rates = STEP * np.array(
                populations.rates(model, Binned(list(np.where(hidden, np.nan, test)), STEP))
            )
            row = {
                "file": path.stem,
                "method": f"seed {seed}: {model.dynamics_}",
                "bits": bits(test[..., hidden], rates[..., hidden]),
            }
            if "velocity" in given:
                row["velocity"] = decoded(rates, given["velocity"][cut:])
            else:
                made = populations.generate(model, trials[:cut], n_trials=200)
                row["averages"] = averages_explained(made, trials[cut:])
            yield row


def days(folder: Path) -> Iterator[dict]:
    """Half of the units have half of the trials. The others have ten more, and are tested on the rest."""
    for path, seed in product(sorted(folder.glob("*.npz")), SEEDS):
        counts, rng = np.load(path)["counts"], np.random.default_rng(seed)
        counts = rng.permutation(counts.reshape(-1, 50, counts.shape[2]))  # in trials of 50 bins
        units, half = np.array_split(rng.permutation(counts.shape[2]), 2), len(counts) // 2
        long, other = (
            Binned(list(counts[:half, :, units[0]]), STEP),
            Binned(list(counts[half:, :, units[1]]), STEP),
        )
        alone = fit(other[:10], random_state=seed)[0]
        both = fit({"long": long, "short": other[:10]}, random_state=seed)[0]
        scores = {"alone": alone, "with the long day": both}
        test = replace(other[10:], day="short")
        yield {"file": path.stem, "seed": seed} | {
            key: populations.co_smoothing(one, test) for key, one in scores.items()
        }


def kicks() -> Iterator[dict]:
    """Half of the trials have one kick. The largest inferred push of each new trial is taken for it."""
    for n_units, seed in product((30, 60), SEEDS):
        made = systems.population(n_units, 240, kicked=0.5, seed=seed)
        trials = populations.bin_spikes(made.spikes, made.trials, condition="target")
        found = populations.kicks(fit(trials[:160], condition_as="input", random_state=seed)[0], trials[160:])
        sizes, true = np.linalg.norm(found.courses, axis=2), made.kicks[160:]
        largest = np.array([one[k] for one, k in zip(found.courses, sizes.argmax(1))]) @ found.loadings
        kicked, products = true.any(1), (largest * true).sum(1)
        lengths = np.linalg.norm([largest[kicked], true[kicked]], axis=2)
        yield {
            "units": n_units,
            "seed": seed,
            "AUC": roc_auc_score(kicked, sizes.max(1)),
            "within a bin": np.mean(np.abs(sizes.argmax(1) - made.trials["kick"][160:] // STEP)[kicked] <= 1),
            "cosine": np.median(products[kicked] / lengths.prod(0)),
            "size": np.median(products[kicked] / lengths[1] ** 2),
        }


def _cost(n_units: int, n_trials: int, n_planes: int) -> dict:
    warnings.simplefilter("ignore")
    made = systems.population(n_units, n_trials, 100, n_planes)
    trials = populations.bin_spikes(made.spikes, made.trials, condition="target")
    del made
    began = time.perf_counter()
    model = fit(trials, condition_as="input")[0]
    seconds, gigabytes = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {
        "units": n_units,
        "trials": n_trials,
        "true states": 2 * n_planes,
        "model": model.dynamics_,
        "seconds": seconds,
        "peak GB": gigabytes,
    }


def cost() -> Iterator[dict]:
    """Each in a process of its own, whose peak memory includes the simulation."""
    sizes = [
        (200, 500, 16),
        *((one, 10, 3) for one in (500, 1000, 2000, 4000)),
        *((50, one, 3) for one in (500, 1000, 2000, 4000)),
    ]
    for size in sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool.submit(_cost, *size).result()


if __name__ == "__main__":
    studies: dict[str, Callable[..., Iterator[dict]]] = {
        one.__name__: one for one in (real, days, kicks, cost)
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("folder", type=Path, nargs="*")
    chosen = parser.parse_args()
    warnings.simplefilter("ignore")
    for one in studies[chosen.study](*chosen.folder):
        print(
            pd.Series(one).map(lambda cell: f"{cell:.4g}" if isinstance(cell, float) else cell).to_dict(),
            flush=True,
        )
