"""Speed and memory on one core, in units of one banded Cholesky factorisation.

The unit is timed just before and after each measurement, so that a machine whose pace drifts gives fair
ratios. Run `python benchmarks/speed.py` on an idle machine with two cores. Name sections to run only those.
"""

import io
import os
import resource
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.linalg import cholesky_banded
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from mmplrnn import MMPLRNN, _progress, analysis, metrics
from mmplrnn._data.trials import Trials
from mmplrnn._inference.smoother import StateSpaceModel
from mmplrnn._linalg.kernels import keep_memory_at_hand
from mmplrnn._schema import training_data
from mmplrnn._training.em import EMState, PaperMStep, em, random_model
from mmplrnn.settings import VI
from mmplrnn.systems import lorenz

FAMILIES = {"x": "gaussian", "orthant": "categorical"}
N_AHEAD = 10
BAND = np.random.default_rng(0).uniform(-1, 1, (30, 15_000)) + 100 * np.eye(30, 1)


def seconds(task: Callable[[], object]) -> float:
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


def unit() -> float:
    """The seconds of one factorisation with 15,000 rows and bandwidth 30."""
    return float(np.median([seconds(lambda: cholesky_banded(BAND, lower=True)) for _ in range(7)]))


def cost(task: Callable[[], object], repeats: int = 1, warm_up: int = 1) -> str:
    """The median duration of `task`, in units and in seconds."""
    rows = []
    for _ in range(warm_up + repeats):
        before, duration, after = unit(), seconds(task), unit()
        rows.append((2 * duration / (before + after), duration))
    return "{:.1f} units ({:.3g} s)".format(*np.median(rows[warm_up:], axis=0))


def ratio(task: Callable[[], object], other: Callable[[], object], repeats: int) -> float:
    """The median of the `task`'s duration over the `other`'s. They take turns, after one run each."""
    return float(np.median([seconds(task) / seconds(other) for _ in range(1 + repeats)][1:]))


def problem(n_steps: int = 1000, size: int = 15, n_channels: int = 3) -> tuple[StateSpaceModel, Trials]:
    """A random model, and noisy Lorenz data with all 8 classes."""
    rng, recording = np.random.default_rng(0), lorenz(n_steps)
    signal = recording.clean @ rng.normal(size=(3, n_channels)) + rng.normal(0, 0.3, (n_steps, n_channels))
    data = training_data(FAMILIES, {"x": signal, "orthant": np.eye(8)[recording.labels]})
    return random_model(data, size, rng), data.trials


def em_step(model: StateSpaceModel, trials: Trials) -> Callable[[], object]:
    """Each call is the next iteration, from states of zero."""
    shape = len(trials), model.dynamics.n_latent
    state = EMState(model, trials, np.zeros(shape), np.ones(shape))

    def step() -> None:
        nonlocal state
        state = em(state, PaperMStep())

    return step


def iteration(n_steps: int = 1000, size: int = 15, n_channels: int = 3) -> Callable[[], object]:
    """One EM iteration: E-step, M-step and ELBO."""
    keep_memory_at_hand()  # as every fit does
    return em_step(*problem(n_steps, size, n_channels))


def default_fit(n_steps: int = 1000, n_latent: int | str = 15, **options: object) -> Callable[[], MMPLRNN]:
    model = MMPLRNN(FAMILIES, n_latent, verbose=False).set_params(**options)
    return partial(model.fit, lorenz(n_steps).data)


def noise_fit(n_steps: int = 2000, n_channels: int = 2, **options: object) -> Callable[[], MMPLRNN]:
    """The automatic fit of mixed resonances that noise drives. Like most recordings, they follow no law."""
    rng = np.random.default_rng(0)
    sources = [
        lfilter([1], [1, -1.8 * np.cos(angle), 0.81], rng.normal(size=n_steps)) for angle in (0.2, 0.7)
    ]
    x = rng.normal(np.transpose(sources) @ rng.normal(size=(2, n_channels)))
    return partial(MMPLRNN({"x": "gaussian"}, verbose=False).set_params(**options).fit, {"x": x})


