"""The verdict and its evidence."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from conftest import SHORT_EM
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from scipy.stats import norm, ttest_1samp
from scipy.stats import t as student

from mmplrnn import MMPLRNN, FitWarning
from mmplrnn._backtest import (
    Forecast,
    Lead,
    compare,
    make_backtests,
    model_forecasts,
    naive_forecasts,
    ridge_forecasts,
    scored,
    scored_targets,
)
from mmplrnn._inference.prediction import with_memory
from mmplrnn._schema import training_data
from mmplrnn._training import search
from mmplrnn._training.embedding import TrainingData
from mmplrnn._training.trainer import Fold
from mmplrnn._verdict import RunsCompared, _simulating, judge
from mmplrnn.sweeps import sweep

X = {"x": "gaussian"}
USES = ["forecasting", "intervals", "filling gaps", "simulating", "analysing the dynamics"]
UNKNOWN = "too little data to tell"


def quick(families=X, n_latent=4, method=SHORT_EM):
    return MMPLRNN(families, n_latent, method, verbose=False)


def linear(n_latent=2):
    return MMPLRNN(X, n_latent, n_hidden=0, verbose=False)


def resonance(n_steps):
    return lfilter([1], [1, -1.6, 0.8], np.random.default_rng(0).normal(size=n_steps))


@pytest.fixture(scope="module")
def resonant():
    x = resonance(2000)
    return linear().fit({"x": x}), x


def test_the_figures_are_those_of_the_true_model():
    """An AR(1) forecast is Gaussian, and the mean pinball loss of its quantile is the density there."""
    x = lfilter([1], [1, -0.5], np.random.default_rng(1).normal(size=6000))
    verdict = linear(1).fit({"x": x}).verdict_
    spreads = np.sqrt(1 - 0.25 ** np.arange(1, 11))
    loss = 2 * norm.pdf(norm.ppf(np.arange(1, 10) / 10)).mean() * spreads.mean()
    assert verdict.loc["forecasting", ["figure", "baseline"]].tolist() == pytest.approx([loss, loss], rel=0.1)
    assert verdict.loc["intervals", "figure"] == pytest.approx(0.9, abs=0.04)
    assert verdict["answer"].to_dict() == dict(zip(USES, ["yes"] * 4 + ["no"]))


@pytest.mark.parametrize(
    ("change", "failed"),
    [
        pytest.param(lambda one: one, set(), id="unchanged"),
        pytest.param(
            lambda one: one.replace(Sigma=one.Sigma / 16), {"intervals", "simulating"}, id="too sure"
        ),
        pytest.param(lambda one: one.replace(A=-one.A), {"forecasting", "simulating"}, id="another rhythm"),
    ],
)
def test_the_returned_model_is_judged_however_well_its_siblings_did(resonant, change, failed):
    model, x = resonant
    sound, trials = with_memory(model.model_), training_data(X, {"x": x}).trials
    folds = [Fold(sound, trials, np.arange(2000) >= 1200)]
    returned = replace(
        model.result_, model=replace(sound, dynamics=change(sound.dynamics), draws=()), folds=folds
    )
    found = judge(returned, {None: TrainingData(sound.decoders, trials)}).diagnostics
    rejected = {one["use"] for one in found["verdict"][:4] if one["answer"] == "no"}
    assert rejected >= failed and bool(rejected) == bool(failed)


def test_a_run_that_has_died_is_not_said_to_move(resonant):
    answer, figure, baseline, evidence = resonant[0].verdict_.loc[USES[-1]]
    assert answer == "no" and figure < 0.01 and baseline > 0.8 and "dies away" in evidence


@pytest.mark.parametrize(
    ("change", "answer"),
    [
        ({}, "yes"),
        ({"spectrum": 0.3}, "no"),
        ({"spread": 5}, "no"),
        ({"spread": 0.5}, "no"),
        ({"noisy": 25}, "no"),
        ({"noisy": None}, "no"),
        ({"spread": 1.5, "halves_spread": 1.8}, UNKNOWN),
    ],
)
def test_spectrum_spread_and_period_count_toward_simulating(change, answer):
    assert (
        _simulating(RunsCompared(0.1, 0.1, 1, 1.1, 20, 21, 20)._replace(**change), True)["answer"] == answer
    )


def test_a_few_dozen_steps_earn_no_yes_for_forecasts():
    assert linear().fit({"x": resonance(35)}).verdict_.loc["forecasting", "answer"] != "yes"


def test_equal_forecasters_seldom_differ_beyond_chance():
    rng = np.random.default_rng(0)

    def errors(scale=1):
        shocks = sliding_window_view(rng.normal(size=209), 10).T  # each origin meets the next ten
        return {"x": np.ma.array(scale * lfilter([1], [1, -0.8], shocks, axis=0) ** 2)}

    assert (
        np.mean([min(one.better for one in compare(errors(), errors())) < 0.02 for _ in range(1500)]) < 0.035
    )
    assert compare(errors(0.3), errors())[1].better < 0.02 < compare(errors(3), errors())[1].better


def leads_of(own, rival):
    return compare(*({"x": np.ma.array(np.tile(errors, (2, 1)))} for errors in (own, rival)))


def test_leads_are_a_t_test_on_blocks_doubled_for_the_two_tries():
    own, rival = np.random.default_rng(0).exponential([[0.5], [1]], (2, 80))
    m, r = (errors.reshape(40, 2).mean(1) for errors in (own, rival))
    p = ttest_1samp((r - m) / (r + m), 0, alternative="greater").pvalue
    assert leads_of(own, rival)[0] == pytest.approx((own.mean() / rival.mean(), 2 * p))
    assert leads_of(rival, own)[0].better == 1


def test_overlapping_futures_get_long_blocks_and_an_allowance_for_their_correlation():
    own = np.linspace(0.3, 1.2, 160) * np.random.default_rng(0).uniform(0.5, 1.5, 160)
    blocks = own.reshape(16, 10).mean(1)
    leads = (1 - blocks) / (1 + blocks)
    covariances = np.correlate(*[leads - leads.mean()] * 2, "full")[15:]
    inflation = (covariances[0] + covariances[1]) / (covariances[0] - covariances[1])
    p = student.sf(ttest_1samp(leads, 0).statistic / np.sqrt(inflation), 15)
    assert inflation > 2 and leads_of(own, np.ones(160))[1].better == pytest.approx(2 * p)


def test_leads_count_for_less_if_they_come_in_one_stretch():
    steady, stretch = np.tile(np.repeat([0.3, 1.1], 5), 8), np.repeat([0.3, 1.1], 40)
    assert leads_of(steady, np.ones(80))[1].better < 0.02 < leads_of(stretch, np.ones(80))[1].better


def test_leads_from_few_or_identical_errors():
    assert leads_of([0.1, 0.2, 0.1, 0.2], np.ones(4)) == [Lead(1, 1)] * 2
    assert leads_of(np.ones(20), np.ones(20)) == leads_of(np.zeros(20), np.zeros(20)) == [Lead(1, 1)] * 2
    assert leads_of(np.zeros(20), np.ones(20))[0].better == 0
    assert leads_of(np.full(20, 1e100), np.ones(20))[0].better == 1


def backtest_of(model, data):
    return make_backtests(
        [Fold(with_memory(model.model_), model.schema_.trials(data, None), np.arange(300) >= 240)], 10, 30
    )[0]


@pytest.mark.parametrize("overflow", [np.inf, np.nan])
def test_a_forecast_that_overflows_counts_against_its_model(model, cycle, overflow):
    backtest = backtest_of(model, {"x": cycle.observed})
    perfect, truth = cycle.observed[backtest.steps], scored_targets(backtest)
    perfect[:, ::4] = overflow
    own, naive = (
        scored(backtest, truth, one).losses
        for one in ({"x": Forecast(perfect)}, naive_forecasts(backtest, truth))
    )
    assert all(lead.ratio > 1000 for lead in compare(own, naive))


@pytest.mark.parametrize("nonlinear", [True, False])
def test_no_forecaster_in_a_backtest_reads_ahead(model, cycle, nonlinear):
    model = model if nonlinear else linear().fit({"x": cycle.observed})

    def forecasts(x):
        backtest = backtest_of(model, {"x": x})
        early = backtest._replace(origins=backtest.origins[backtest.origins < 260])
        return [
            one(early, scored_targets(early))["x"][:2]
            for one in (model_forecasts, naive_forecasts, ridge_forecasts)
        ]

    np.testing.assert_equal(
        forecasts(cycle.observed), forecasts(cycle.observed + (np.arange(300) >= 260)[:, None])
    )


@pytest.mark.parametrize("seed", range(3))
def test_white_noise_is_not_trusted_even_if_its_labels_can_be_read(seed):
    x = np.random.default_rng(seed).normal(size=(200, 2))
    model = quick({"x": "gaussian", "sign": "categorical"}, 15).fit({"x": x, "sign": x[:, 0] > 0})
    assert "yes" not in model.verdict_.loc[[USES[0], USES[-1]], "answer"].tolist()


def test_counts_of_filtered_noise_have_no_dynamics_to_analyse():
    rng = np.random.default_rng(0)
    rates = np.exp(1 + 0.3 * lfilter([1], [1, -0.95], rng.normal(size=(800, 1)), axis=0) @ [[1, -1, 0.5]])
    assert quick({"n": "poisson"}).fit({"n": rng.poisson(rates)}).verdict_.loc[USES[-1], "answer"] != "yes"


def stop_fits_of(n_steps, error, monkeypatch):
    original = search.Search.result

    def result(self):
        if len(self.data.trials) == n_steps and len(self.candidates) > 2:
            raise error
        return original(self)

    monkeypatch.setattr(search.Search, "result", result)


def test_half_a_fit_is_never_stored_by_a_sweep(cycle, tmp_path, monkeypatch):
    x = cycle.observed

    def run(seed):
        warnings.simplefilter("ignore")
        return {"score": quick().fit({"x": x}).score({"x": x})}

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        stop_fits_of(300, KeyboardInterrupt, patch)
        sweep(run, {"seed": [0, 1]}, tmp_path, verbose=False)
    stop_fits_of(300, FloatingPointError, monkeypatch)
    assert "broke down" in sweep(run, {"seed": [0]}, tmp_path, verbose=False)["error"][0]
    assert not list(tmp_path.iterdir())
    with pytest.warns(FitWarning, match="broke down"):
        assert "(broke down)" in quick().fit({"x": x}).summary()


def test_errors_too_small_to_matter_are_no_objection():
    verdict = linear().fit({"x": np.sin(np.arange(600) / 4)}).verdict_
    figure, baseline, answer = verdict.loc["forecasting", ["figure", "baseline", "answer"]]
    assert 100 * baseline < figure < 0.01 and answer != "no"
