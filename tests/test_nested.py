"""The nested model: its mathematics, and trends, seasons, noise and intervals as a user meets them."""

import numpy as np
import pandas as pd
import pytest
from conftest import numeric_gradient, rmse
from scipy import integrate, stats
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from mmplrnn import MMPLRNN, decoders, load
from mmplrnn._data.trials import Trials
from mmplrnn._schema import training_data
from mmplrnn._training import autoregression, nested, rollouts, seasons

pytestmark = pytest.mark.filterwarnings("ignore::mmplrnn.FitWarning")


def linear(x, family="gaussian", inputs=None, **options):
    return MMPLRNN({"x": family}, n_hidden=0, verbose=False, **options).fit({"x": x}, inputs)


def forecast(model, x, n_steps):
    return np.ravel(model.forecast({"x": x}, n_steps)["x"])


def test_a_regression_matches_dense_algebra_and_mackays_rule_climbs_its_evidence(monkeypatch):
    monkeypatch.setattr(autoregression, "JITTER", 0)
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 6))
    y = design[:, :3] @ [0.5, -0.3, 0.2] + rng.normal(size=40)
    priors = np.array([np.diag(np.arange(6) < 3), np.diag(np.arange(6) >= 3)], float)
    sums = autoregression.Regression.of(design, y, np.full(40, autoregression.TEMPERATURE))
    cov = design @ priors[0] @ design.T + 0.7 * np.eye(40)
    weights, evidence = sums.solved(priors[0], 0.7)
    assert np.allclose(weights, priors[0] @ design.T @ np.linalg.solve(cov, y))
    assert evidence - 20 * np.log(2 * np.pi) == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(y))

    state = np.ones(2), np.ones(1)
    for _ in range(200):
        state = autoregression.mackay_step([sums], priors, *state)
    slope = numeric_gradient(
        lambda v: sums.solved(np.tensordot(np.exp(v[:2]), priors, 1), np.exp(v[2]))[1],
        np.log(np.r_[state] + 1e-12),
    )
    assert np.allclose(slope, 0, atol=1e-3)


def test_forecasts_from_shocks_are_those_of_the_recursion():
    rng = np.random.default_rng(0)
    columns, trials = rng.normal(size=(90, 2)).cumsum(0) / 5, Trials({}, rng.normal(size=(90, 1)), (60, 30))
    fit = autoregression.autoregression(columns, trials, np.zeros((90, 0)))
    for step, begin in ((40, 0), (63, 60), (89, 60)):
        series = np.pad(np.c_[columns, trials.inputs][begin : step + 1], ((20, 6), (0, 0)))
        for now in range(len(series) - 6, len(series)):
            known = np.c_[series[now - 20 : now, :2], series[now - 19 : now + 1, 2:]]
            series[now, :2] = np.tensordot(known[::-1], fit.weights)
        assert np.allclose(autoregression.forecasts(fit, np.array([step]), 6)[0], series[-6:, :2])


@pytest.fixture
def network():
    rng = np.random.default_rng(0)
    trials = Trials({}, rng.normal(size=(50, 1)), (50,))
    filter_ = 0.3 * rng.normal(size=(3, 3)), 0.4 * rng.normal(size=(3, 3))
    course = rollouts.Course(
        rng.normal(size=(50, 2)), trials, ~trials.first, rng.normal(size=(50, 3)), *filter_
    )
    shapes = (5, 2), (2, 2), (4, 4), (4, 2), (1, 2)
    return course, rollouts.Networks(*(np.float32(0.4 * rng.normal(size=(1, *one))) for one in shapes))


def test_the_gradient_through_runs_matches_finite_differences(network):
    course, networks = network
    rng, origins = np.random.default_rng(1), np.array([[3, 10, 20]])
    shocks, slopes = np.float32(rng.normal(size=(2, 1, 5, 2, 3)))
    found = rollouts.Rollouts(course, networks, origins, shocks).gradient(slopes)
    for name, gradient in zip(("planes", "pushes", "noise"), found):

        def loss(part, name=name):
            changed = networks._replace(**{name: np.float32(part)})
            return np.vdot(rollouts.Rollouts(course, changed, origins, shocks).values, slopes)

        assert np.allclose(gradient.ravel(), numeric_gradient(loss, getattr(networks, name), 1e-3), atol=0.01)


def test_a_network_is_a_plrnn(network):
    course, networks = network
    networks = networks._replace(planes=6 * networks.planes)  # so that some units level off
    run = rollouts.Rollouts(course, networks, np.array([[3]]), np.zeros((1, 8, 2, 1), np.float32))
    states = nested.as_plrnn(course, networks, 0).simulate(
        9, np.r_[course.states[3], 0, 0], course.trials.inputs[3:12]
    )
    assert (run.hidden == rollouts.SATURATION).any()
    assert np.allclose(states[1:-1], np.c_[run.states[0, 1:, :, 0], run.values[0, :-1, :, 0]], atol=1e-4)


