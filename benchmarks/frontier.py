"""Forecast loss against the time of a fit, beside other packages: `python benchmarks/frontier.py FOLDER`.

FOLDER has an `index.csv` with each recording's name, family ("gaussian" or "counts"), horizon and period
(or 0), and a `NAME.npz` with `x` (T, N) and any `inputs` (T, K) and `labels` (T,). It needs the extra "peers"
and an idle machine. It writes `out/frontier.csv` and `out/frontier.png`, and resumes.
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

if hasattr(os, "sched_setaffinity"):  # before any library starts its threads
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from dynamax.linear_gaussian_ssm import LinearGaussianSSM, ParamsLGSSM
from reservoirpy import ESN
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss
from speed import seconds, unit
from statsforecast.models import AutoARIMA, AutoETS
from statsmodels.tsa.api import VAR
from statsmodels.tsa.ar_model import ar_select_order
from threadpoolctl import threadpool_limits

from mmplrnn import MMPLRNN

LEVELS = np.linspace(0.1, 0.9, 9)
TRAINING_SHARE = 0.7
N_ORIGINS = 20
CONTEXT = 512  # steps that a forecast sees
N_RUNS = 200


class Series(NamedTuple):
    """Channels `x` (T, N), `inputs` (T, K) and any `labels` (T,)."""

    x: np.ndarray
    inputs: np.ndarray
    labels: np.ndarray | None = None

    def cut(self, begin: int, end: int) -> "Series":
        steps = slice(max(begin, 0), end)
        return Series(self.x[steps], self.inputs[steps], None if self.labels is None else self.labels[steps])


class Facts(NamedTuple):
    counts: bool
    horizon: int
    period: int


Forecaster = Callable[
    [Series, np.ndarray], np.ndarray
]  # the past and the inputs to come -> (levels, leads, N)
Method = Callable[[Series, Facts], Forecaster]


def some(inputs: np.ndarray) -> np.ndarray | None:
    return inputs if inputs.size else None


def ours(train: Series, facts: Facts, effort: str) -> Forecaster:
    def data(series: Series) -> dict[str, np.ndarray]:
        return {"x": series.x} if series.labels is None else {"x": series.x, "labels": series.labels}

    families = {"x": "negative_binomial" if facts.counts else "gaussian", "labels": "categorical"}
    model = MMPLRNN({name: families[name] for name in data(train)}, effort=effort, verbose=False)
    model.fit(data(train), some(train.inputs))

    def forecast(past: Series, coming: np.ndarray) -> np.ndarray:
        runs = model.sample_forecast(
            data(past), len(coming), some(past.inputs), some(coming), n_samples=N_RUNS
        )
        return np.quantile(runs["x"], LEVELS, axis=0)

    return forecast


def on_standard_scale(method: Method) -> Method:
    """A peer gets standardised channels and inputs, and the logarithms of counts."""

    def fit(train: Series, facts: Facts) -> Forecaster:
        bend, unbend = (np.log1p, np.expm1) if facts.counts else (np.asarray, np.asarray)
        centre, scale = bend(train.x).mean(0), bend(train.x).std(0)

        def drive(inputs: np.ndarray) -> np.ndarray:
            return (inputs - train.inputs.mean(0)) / train.inputs.std(0)

        def standard(series: Series) -> Series:
            return Series((bend(series.x) - centre) / scale, drive(series.inputs))

        forecast = method(standard(train), facts)
        return lambda past, coming: unbend(centre + scale * forecast(standard(past), drive(coming)))

    return fit


def gaussian(mean: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    return mean + np.multiply.outer(norm.ppf(LEVELS), deviation)


def channel_by_channel(train: Series, facts: Facts, kind: Callable, longest_season: int) -> Forecaster:
    season = facts.period if 0 < facts.period <= longest_season else 1
    models = [kind(season_length=season).fit(x, X=some(train.inputs)) for x in train.x.T]

    def forecast(past: Series, coming: np.ndarray) -> np.ndarray:
        given = {"h": len(coming), "X": some(past.inputs), "X_future": some(coming), "level": [80]}
        found = [model.forward(np.ascontiguousarray(x), **given) for model, x in zip(models, past.x.T)]
        mean, high = (np.transpose([one[key] for one in found]) for key in ("mean", "hi-80"))
        return gaussian(mean, (high - mean) / norm.ppf(0.9))

    return forecast


def autoregression(train: Series, facts: Facts) -> Forecaster:
    """The order is chosen by AIC, up to the horizon or the period, as far as the data allow."""
    n_steps, width = train.x.shape
    most = max(min(max(facts.horizon, facts.period), n_steps // (6 * width)), 1)
    if width == 1:
        fit = ar_select_order(train.x[:, 0], most, "aic", exog=some(train.inputs)).model.fit()

        def alone(past: Series, coming: np.ndarray) -> np.ndarray:
            begin = len(past.x)
            found = fit.apply(past.x[:, 0], some(past.inputs)).get_prediction(
                begin, begin + len(coming) - 1, exog_oos=some(coming)
            )
            return gaussian(found.predicted_mean[:, None], found.se_mean[:, None])

        return alone
    model = VAR(train.x, some(train.inputs))
    joint = model.fit(max(model.select_order(most).aic, 1))

    def together(past: Series, coming: np.ndarray) -> np.ndarray:
        variance = joint.mse(len(coming)).diagonal(axis1=1, axis2=2)
        return gaussian(joint.forecast(past.x, len(coming), some(coming)), np.sqrt(variance))

    return together


def reservoir(train: Series, facts: Facts, n_units: int = 500, leak: float = 0.3) -> Forecaster:
    """An echo state network that predicts the next step. Its runs feed on their output, plus past errors."""

    def read(series: Series) -> np.ndarray:
        return np.c_[series.x[:-1], series.inputs[1:]]

    settings = {
        "sr": 0.9,
        "lr": leak,
        "ridge": 1.0,
        "input_connectivity": 1.0,
        "input_scaling": 0.5,
        "bias": 0.5,
    }
    network = ESN(units=n_units, seed=0, **settings).fit(read(train), train.x[1:], warmup=20)
    errors = (train.x[1:] - network.run(read(train)))[20:]
    pool, readout, rng = network.reservoir, network.readout, np.random.default_rng(0)

    def forecast(past: Series, coming: np.ndarray) -> np.ndarray:
        pool.reset()
        states, runs = np.tile(pool.run(read(past))[-1], (N_RUNS, 1)), [np.tile(past.x[-1], (N_RUNS, 1))]
        for drive in coming:  # its own loop would take the runs one at a time
            fed = np.c_[runs[-1], np.tile(drive, (N_RUNS, 1))]
            states += leak * (np.tanh(states @ pool.W.T + fed @ pool.Win.T + pool.bias) - states)
            runs.append(states @ readout.Wout + readout.bias + rng.choice(errors, N_RUNS))
        return np.quantile(runs[1:], LEVELS, axis=1)

    return forecast


UNTIMED: list[float] = []  # the seconds that a fit has spent compiling


def state_space(train: Series, facts: Facts, size: int = 8, n_iter: int = 100) -> Forecaster:
    peer = LinearGaussianSSM(size, train.x.shape[1], train.inputs.shape[1])
    found, properties = peer.initialize(jax.random.key(0))

    @jax.jit
    def iterate(old: ParamsLGSSM) -> ParamsLGSSM:
        sums = jax.vmap(partial(peer.e_step, old))(train.x[None], train.inputs[None])[0]
        parts = peer.m_step(old, properties, sums, None)[0]
        return ParamsLGSSM(*(one._replace(cov=(one.cov + one.cov.T) / 2) for one in parts))

    # Its own `fit_em` compiles anew in each call, and ends in NaN unless the covariances are kept symmetric.
    UNTIMED.append(seconds(lambda: jax.block_until_ready(iterate(iterate(found)))))
    for _ in range(n_iter):
        new = iterate(found)
        if all(np.isfinite(one).all() for one in jax.tree.leaves(new)):
            found = new
    follow = jax.jit(partial(peer.filter, found))
    dynamics, seen = jax.tree.map(np.asarray, (found.dynamics, found.emissions))

    def forecast(past: Series, coming: np.ndarray) -> np.ndarray:
        # Padding in front keeps one shape, and so one compilation.
        before = follow(*(np.pad(one, ((CONTEXT - len(one), 0), (0, 0))) for one in past[:2]))
        mean, cov = np.asarray(before.filtered_means[-1]), np.asarray(before.filtered_covariances[-1])
        means, variances = [], []
        for now in coming:
            mean = dynamics.weights @ mean + dynamics.input_weights @ now + dynamics.bias
            cov = dynamics.weights @ cov @ dynamics.weights.T + dynamics.cov
            means.append(seen.weights @ mean + seen.input_weights @ now + seen.bias)
            variances.append(np.diag(seen.weights @ cov @ seen.weights.T + seen.cov))
        return gaussian(np.array(means), np.sqrt(variances))

    return forecast


EFFORTS = ("quick", "normal", "thorough")
PEERS: dict[str, Method] = {
    "AutoARIMA": partial(
        channel_by_channel, kind=partial(AutoARIMA, approximation=True), longest_season=13
    ),  # longer ones take minutes
    "AutoETS": partial(channel_by_channel, kind=AutoETS, longest_season=24),
    "VAR": autoregression,
    "reservoirpy": reservoir,
    "dynamax": state_space,
}
METHODS = {one: partial(ours, effort=one) for one in EFFORTS} | {
    name: on_standard_scale(one) for name, one in PEERS.items()
}


def loss(quantiles: np.ndarray, came: np.ndarray, scale: np.ndarray) -> float:
    """Twice the mean pinball loss of `quantiles` (levels, ...), in units of each channel's `scale`."""
    pairs = zip(LEVELS, quantiles / scale)
    return 2 * float(
        np.mean([mean_pinball_loss(np.ravel(came / scale), q.ravel(), alpha=p) for p, q in pairs])
    )


