"""The filter, the live model and the particle estimate, against dense algebra and a grid."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from test_decoders import make

from mmplrnn import MMPLRNN, PLRNN, ShallowPLRNN, metrics
from mmplrnn._data.gathering import Conventions
from mmplrnn._data.trials import Layout
from mmplrnn._inference.filtering import Reading, corrected
from mmplrnn._inference.smoother import Prior, StateSpaceModel
from mmplrnn._schema import Schema
from mmplrnn._training.trainer import FitResult
from mmplrnn.decoders import _FAMILIES, Gaussian, Haemodynamic, Poisson

LEVEL = 50  # so far above zero that the paper's form is linear


def by_hand(dynamics, decoder, weights, shape=(), offset=0.0, mean=0.0):
    """A model with known parameters, whose first state has unit covariance."""
    decoder.weights = np.array(weights, dtype=float)
    width, size = decoder.weights.shape
    decoder.offset, decoder.shape = offset + np.zeros(width), np.reshape(shape, (-1, width))
    decoder.rectified = decoder.rectified and isinstance(dynamics, PLRNN)
    model = MMPLRNN({"y": decoder})
    parts = StateSpaceModel(dynamics, {"y": decoder}, Prior(mean + np.zeros(size), np.eye(size)))
    layouts, ranges = {"y": Layout(width, False)}, {"y": np.outer([-1e3, 1e3], np.ones(width))}
    model.result_ = FitResult(parts, np.zeros((0, size)))
    model.schema_ = Schema(
        parts.decoders, layouts, ranges, Conventions(dynamics.n_inputs), np.zeros(dynamics.n_inputs)
    )
    return model


def line(A, **parts):
    size = len(A)
    return ShallowPLRNN(A, np.zeros((size, 0)), np.zeros((0, size)), [], **{"h": np.zeros(size)} | parts)


def linear_case(form):
    """A model, its data with gaps, its inputs, and the joint Gaussian of all states and all data."""
    rng, n_steps = np.random.default_rng(0), 25
    A, F, noise = np.array([[0.8, -0.4], [0.3, 0.7]]), np.array([[1.0], [-0.5]]), np.array([0.3, 0.1])
    h, B, gamma = (np.eye(2) - A) @ [LEVEL, LEVEL], rng.normal(size=(3, 2)), np.array([0.2, 0.5, 1.0])
    dynamics = (
        PLRNN(A.diagonal(), A - np.diag(A.diagonal()), h, F, noise)
        if form == "paper"
        else line(A, h=h, F=F, Sigma=noise)
    )
    model, inputs = by_hand(dynamics, Gaussian(), B, np.log(gamma), mean=LEVEL), rng.normal(size=(n_steps, 1))
    spread = np.linalg.inv(np.eye(2 * n_steps) - np.kron(np.eye(n_steps, k=-1), A))
    mean = spread @ np.r_[LEVEL, LEVEL, (h + inputs[1:] @ F.T).ravel()]
    cov = spread @ block_diag(np.eye(2), *[np.diag(noise)] * (n_steps - 1)) @ spread.T
    read = np.kron(np.eye(n_steps), B)
    total = read @ cov @ read.T + np.diag(np.tile(gamma, n_steps))
    y = rng.multivariate_normal(read @ mean, total).reshape(n_steps, 3)
    y[5:8], y[12, 1] = np.nan, np.nan
    return model, y, inputs, (mean, cov, read, total)


@pytest.mark.parametrize("form", ["paper", "shallow"])
class TestLinearGaussian:
    def test_the_filter_and_the_live_model_condition_exactly_on_the_past(self, form):
        model, y, inputs, (mean, cov, read, total) = linear_case(form)
        found, live = model.infer({"y": y}, inputs, causal=True), model.online()
        for t in range(len(y)):
            seen, now = np.flatnonzero(~np.isnan(y[: t + 1].ravel())), slice(2 * t, 2 * t + 2)
            shared = (cov @ read.T)[now, seen]
            gain = shared @ np.linalg.inv(total[np.ix_(seen, seen)])
            exact = mean[now] + gain @ (y.ravel() - read @ mean)[seen], cov[now, now] - gain @ shared.T
            for result in ((found.mean[t], found.cov[t]), live.update({"y": y[t]}, inputs[t])):
                assert np.allclose(result[0], exact[0], rtol=0, atol=1e-9) and np.allclose(
                    result[1], exact[1]
                )
        future = np.ones((4, 1))
        assert np.allclose(live.forecast(4, future)["y"], model.forecast({"y": y}, 4, inputs, future)["y"])
        assert np.allclose(live.predict()["y"], model.predict({"y": y}, inputs, causal=True)["y"][-1])

    def test_the_likelihood_is_exact_also_over_trials(self, form):
        model, y, inputs, (mean, _, read, total) = linear_case(form)
        seen = ~np.isnan(y.ravel())
        exact = stats.multivariate_normal((read @ mean)[seen], total[np.ix_(seen, seen)]).logpdf(
            y.ravel()[seen]
        )
        assert model.log_likelihood({"y": y}, inputs) == pytest.approx(exact / len(y), abs=1e-6)
        assert model.log_likelihood([{"y": y}] * 2, [inputs] * 2) == pytest.approx(exact / len(y), abs=1e-6)

    @pytest.mark.parametrize("stride", [1, 3])
    def test_rolling_forecasts_are_those_from_each_past(self, form, stride):
        model, y, inputs, _ = linear_case(form)
        rolled = metrics.rolling_forecasts(model, {"y": y}, "y", 10, 2, inputs, stride=stride)
        for row, t in zip(rolled, range(10, 23, stride)):
            assert np.allclose(row, model.forecast({"y": y[:t]}, 2, inputs[:t], inputs[t : t + 2])["y"])
        assert len(rolled) == len(range(10, 25, stride))


def grid_likelihood(dynamics, likelihoods):
    grid = np.linspace(-7, 7, 1401)
    moves = 0.01 * stats.norm.pdf(
        grid[:, None], dynamics.step(grid[:, None]).T, np.sqrt(dynamics.Sigma.item())
    )
    belief, total = 0.01 * stats.norm.pdf(grid), 0.0
    for likelihood in likelihoods(grid):
        total += np.log(weight := belief @ likelihood)
        belief = moves @ (belief * likelihood / weight)
    return total


@pytest.mark.parametrize(
    "dynamics",
    [
        PLRNN([0.9], [[0]], [0], Sigma=0.1),
        ShallowPLRNN([[0.5]], [[1, -1]], [[1], [1]], [0.5, -0.5], [-0.5], Sigma=0.15),  # two wells
    ],
)
def test_the_likelihood_of_counts_with_an_exposure_matches_a_grid(dynamics):
    rng, decoder = np.random.default_rng(0), Poisson(exposure="width")
    decoder._typical_exposure, width = np.array([2.0]), rng.uniform(0.5, 4, 200)
    model = by_hand(dynamics, decoder, [[1]], offset=0.5)
    y = model.simulate(200, noise=True, exposure=width)["y"]
    exact = (
        grid_likelihood(dynamics, lambda z: stats.poisson.pmf(y, width[:, None] / 2 * np.exp(0.5 + z))) / 200
    )
    data = {"y": y, "width": width}
    estimates = [model.log_likelihood(data, random_state=seed) for seed in (0, 0, 1)]
    assert estimates[0] == estimates[1] != estimates[2] and np.allclose(estimates, exact, atol=0.003)
    assert model.score(data) < exact
    with pytest.warns(RuntimeWarning, match="Too few particles survive.*Raise n_particles"):
        model.log_likelihood(data, n_particles=5)


def test_a_lagging_signal_has_the_likelihood_and_the_states_of_the_true_convolution():
    bold, n_steps, lead_in = Haemodynamic(tr=2.0), 120, 17
    model = by_hand(line([[0.8]], Sigma=0.36), bold, [[2]], np.log([0.1]))
    steps = np.arange(n_steps + lead_in)
    cov, lags = 0.8 ** np.abs(steps - steps[:, None]), steps[lead_in:, None] - steps
    read = 2 * np.where((lags >= 0) & (lags < 17), bold.response[lags.clip(0, 16)], 0)
    total = read @ cov @ read.T + 0.1 * np.eye(n_steps)
    y = np.random.default_rng(0).multivariate_normal(np.zeros(n_steps), total)
    exact = (cov @ read.T @ np.linalg.solve(total, y))[lead_in:]
    assert np.abs(model.infer({"y": y}).mean[:, 0] - exact)[15:].max() < 0.03
    assert model.log_likelihood({"y": y}) == pytest.approx(
        stats.multivariate_normal(cov=total).logpdf(y) / n_steps, abs=0.01
    )
    impulse = np.eye(20)[:, 1:2]
    assert np.allclose(model.decode(impulse)["y"][1:18, 0], 2 * bold.response, atol=0.01)


@pytest.mark.parametrize("family", _FAMILIES)
def test_a_correction_ends_at_the_peak_of_the_posterior(family):
    decoder, states, y = make(family, np.random.default_rng(0), 20)
    decoder.rectified, cov = False, np.array([[2.0, 0.5], [0.5, 1.0]])
    y[0] *= 500 if family in ("poisson", "gamma", "student_t") else 1
    for row in y[:, None]:
        mean, narrowed, _ = corrected(states[0], cov, [Reading(decoder, row)])
        slope = decoder.slopes(row, decoder.predictors(mean[None]))[0][0] @ decoder.weights
        gradient = slope - np.linalg.solve(cov, mean - states[0])
        assert gradient @ narrowed @ gradient < 0.01 and np.linalg.eigvalsh(cov - narrowed).min() > -1e-9


class TestOnAFittedModel:
    def test_later_data_never_change_an_earlier_result(self, model, cycle, side):
        data = {"x": cycle.observed[:60], "side": side[:60]}
        other = {"x": np.r_[data["x"][:30], -data["x"][30:]], "side": np.r_[side[:30], ["left"] * 30]}
        assert np.array_equal(*(model.infer(one, causal=True).mean[:30] for one in (data, other)))
        assert np.array_equal(*(model.predict_proba(one, causal=True)["side"][:30] for one in (data, other)))
        assert not np.array_equal(*(model.infer(one).mean[:30] for one in (data, other)))
        assert np.array_equal(*(one.mean for one in model.infer([data, data], causal=True)))

    def test_the_filter_tracks_and_finds_its_way_back_after_a_long_gap(self, model, cycle):
        x = np.r_[cycle.observed[:50], np.full((2000, 2), np.nan), cycle.observed[100:]]
        assert np.mean((model.predict({"x": x}, causal=True)["x"][-170:] - cycle.clean[-170:]) ** 2) < 0.02

    def test_a_live_row_may_come_in_any_form(self, model, cycle, side):
        live, expected = (
            model.online(),
            model.infer({"x": cycle.observed[:4], "side": [*side[:3], None]}, causal=True),
        )
        rows = [
            {"x": cycle.observed[0], "side": side[0]},
            {"x": cycle.observed[1].tolist(), "side": [side[1]]},
            {"x": pd.Series(cycle.observed[2]), "side": str(side[2])},
            {"x": cycle.observed[3:4], "side": None},
        ]
        assert np.allclose([live.update(row).mean for row in rows], expected.mean)
        assert np.trace(live.update({}).cov) > np.trace(expected.cov[-1]) and live.n_steps == 5

    @pytest.mark.parametrize(
        ("row", "message"),
        [
            ({"x": np.zeros(3)}, "'x' has 3 columns, not 2"),
            ({"x": np.array([np.inf, 0])}, "infinite"),
            ({"x": np.zeros((2, 2))}, "one step"),
            ({"side": "up"}, "knows only the labels"),
            ({"sied": "left"}, "Did you mean 'side'"),
        ],
    )
    def test_a_bad_row_is_refused_and_costs_nothing(self, model, cycle, row, message):
        live = model.online()
        live.update({"x": cycle.observed[0]}).mean[:] = 0
        untouched = copy.deepcopy(live)
        with pytest.raises(ValueError, match=message):
            live.update(row)
        assert np.array_equal(*(one.update({"x": cycle.observed[1]}).mean for one in (live, untouched)))
        with pytest.warns(UserWarning, match="far outside"):
            live.update({"x": np.array([1e4, 0])})

    def test_the_likelihood_lies_above_the_bound(self, model, cycle, side):
        data = {"x": cycle.observed[:100], "side": side[:100]}
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert model.score(data) < model.log_likelihood(data) < model.score(data) + 0.5