def test_moving_noise_to_the_observations_keeps_the_spectrum():
    rng = np.random.default_rng(0)
    x = lfilter([1], [1, -1.2, 0.5], rng.normal(size=(600, 2)), axis=0) @ [[1, 0.5], [0, 1]] + rng.normal(
        size=(600, 2)
    )
    data = training_data({"x": "gaussian"}, {"x": x})
    course, networks = nested.LinearPart(data.columns, data, np.zeros(0), [np.arange(600) > 500]).largest
    dynamics = nested.as_plrnn(course, networks, 0)
    separation = nested.Separation(course, dynamics)
    for angle in (0, 0.7, 3):
        response = np.linalg.inv(np.eye(dynamics.n_latent) - np.exp(-1j * angle) * dynamics.A)[-2:]
        before, after = (
            response @ one @ response.conj().T for one in (dynamics.Sigma, separation.process_noise(0.8))
        )
        assert np.allclose(after + np.diag(0.8 * separation.floors), before, atol=0.01)
    assert separation.floors.min() > 0.05


def test_a_logarithmic_scale_gives_a_density_with_the_stated_mean():
    decoder, grid = decoders.Gaussian(), np.linspace(-20, 200, 40_001)
    decoder.knees, decoder.shape, eta = np.array([0.5, 0]), np.log([[0.2, 0.2]]), np.array([[2.0, 2.0]])
    density = np.exp(decoder.log_prob(np.c_[grid, grid], eta))
    assert np.allclose(integrate.trapezoid(density, grid, axis=0), 1, atol=1e-3)
    assert np.allclose(
        integrate.trapezoid(density * grid[:, None], grid, axis=0), decoder.mean(eta)[0], rtol=1e-3
    )
    assert np.allclose(
        decoder.sample(eta.repeat(20_000, 0), np.random.default_rng(0)).mean(0), decoder.mean(eta), rtol=0.02
    )


@pytest.mark.parametrize("n_latent", [1, "auto"])
def test_predict_is_the_kalman_smoother_of_a_noisy_state(n_latent):
    rng = np.random.default_rng(0)
    x = lfilter([1], [1, -0.9], rng.normal(size=1500)) + rng.normal(size=1500)
    cov = toeplitz(0.9 ** np.arange(300)) / 0.19
    best = cov @ np.linalg.solve(cov + np.eye(300), x[:300])
    assert rmse(linear(x, n_latent=n_latent).predict({"x": x[:300]})["x"], best) < 0.15


def test_the_response_to_an_input_is_found():
    rng = np.random.default_rng(0)
    push, system = rng.normal(size=(800, 1)), ([1, 0, -0.7], [1, -1.2, 0.5])
    model = linear(
        lfilter(*system, push[:, 0]) + lfilter([0.05], system[1], rng.normal(size=800)), inputs=push
    )
    impulse = np.eye(12, 1, k=-1)
    still, pushed = (model.simulate(12, inputs=k * impulse)["x"] for k in (0, 1))
    assert np.allclose(pushed - still, lfilter(*system, impulse[:, 0]), atol=0.02)


def test_growth_goes_on_and_a_later_zero_does_no_harm():
    x = 100 * np.exp(0.02 * np.arange(230) + 0.02 * np.random.default_rng(1).normal(size=230))
    model = linear(x[:200])
    assert forecast(model, x[:200], 30)[-1] == pytest.approx(x[-1], rel=0.1)
    assert forecast(model, np.r_[0, x[:200]], 30)[-1] == pytest.approx(x[-1], rel=0.1)


def test_rare_bursts_do_not_widen_every_interval():
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1.5, 600) * (rng.random(600) < 0.15)
    futures = linear(x).sample_forecast({"x": x}, 10)["x"]
    assert np.ptp(np.quantile(futures, [0.25, 0.75])) < 0.5 * x.std()  # a plain Gaussian has 1.35


def test_a_trend_and_a_season_of_counts_go_on():
    steps = np.arange(336)
    rate = np.exp(1 + 0.01 * steps + 0.5 * np.sin(np.pi * steps / 6))
    x = np.random.default_rng(0).poisson(rate[:300])
    assert np.allclose(forecast(linear(x, "poisson"), x, 36), rate[300:], rtol=0.2)