def measured(method: str, series: Series, facts: Facts) -> dict[str, float]:
    """A method's time for a fit and a forecast, its loss, and that of the training data's quantiles."""
    train = series.cut(0, cut := int(TRAINING_SHARE * len(series.x)))
    origins = np.linspace(cut, len(series.x) - facts.horizon, N_ORIGINS).astype(int)
    futures = [series.cut(one, one + facts.horizon) for one in origins]
    came, scale = np.array([one.x for one in futures]), train.x.std(0)
    usual = np.quantile(train.x, LEVELS, axis=0)[:, None, None] + 0 * came
    row = {"climate": loss(usual, came, scale)}
    UNTIMED.clear()
    before, began = unit(), time.perf_counter()
    try:
        forecast = METHODS[method](train, facts)
        row["seconds"] = time.perf_counter() - began - sum(UNTIMED)
        row["units"] = 2 * row["seconds"] / (before + unit())
        found = [forecast(series.cut(one - CONTEXT, one), own.inputs) for one, own in zip(origins, futures)]
        row["loss"] = loss(np.stack(found, axis=1), came, scale)
    except (ValueError, np.linalg.LinAlgError) as error:
        print(f"{method} failed: {error!r}")
    if method in EFFORTS:
        task = partial(forecast, series.cut(cut - CONTEXT, cut), series.inputs[cut : cut + 20])
        row["forecast units"] = min(seconds(task) for _ in range(3)) / unit()
    return row


