"""Beside other packages: `python benchmarks/peers.py [smoothing] [gradient] [quick] [zoo]`.

It needs the extra "peers", and `pip install --no-deps dysts==0.96`. On Linux, all work is held to one core.
Everything is timed after its compilation. "zoo" writes `out/peers.csv` and `out/peers.png`, and resumes.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

if hasattr(os, "sched_setaffinity"):  # before any library starts its threads
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pysindy
import torch
from dynamax.linear_gaussian_ssm import LinearGaussianSSM
from reservoirpy import ESN
from scipy.integrate import odeint
from simulations import BURN_IN, N_FITTED, N_SCORED, NOISE, STEPS_PER_PERIOD, settled, zoo_names, zoo_run
from speed import ratio, seconds
from threadpoolctl import threadpool_limits

from mmplrnn import MMPLRNN, metrics
from mmplrnn._training.wide import N_WINDOWS, Teacher
from mmplrnn.systems import lorenz


def waited_for(task: Callable[[], object]) -> None:
    jax.block_until_ready(task())


def smoothing(n_steps: int = 10_000, size: int = 15) -> None:
    """`infer` of a fitted linear model, beside dynamax's smoother with the same parameters."""
    y = lorenz(n_steps).observed
    model = MMPLRNN({"x": "gaussian"}, size, n_hidden=0, verbose=False, effort="quick").fit({"x": y[:2000]})
    dynamics, decoder, prior = model.dynamics_, model.decoders_["x"], model.model_.prior
    assert prior is not None
    ours = partial(model.infer, {"x": y})
    for double in (False, True):
        jax.config.update("jax_enable_x64", double)
        peer = LinearGaussianSSM(size, y.shape[1])
        parts = {
            "initial_mean": prior.mean,
            "initial_covariance": np.linalg.inv(prior.precision),
            "dynamics_weights": dynamics.A,
            "dynamics_bias": dynamics.h,
            "dynamics_covariance": dynamics.Sigma,
            "emission_weights": decoder.weights,
            "emission_bias": decoder.offset,
            "emission_covariance": np.diag(np.exp(decoder.shape[0])),
        }
        parameters, _ = peer.initialize(**{name: jax.numpy.asarray(part) for name, part in parts.items()})
        smoother = partial(jax.jit(peer.smoother), parameters, jax.numpy.asarray(y))
        gap = np.abs(smoother().smoothed_means - ours().mean).max()
        share = ratio(ours, partial(waited_for, smoother), repeats=15)
        print(
            f"smoothing takes {share:.2f} of dynamax's time in float{32 << double}; means differ by {gap:.0e}"
        )


def gradient(n_steps: int = 60, size: int = 5, n_hidden: int = 128, forcing: float = 0.1) -> None:
    """One gradient of teacher forcing, beside a plain torch loop and beside a large matrix product."""
    rng, knee = np.random.default_rng(0), 0.5
    teacher = Teacher(rng.normal(size=(2000, size)), np.zeros((2000, 0)), np.ones(size), n_steps)
    outer = rng.normal(0, 0.002, (size, n_hidden + size + 1)).astype(np.float32)
    inner = rng.normal(size=(n_hidden, size + 1)).astype(np.float32)
    starts = rng.integers(1900, size=N_WINDOWS)
    ours = partial(teacher.gradient, outer, inner, starts, np.zeros((size, N_WINDOWS)), forcing, knee)

    parts = outer[:, :n_hidden], outer[:, n_hidden:-1], outer[:, -1], inner[:, :-1], inner[:, -1]
    W1, A, h, W2, b = weights = [torch.tensor(part, requires_grad=True) for part in parts]
    states, linear = torch.tensor(teacher.states), torch.nn.functional.linear

    def plain() -> tuple[torch.Tensor, ...]:
        targets = states[starts + np.arange(n_steps + 1)[:, None]]
        state, run = targets[0], []
        for target in targets[1:]:
            run.append(state + linear(state, A, h) + linear(torch.relu(linear(state, W2, b)), W1))
            state = torch.lerp(run[-1], target, forcing)
        loss = torch.sqrt(((torch.stack(run) - targets[1:]) ** 2).mean(-1) + knee).sum()
        return torch.autograd.grad(loss, weights)

    found = ours()[1][: outer.size].reshape(outer.shape)[:, :n_hidden]
    assert np.allclose(found, plain()[0], atol=1e-3 * np.abs(found).max())

    def hundred() -> None:
        for _ in range(100):
            ours()

    square = rng.normal(size=(1000, 1000)).astype(np.float32)
    n_operations = 3 * 2 * N_WINDOWS * n_steps * (outer.size + inner.size)  # forward, and twice that backward
    rate = 100 * n_operations / (2 * len(square) ** 3) / ratio(hundred, lambda: square @ square, repeats=25)
    print(f"a gradient is {100 / ratio(hundred, plain, repeats=25):.0f} times as fast as torch,", end=" ")
    print(f"at {rate:.0%} of the rate of a float32 matrix product")


Run = Callable[[], np.ndarray]


def fit_ours(seen: np.ndarray, n_latent: int | str, effort: str) -> Run:
    model = MMPLRNN({"x": "gaussian"}, n_latent, verbose=False, effort=effort).fit({"x": seen})
    return partial(settled, model, N_SCORED)