def in_new_process(expression: str) -> str:
    """The value of an `expression` in this module's names, and the most memory that its process held."""
    code = f"import sys; sys.path.insert(0, {sys.path[0]!r}); from speed import *; threadpool_limits(1); "
    code += f"print({expression}, peak(), sep=', ')"
    return subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def peak() -> str:
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        size = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    else:
        size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"peak {size / 1e9:.2f} GB"


def scaling() -> None:
    for case in ((1000, 15, 3), (10_000, 15, 3), (100_000, 15, 3), (1000, 50, 3)):
        found = in_new_process(f"cost(iteration{case}, {max(3, 40_000 // case[0])}, 2)")
        print(f"EM iteration, (T, M, channels) = {case}: {found}")


def families() -> None:
    """An EM iteration with eight more channels of one family, over one with eight more Gaussian ones."""
    rng, recording = np.random.default_rng(0), lorenz()
    eta = recording.clean @ rng.normal(0, 0.5, (3, 8))
    channels = {
        "gaussian": rng.normal(eta),
        "student_t": eta + rng.standard_t(4, eta.shape),
        "gamma": rng.gamma(5, np.exp(eta) / 5),
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.negative_binomial(3, 3 / (3 + np.exp(eta))),
        "zip": rng.poisson(np.exp(eta + 1)) * (rng.random(eta.shape) > 0.3),
        "bernoulli": 1 * (rng.logistic(eta) > 0),
        "ordinal": np.digitize(rng.logistic(eta), [-2, -0.7, 0.7, 2]),
    }

    def step(family: str) -> Callable[[], object]:
        data = training_data({"x": "gaussian", "y": family}, {"x": recording.observed, "y": channels[family]})
        return em_step(random_model(data, 15, np.random.default_rng(0)), data.trials)

    keep_memory_at_hand()
    for family in list(channels)[1:]:
        print(f"eight {family} channels: {ratio(step(family), step('gaussian'), 40):.2f} times the cost")


def wide() -> None:
    rng, clean = np.random.default_rng(0), lorenz().clean
    for n_channels in (250, 500, 1000):
        data = {"x": rng.normal(clean @ rng.normal(size=(3, n_channels)), 0.3)}
        print(f"{n_channels} channels: EM iteration", cost(iteration(n_channels=n_channels), 9), end="")
        for n_latent in (15, "auto"):
            model = MMPLRNN({"x": "gaussian"}, n_latent, verbose=False)
            print(f"; n_latent={n_latent}", cost(partial(model.fit, data), 1, 0), end="")
        print()


def widest() -> None:
    rng, clean = np.random.default_rng(0), lorenz().clean
    for n_channels in (1000, 2000, 4000):
        signal = pd.DataFrame(rng.normal(clean @ rng.normal(size=(3, n_channels)), 0.3))
        model = MMPLRNN({"x": "gaussian"}, verbose=False)
        print(f"{n_channels} channels, auto:", cost(partial(model.fit, {"x": signal}), 1, 0))


def fitting() -> None:
    for n_latent in (15, "auto"):
        for effort, repeats in (("quick", 5), ("normal", 5), ("thorough", 1)):
            task = default_fit(n_latent=n_latent, effort=effort)
            print(f"n_latent={n_latent}, {effort}:", cost(task, repeats, warm_up=effort == "quick"))
    dynamics = default_fit()().dynamics_
    print("Lyapunov spectrum of 100,000 steps:", cost(lambda: analysis.lyapunov_spectrum(dynamics), 3))
    print("all fixed points:", cost(lambda: analysis.fixed_points(dynamics), 3))