def summarised(table: pd.DataFrame) -> pd.DataFrame:
    """Over the recordings that all have tried. A peer never counts as worse than the data's quantiles."""
    table = table[table.groupby("name")["method"].transform("size") == table["method"].nunique()]
    counted = table["loss"].where(table["method"].isin(EFFORTS), np.fmin(table["loss"], table["climate"]))
    ratio = counted / table["name"].map(table[table["method"] == "normal"].set_index("name")["loss"])
    return (
        table.assign(ratio=ratio)
        .groupby("method", sort=False)
        .agg(
            recordings=("name", "size"),
            seconds=("seconds", "median"),
            units=("units", "median"),
            slowest=("units", "max"),
            loss=("ratio", lambda one: np.exp(np.log(one).mean())),
            wins=("ratio", lambda one: (one < 1).sum()),
            failures=("loss", lambda one: one.isna().sum()),
        )
    )


def draw(summary: pd.DataFrame, path: Path) -> None:
    figure, ax = plt.subplots(figsize=(7, 3.6), dpi=90, layout="constrained")
    own = summary.index.isin(EFFORTS)
    ax.semilogx("seconds", "loss", "o-", data=summary[own], label="mmplrnn")
    ax.semilogx("seconds", "loss", "s", data=summary[~own], label="others")
    for method, row in summary.iterrows():
        shift, side = ((0, 7), "center") if method in EFFORTS else ((7, -3), "left")
        ax.annotate(str(method), (row["seconds"], row["loss"]), shift, textcoords="offset points", ha=side)
    ax.margins(0.12)
    ax.set(xlabel="seconds for one fit, median", ylabel="loss over the default's (lower is better)")
    ax.legend(frameon=False)
    figure.savefig(path)


def main(path: Path = Path("out/frontier.csv")) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--every", type=int, default=1, help="take only one in so many of the recordings")
    arguments = parser.parse_args()
    path.parent.mkdir(exist_ok=True)
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    for entry in pd.read_csv(arguments.folder / "index.csv")[:: arguments.every].itertuples():
        arrays = np.load(arguments.folder / f"{entry.name}.npz")
        x = arrays["x"].astype(float)
        series = Series(x, arrays.get("inputs", x[:, :0]).astype(float), arrays.get("labels"))
        facts = Facts(entry.family == "counts", entry.horizon, entry.period)
        for method in arguments.methods:
            if not any((row["name"], row["method"]) == (entry.name, method) for row in rows):
                rows.append({"name": entry.name, "method": method} | measured(method, series, facts))
                pd.DataFrame(rows).to_csv(path, index=False, float_format="%.5g")
    table = pd.DataFrame(rows).query("method in @arguments.methods")
    draw(summary := summarised(table), path.with_suffix(".png"))
    print(summary.round(3).to_string())
    print(table.groupby("method")["forecast units"].agg(["median", "max"]).dropna().round(1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    with threadpool_limits(1):
        main()
