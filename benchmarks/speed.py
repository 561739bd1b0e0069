"""Speed and memory on one core, in units of one banded Cholesky factorisation timed in the same run.

Run `python benchmarks/speed.py` on an idle machine with two cores. Name sections to run only those.
"""

import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import cholesky_banded
from threadpoolctl import threadpool_limits

from mmplrnn import MMPLRNN, analysis
from mmplrnn._checks import prepare
from mmplrnn._em import Climb, random_model
from mmplrnn.settings import EM
from mmplrnn.systems import lorenz

FAMILIES = {"x": "gaussian", "orthant": "categorical"}


def seconds(task: Callable[[], Any], repeats: int = 1, warm_up: int = 0) -> float:
    """The median duration."""
    durations = []
    for _ in range(warm_up + repeats):
        began = time.perf_counter()
        task()
        durations.append(time.perf_counter() - began)
    return float(np.median(durations[warm_up:]))


def unit() -> float:
    """One factorisation with 15,000 rows and bandwidth 30."""
    band = np.random.default_rng(0).uniform(-1, 1, (30, 15_000))
    band[0] = 100
    return seconds(lambda: cholesky_banded(band, lower=True), 30, 3)


def problem(n_steps: int = 1000, size: int = 15, n_channels: int = 3) -> tuple[Any, Any]:
    """A random model, and noisy Lorenz data with all 8 classes."""
    rng, recording = np.random.default_rng(0), lorenz(n_steps)
    signal = recording.clean @ rng.normal(size=(3, n_channels)) + rng.normal(0, 0.3, (n_steps, n_channels))
    decoders, _, trials = prepare(FAMILIES, {"x": signal, "orthant": np.eye(8)[recording.labels]}, None)
    return random_model(decoders, trials, size, rng), trials


def iteration(n_steps: int = 1000, size: int = 15, n_channels: int = 3) -> float:
    """One EM iteration: E-step, M-step and ELBO."""
    model, trials = problem(n_steps, size, n_channels)
    climb = Climb(model, trials, np.zeros((n_steps, size)), 1.0)
    return seconds(climb.step, max(2, 30_000 // n_steps * 15 // size), 3)


def in_new_process(code: str) -> list[str]:
    """What `code` prints, with this module as `speed`."""
    setup = f"import sys; sys.path.insert(0, {sys.path[0]!r}); import speed; speed.threadpool_limits(1); "
    return subprocess.check_output([sys.executable, "-c", setup + code], text=True).split()


def peak_gb() -> float:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def scaling(one: float) -> None:
    for case in ((1000, 15, 3), (10_000, 15, 3), (100_000, 15, 3), (1000, 50, 3), (1000, 15, 200)):
        duration, peak = map(float, in_new_process(f"print(speed.iteration(*{case}), speed.peak_gb())"))
        print(f"EM iteration, (T, M, channels) = {case}: {duration / one:.1f} units, peak {peak:.2f} GB")


def fitting(one: float) -> None:
    data, durations, weights = lorenz().data, [], []
    for n_jobs in (1, 2):
        MMPLRNN(FAMILIES, 15, EM(n_restarts=0, n_sketch_steps=20), 0, n_jobs, False).fit(data)  # starts the workers
        model = MMPLRNN(FAMILIES, 15, n_jobs=n_jobs, verbose=False)
        durations.append(seconds(lambda model=model: model.fit(data)))  # type: ignore[misc]
        weights.append(model.dynamics_.W)
    print(f"default fit: {durations[0] / one:.0f} units ({durations[0]:.1f} s)")
    print(f"n_jobs=2: {durations[0] / durations[1]:.2f} times as fast; same result: {np.array_equal(*weights)}")
    spectrum = seconds(lambda: analysis.lyapunov_spectrum(model.dynamics_), 1, 1)
    print(f"Lyapunov spectrum of 100,000 steps: {spectrum / one:.0f} units ({spectrum:.2f} s)")
    print(f"all fixed points: {seconds(lambda: analysis.fixed_points(model.dynamics_)):.2f} s")
    started = seconds(lambda: in_new_process("m, t = speed.problem(); speed.Climb(m, t, speed.np.zeros((1000, 15))).step()"))
    print(f"a new process finishes its first iteration after {started:.1f} s")


def long_fit(one: float) -> None:
    code = "m = speed.MMPLRNN(speed.FAMILIES, 15, verbose=False); d = speed.lorenz(100_000).data; "
    duration, peak = map(float, in_new_process(code + "print(speed.seconds(lambda: m.fit(d)), speed.peak_gb())"))
    print(f"default fit, T = 100,000: {duration / one:.0f} units ({duration:.0f} s), peak {peak:.2f} GB")


def variational(one: float) -> None:
    import torch

    from mmplrnn._vi import Trainer

    torch.set_num_threads(1)
    for n_steps, size in ((1000, 15), (10_000, 15), (100_000, 15), (1000, 50)):
        trainer = Trainer(*problem(n_steps, size), np.zeros(size), 1000, np.random.default_rng(0))
        duration = seconds(lambda trainer=trainer: trainer.elbo().backward(), 15, 3)  # type: ignore[misc]
        print(f"VI gradient pass over 1,000 steps, (T, M) = {n_steps, size}: {duration / one:.1f} units")
    duration = seconds(lambda: MMPLRNN(FAMILIES, 15, "vi", verbose=False).fit(lorenz().data))
    print(f"default VI fit: {duration / one:.0f} units ({duration:.0f} s)")


if __name__ == "__main__":
    with threadpool_limits(1):
        for section in (scaling, fitting, variational, long_fit):
            if section.__name__ in sys.argv or len(sys.argv) == 1:
                print(f"1 unit = {1e3 * (reference := unit()):.2f} ms")
                section(reference)