def fit_reservoir(seen: np.ndarray, n_units: int) -> Run:
    """An echo state network that predicts the next step, and is then fed its own output."""
    # The best of a few settings on the flows that our own defaults were tuned on.
    tuned = {
        "sr": 0.9,
        "lr": 0.3,
        "ridge": 0.01,
        "input_connectivity": 1.0,
        "input_scaling": 0.5,
        "bias": 0.5,
    }
    network = ESN(units=n_units, seed=0, **tuned).fit(seen[:-1], seen[1:], warmup=100)

    def run() -> np.ndarray:
        rows = [seen[-1]]
        for _ in range(BURN_IN + N_SCORED):
            rows.append(network(rows[-1]))
        return np.array(rows[-N_SCORED:])

    return run


def fit_sindy(seen: np.ndarray) -> Run:
    """A sparse polynomial law, from smoothed derivatives. Time is counted in radians of the main period."""
    step = 2 * np.pi / STEPS_PER_PERIOD
    # The best of 32 combinations of window, threshold and degree on our tuning flows.
    derivative = pysindy.SmoothedFiniteDifference(smoother_kws={"window_length": 7})
    model = pysindy.SINDy(pysindy.STLSQ(threshold=0.05), pysindy.PolynomialLibrary(2), derivative)
    model.fit(seen, t=step)
    coefficients, powers = model.coefficients(), np.asarray(model.feature_library.powers_)

    def velocity(state: np.ndarray, _: float) -> np.ndarray:  # its own `simulate` would take minutes
        return coefficients @ (state.clip(-100, 100) ** powers).prod(1)

    return lambda: odeint(velocity, seen[-1], step * np.arange(BURN_IN + N_SCORED))[BURN_IN:]


def quick() -> None:
    """A quick fit of Lorenz, with its verdict, beside that of the smaller echo state network."""
    recording = lorenz(seed=1)
    fits = (
        partial(fit_ours, recording.observed, "auto", "quick"),
        partial(fit_reservoir, recording.observed, 500),
    )
    ours, peer = (metrics.binned_kl(recording.reference, fit()()) for fit in fits)
    print(
        f"a quick fit takes {ratio(*fits, repeats=5):.0f} times as long; D_KL {ours:.2f} against {peer:.2f}"
    )


METHODS: dict[str, Callable[[np.ndarray], Run]] = {
    "auto, quick": partial(fit_ours, n_latent="auto", effort="quick"),
    "auto": partial(fit_ours, n_latent="auto", effort="normal"),
    "15 units, quick": partial(fit_ours, n_latent=15, effort="quick"),
    "15 units": partial(fit_ours, n_latent=15, effort="normal"),
    "reservoirpy, 500 units": partial(fit_reservoir, n_units=500),
    "reservoirpy, 1000 units": partial(fit_reservoir, n_units=1000),
    "pysindy": fit_sindy,
}


def scored(flow: str) -> pd.DataFrame:
    """Every method's seconds and D_KL on one flow."""
    true, rows = zoo_run(flow), []
    seen = true[:N_FITTED] + NOISE * np.random.default_rng(0).standard_normal(true[:N_FITTED].shape)
    for method, fit in METHODS.items():
        began = time.perf_counter()
        run = fit(seen)
        duration = time.perf_counter() - began
        kl = metrics.binned_kl(true[:, :3], np.nan_to_num(run()[:, :3], nan=1e6).clip(-1e6, 1e6))
        rows.append({"flow": flow, "method": method, "seconds": duration, "kl": kl})
    return pd.DataFrame(rows)


def draw(table: pd.DataFrame, path: Path) -> None:
    """Quality against time: a dot for each fit, and a ring for each method's medians."""
    figure, ax = plt.subplots(figsize=(8, 4), dpi=90, layout="constrained")
    colours = ("C0", "navy", "C2", "darkgreen", "C1", "C3", "C4")
    for (method, rows), colour in zip(table.groupby("method", sort=False), colours):
        ax.loglog(rows["seconds"], rows["kl"], ".", color=colour, alpha=0.45, ms=5)
        medians = rows["seconds"].median(), rows["kl"].median()
        ax.plot(*medians, "o", color=colour, mec="black", ms=11, label=method, zorder=3)
    ax.set(xlabel="seconds for one fit", ylabel="$D_{KL}$ of the free run (lower is better)")
    figure.legend(loc="outside right center", title="median", frameon=False)
    figure.savefig(path)


def zoo(path: Path = Path("out/peers.csv")) -> None:
    path.parent.mkdir(exist_ok=True)
    for fit in METHODS.values():
        seconds(partial(fit, lorenz().observed))
    table = pd.read_csv(path) if path.exists() else pd.DataFrame()
    for flow in zoo_names():
        if flow not in set(table.get("flow", ())):
            table = pd.concat([table, scored(flow)], ignore_index=True)
            table.round(4).to_csv(path, index=False)
    draw(table, path.with_suffix(".png"))
    kl = table.pivot(index="flow", columns="method", values="kl")
    summary = table.groupby("method", sort=False)["seconds"].agg(["median", "mean"]).add_suffix(" seconds")
    summary["median D_KL"], summary["at most 1"], summary["above 3"] = (
        kl.median(),
        (kl <= 1).sum(),
        (kl > 3).sum(),
    )
    for ours in ("auto, quick", "auto"):
        summary[f"beats {ours}"] = kl.lt(kl[ours], axis=0).sum()
    print(summary.round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    with threadpool_limits(1):
        for section in (smoothing, gradient, quick, zoo):
            if section.__name__ in sys.argv or len(sys.argv) == 1:
                section()