def parallel() -> None:
    cases: dict[str, Callable] = {
        "n_latent=15": default_fit,
        "auto": partial(default_fit, n_latent="auto"),
        "noise": noise_fit,
    }
    for name, case in cases.items():
        alone, shared = case(), case(n_jobs=2)
        same = np.array_equal(alone().states_, shared().states_)  # this also starts the workers
        print(f"{name}, n_jobs=2: {ratio(alone, shared, 3):.2f} times as fast; same result: {same}")
    alone = default_fit()
    best = 2 * ratio(alone, lambda: Parallel(2)([delayed(alone)(), delayed(alone)()]), 3)
    print(f"two separate fits at once, which is the most that this machine gives: {best:.2f} times as fast")


def starting() -> None:
    def launch(code: str, **variables: str) -> None:
        subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True, env=os.environ | variables)

    for code in ("import mmplrnn", "from mmplrnn import MMPLRNN", "import sklearn.base, pandas, numba"):
        print(f"{code}:", cost(partial(launch, code), 5))
    for fit in ("default_fit()", "default_fit(n_latent='auto')", "noise_fit()"):
        with TemporaryDirectory() as empty, patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
            first, later = (in_new_process(f"seconds({fit}) - seconds({fit})") for _ in range(2))
        print(
            f"{fit}, seconds more than the second fit: after an install {first}; in a later process {later}"
        )


def time_left() -> None:
    """What the bar says is left of each long part of a fit, over what was left."""
    shown: list[tuple[float, float, float | None]] = []

    def note(progress: _progress.Progress) -> None:
        if progress.part != names[-1][0]:
            names.append((progress.part, time.monotonic()))
        shown.append((len(names), time.monotonic(), progress.left))

    for name, fit in {
        "n_latent=15": default_fit(20_000, verbose=True),
        "32 hidden units": default_fit(20_000, 4, n_hidden=32, verbose=True),
    }.items():
        names: list[tuple[str, float]] = [("", 0)]
        shown.clear()
        with patch.object(_progress.Progress, "show", note), _progress.showing("", log=io.StringIO()):
            fit()
        ends = [when for _, when in names[1:]] + [time.monotonic()]
        ratios = [left / (ends[int(place) - 1] - now) for place, now, left in shown if left]
        quartiles = np.quantile(ratios, [0.25, 0.5, 0.75]).round(2)
        print(f"{name}: quartiles {quartiles}, shown {len(ratios) / len(shown):.0%} of the time")


def live(n_steps: int = 1000) -> None:
    """The filter, with 10 states and 50 count channels."""
    rng, clean = np.random.default_rng(0), lorenz(n_steps).clean
    data = {"spikes": rng.poisson(np.exp(0.5 + clean @ rng.normal(0, 0.35, (3, 50))))}
    for n_hidden in (None, 64):
        model = MMPLRNN({"spikes": "poisson"}, 10, n_hidden=n_hidden, verbose=False).fit(data)

        def follow(model: MMPLRNN = model) -> None:
            online = model.online()
            for row in data["spikes"]:
                online.update({"spikes": row})

        print(f"{model.dynamics_}, {n_steps} online updates:", cost(follow, 5))
        print("  log-likelihood:", cost(partial(model.log_likelihood, data), 3))
        for context in (99, 100):
            task = partial(metrics.rolling_forecasts, model, data, "spikes", n_steps - 200, context=context)
            print(f"  200 rolling forecasts, context {context}:", cost(task, 1, 0))


def variational() -> None:
    import torch

    from mmplrnn._training.vi import Objective

    def gradient_pass(trainer: Objective) -> None:
        trainer.elbo().backward()

    torch.set_num_threads(1)
    for n_steps, size in ((1000, 15), (10_000, 15), (100_000, 15), (1000, 50)):
        trainer = Objective(*problem(n_steps, size), np.zeros(size), 1000, np.random.default_rng(0))
        found = cost(partial(gradient_pass, trainer), 25, 3)
        print(f"VI gradient pass over 1,000 steps, (T, M) = {n_steps, size}: {found}")
    print("default VI fit:", cost(default_fit(method="vi"), 1, 0))