@pytest.mark.parametrize("n_channels", [1, 4])
def test_a_straight_trend_in_slow_noise_goes_on(n_channels):
    rng, line = np.random.default_rng(0), np.arange(900) / 180
    slow = lfilter([0.13], [1, -0.9], rng.normal(size=700))
    x = rng.normal((line[:700] + slow)[:, None], 0.05, (700, n_channels))
    assert np.allclose(forecast(linear(x), x, 200)[-n_channels:], line[-1], atol=0.2)


def test_a_line_solves_the_autoregression_of_data_that_keep_to_it():
    rng, slopes = np.random.default_rng(0), np.array([0.01, -0.02])
    line = np.outer(np.arange(-150, 1000), slopes)
    trials = Trials({}, np.zeros((300, 0)), (300,))
    fit = autoregression.autoregression(rng.normal(line[:300], 0.1), trials, np.zeros((300, 0)))
    step = np.tensordot(line[-2::-1][: len(fit.weights)], fit.weights) + fit.coefficients[:, 0, -1] - line[-2]
    assert np.allclose(step, slopes, rtol=0.05)


def test_few_walks_and_no_curve_or_noise_pass_for_a_straight_trend():
    def passes(x):
        pasts = autoregression.Pasts(x[:, None], Trials({}, np.zeros((400, 0)), (400,)), np.zeros((400, 0)))
        return autoregression.straight_trend(pasts) is not None

    noise, time = np.random.default_rng(0).normal(size=(300, 400)), np.linspace(0, 1, 400)
    assert np.mean([passes(x) for x in noise.cumsum(1)]) < 0.08 and not any(map(passes, noise))
    assert passes(time + 0.01 * noise[0]) and not passes(np.exp(-time) + 0.01 * noise[0])


def test_a_run_starts_with_the_speed_that_the_recording_had():
    steps = np.arange(500)
    clean = np.exp(-steps / 500) * np.sin(steps / 3)
    model = linear(np.random.default_rng(0).normal(clean, 0.02))
    assert rmse(np.ravel(model.simulate(60, noise=False)["x"]), clean[:60]) < 0.3 * clean[:60].std()


def test_a_smooth_rise_is_not_pulled_back():
    x = (1 + np.random.default_rng(1).normal(0, 0.02, 380).cumsum()).cumsum()
    assert forecast(linear(x[:350]), x[:350], 30)[-1] - x[349] == pytest.approx(x[-1] - x[349], rel=0.2)


@pytest.mark.parametrize("family", [decoders.Poisson, decoders.NegativeBinomial])
def test_a_tapered_rate_has_its_density_slope_and_information(family):
    decoder, counts, eta = family(), np.arange(200.0)[:, None], np.full((200, 1), 2.5)
    decoder.taper, decoder.shape = 0.5, np.log([[3.0]])
    rate = np.exp(2.5) / np.sqrt(1 + np.exp(2.5))
    law = stats.poisson(rate) if family is decoders.Poisson else stats.nbinom(3, 3 / (3 + rate))
    assert np.allclose(decoder.log_prob(counts, eta), law.logpmf(counts))
    slope, curvature = decoder.derivatives(counts, eta)
    low, high = (decoder.log_prob(counts, eta + shift) for shift in (-1e-5, 1e-5))
    assert np.allclose(slope, (high - low) / 2e-5, atol=1e-5)
    assert np.vdot(law.pmf(counts), curvature) == pytest.approx(np.vdot(law.pmf(counts), slope**2))
    draws = decoder.sample(eta.repeat(200, 0), np.random.default_rng(0))
    assert np.allclose(
        [decoder.mean(eta)[0, 0], draws.mean(), draws.var()], [rate, rate, law.var()], rtol=0.04
    )


def test_counts_in_bursts_are_tapered_unless_they_have_an_exposure():
    rng = np.random.default_rng(0)
    x = rng.poisson(0.03 + 15 * np.maximum(lfilter([0.44], [1, -0.9], rng.normal(size=500)) - 0.8, 0))
    assert linear(x, "poisson").decoders_["x"].taper > 0
    model = MMPLRNN({"x": decoders.Poisson("width")}, n_hidden=0, verbose=False)
    assert model.fit({"x": x, "width": np.ones(500)}).decoders_["x"].taper == 0


def test_a_short_seasonal_series_is_forecast_a_year_ahead():
    rng = np.random.default_rng(0)
    season = np.tile(rng.normal(size=12), 13)
    x = (season + rng.normal(0, 0.3, 156))[:144]
    assert rmse(forecast(linear(x), x, 12), season[144:]) < 0.3 * season.std()


def test_a_season_that_has_been_changing_is_followed_and_a_steady_one_is_not():
    rng, steps = np.random.default_rng(0), np.arange(1200)
    noise, wave = rng.normal(size=1200), np.sin(np.pi * steps / 6)
    changing = (2 + np.sin(steps / 150)) * wave
    assert (
        rmse(forecast(linear((changing + noise)[:700]), (changing + noise)[:900], 24), changing[900:924])
        < 0.6
    )
    assert (
        rmse(forecast(linear((2 * wave + noise)[:700]), (2 * wave + noise)[:900], 24), 2 * wave[900:924])
        < 0.3
    )


def test_a_level_that_has_wandered_gets_a_state_and_a_steady_one_does_not():
    noise = np.random.default_rng(0).normal(size=3000)

    def pushes(x):
        data = training_data({"x": "gaussian"}, {"x": x})
        part = nested.LinearPart(data.columns, data, np.zeros(0), [np.arange(3000) > 2400])
        return nested.level_pushes(*part.largest)

    assert pushes(noise).shape[1] == 0 and pushes(noise + 0.2 * np.sin(np.arange(3000) / 500)).shape[1] == 1


def test_channels_that_are_exact_delays_of_each_other_can_be_smoothed():
    x = lfilter([1], np.poly([0.9] * 4), np.random.default_rng(0).normal(size=620))
    delays = np.column_stack([x[lag : 600 + lag] for lag in (0, 3, 7)])
    assert rmse(linear(delays).predict({"x": delays})["x"], delays) < 0.01 * x.std()


def test_a_line_that_is_only_near_a_harmonic_keeps_its_own_period():
    steps = np.arange(300)
    x = np.random.default_rng(0).normal(np.sin(2 * np.pi * steps / 31) + np.sin(2 * np.pi * steps / 5), 0.3)
    assert np.allclose(np.sort(1 / seasons.find_seasons(x[:, None])), [5, 31], rtol=0.01)


def test_a_season_of_few_cycles_needs_its_name_or_the_calendar():
    wave = np.sin(2 * np.pi * np.arange(200) / 48)
    x = np.random.default_rng(0).normal(wave, 0.5)[:120]
    dated = pd.Series(x, pd.date_range("2020", periods=120, freq="30min"))
    slower = pd.Series(x, pd.date_range("2020", periods=120, freq="h"))
    errors = [
        rmse(forecast(linear(data, seasons=named), data, 80), wave[120:])
        for data, named in ((x, None), (x, 48), (dated, None), (slower, ["2D"]))
    ]
    assert max(errors[1:]) < 0.7 * errors[0]


@pytest.mark.parametrize(
    "options", [{"seasons": 1}, {"seasons": "7D"}, {"seasons": [np.nan]}, {"seasons": 12, "n_latent": 3}]
)
def test_a_season_that_cannot_be_used_is_refused(options):
    with pytest.raises(ValueError, match="[Ss]eason"):
        linear(np.sin(np.arange(100)), **options)


def test_intervals_hold_for_random_walks():
    inside = []
    for x in np.random.default_rng(1).normal(size=(5, 700)).cumsum(1):
        model = linear(x[:300])
        for end in range(300, 680, 40):
            low, high = np.quantile(
                model.sample_forecast({"x": x[end - 60 : end]}, 20)["x"], [0.05, 0.95], axis=0
            )
            inside.append((low < x[end : end + 20]) & (x[end : end + 20] < high))
    assert 0.83 < np.mean(inside) < 0.97


def test_forecasts_widen_when_the_data_grow_restless_and_a_saved_model_knows_it(tmp_path):
    x = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=500))
    model = linear(x)
    model.save(tmp_path / "model.npz")
    calm, restless = (model.sample_forecast({"x": k * x}, 10)["x"] for k in (1, 3))
    assert 2 < restless.std(0).mean() / calm.std(0).mean() < 4
    assert np.array_equal(load(tmp_path / "model.npz").sample_forecast({"x": x}, 10)["x"], calm)

    live = model.online()
    for value in x:
        live.update({"x": value})
    assert np.allclose(live.forecast(10)["x"], forecast(model, x, 10))
    model.dynamics_ = model.dynamics_.replace(A=0 * model.dynamics_.A)  # the draws belonged to the old map
    assert np.ptp(forecast(model, x, 10)) < 1e-9


@pytest.mark.parametrize(("bend", "n_fits"), [(0, 1), (1.3, 2)])
def test_hidden_units_are_kept_only_where_the_data_bend(bend, n_fits):
    rng, x = np.random.default_rng(0), [0.0]
    for shock in rng.normal(0, 0.1, 600):
        x.append(1 + 0.3 * x[-1] - bend * abs(x[-1]) ** 1.2 + shock if bend else 0.8 * x[-1] + shock)
    assert (
        len(nested.Nested(n_updates=200).fits(training_data({"x": "gaussian"}, {"x": np.array(x)}), rng))
        == n_fits
    )