def encoding(n_latent: int | str, seed: int, n_new: int = 100_000) -> None:
    """The encoder beside the smoother, on new steps. Errors are of the signal that their states predict."""
    old, new = lorenz(seed=seed), lorenz(n_new, seed=seed + 500)
    model = MMPLRNN(FAMILIES, n_latent, VI(search=None), seed, verbose=False).fit(old.data)
    clean = (new.centre + new.scale * new.clean - old.centre) / old.scale
    labels = (clean > 0) @ [1, 2, 4]
    both = {
        "x": clean + new.observed - new.clean,
        "orthant": np.where(np.isin(labels, old.labels), labels, np.nan),
    }
    for names in (["x", "orthant"], ["x"], ["orthant"]):
        data, rows = {name: both[name] for name in names}, []
        for states_of in (model.encode, lambda data: model.infer(data).mean):
            began = time.perf_counter()
            states = np.asarray(states_of(data))
            duration, ahead = time.perf_counter() - began, states[:-N_AHEAD]
            for _ in range(N_AHEAD):
                ahead = model.dynamics_.step(ahead)
            misses = model.decode(states)["x"] - clean, model.decode(ahead)["x"] - clean[N_AHEAD:]
            rows.append([duration, *(np.mean(miss**2) for miss in misses)])
        duration, now, later = np.divide(rows[0], rows[1])
        print(
            f"{model.dynamics_}, seed {seed}, from {names}: {1 / duration:.0f} times as fast; "
            f"error {now:.2f} times the smoother's {rows[1][1]:.4f}, and {later:.2f} times ahead",
            flush=True,
        )


def encoder() -> None:
    for seed in range(3):
        for n_latent in (15, "auto"):
            encoding(n_latent, seed)


def training_memory(n_steps: int) -> str:
    """How much a short fit from scratch allocates beyond its data, until its encoder is trained."""
    from mmplrnn._training.mtf import Sleep

    data, peaks, sleep = training_data(FAMILIES, lorenz(n_steps).data), [], Sleep.train
    data.trials.position, data.trials.remaining  # noqa: B018 (they belong to the data, and are made on first use)

    def measured(self: Sleep, n_updates: int, rng: np.random.Generator) -> None:
        sleep(self, n_updates, rng)
        peaks.append(tracemalloc.get_traced_memory()[1])

    tracemalloc.start()
    with patch.object(Sleep, "train", measured):
        VI(search=None, n_latent=3, n_hidden=16, n_iter=20).fit(data, np.random.default_rng(0))
    return f"{max(peaks) / 1e6:.0f} MB of arrays"


def memory() -> None:
    for n_steps in (20_000, 200_000, 2_000_000):
        print(f"VI from scratch, T = {n_steps:,}: {in_new_process(f'training_memory({n_steps})')}")


def fit_and_predict(n_steps: int, n_latent: int | str) -> str:
    model, data = MMPLRNN(FAMILIES, n_latent, verbose=False), lorenz(n_steps).data
    return f"fit {cost(partial(model.fit, data), 1, 0)}, predict {cost(partial(model.predict, data), 1, 0)}"


def million() -> None:
    for n_steps in (100_000, 1_000_000):
        print(f"{n_steps:,} steps by 10 channels:", in_new_process(f"cost(noise_fit({n_steps}, 10), 1, 0)"))


def long_fits() -> None:
    for n_latent in (15, "auto"):
        for n_steps in (250_000, 1_000_000):
            print(
                f"n_latent={n_latent}, T = {n_steps:,}:",
                in_new_process(f"fit_and_predict{n_steps, n_latent}"),
            )
    print("'vi' fit, T = 100,000:", in_new_process("cost(default_fit(100_000, method='vi'), 1, 0)"))


if __name__ == "__main__":
    with threadpool_limits(1):
        sections = scaling, families, wide, fitting, parallel, starting, live, variational, encoder, memory
        for section in (*sections, time_left, widest, million, long_fits):
            if section.__name__ in sys.argv or len(sys.argv) == 1:
                section()
