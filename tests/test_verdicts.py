"""The report's verdict, its evidence, and stopping it."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import SHORT_EM
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter
from scipy.stats import t as student
from scipy.stats import ttest_1samp
from sklearn.metrics import f1_score

from mmplrnn import MMPLRNN, FitWarning, systems
from mmplrnn._assessment import assess
from mmplrnn._backtest import (
    Lead,
    compare,
    make_exam,
    model_forecasts,
    naive_forecasts,
    ridge_forecasts,
    squared_errors,
)
from mmplrnn._fitting import search
from mmplrnn._verdict import verdict
from mmplrnn.report import write_report
from mmplrnn.sweeps import sweep

X = {"x": "gaussian"}
SOUND = {"diverged": False, "problem": None, "mismatch": 0.4, "data_motion": 1.0, "strays": []}
CLEAR, LUCKY = Lead(0.5, 1e-4, 1), Lead(0.5, 0.03, 1)
NONLINEAR = "is evidence of nonlinear"


def quick(families=X, n_latent=4, method=SHORT_EM):
    return MMPLRNN(families, n_latent, method, verbose=False)


def report(model, data, folder, inputs=None):
    page = write_report(model, data, folder, inputs).read_text(encoding="utf-8")
    return re.findall("<b>(.*?)</b>", page)[0], page


@pytest.mark.parametrize(
    ("found", "leads", "pattern"),
    [
        ({}, {}, f"^You can trust.*{NONLINEAR}"),
        ({"diverged": True, "problem": "It diverges."}, {}, "^Do not trust this fit. It diverges"),
        ({}, {"naive": LUCKY}, "^Do not trust.*naive"),
        ({}, {"naive": Lead(0.99, 1e-9, 1)}, "^Do not trust.*naive"),
        ({}, {"linear": Lead(1.2, 1, 0.01)}, "^Do not trust.*ridge regression.*1.20"),
        ({}, {"linear model": Lead(1.6, 1, 0.5)}, "^Do not trust.*a linear model"),
        ({}, {"linear": Lead(1.2, 1, 0.2)}, "^You can trust.*as well or better.*no evidence"),
        ({}, {"linear": Lead(1.05, 1, 0.001)}, "^You can trust.*as well or better.*no evidence"),
        ({}, {"linear model": Lead(0.5, 0.01, 1)}, "^You can trust.*may be chance.*no evidence"),
        ({}, {"linear": Lead(0.97, 1e-9, 1)}, "no evidence"),
        ({"problem": "It collapses."}, {}, "^Trust.*short forecasts only. It collapses"),
        ({"mismatch": 3}, {}, "^Trust.*only.*does not cover"),
        ({"mismatch": 3, "data_motion": 0.1}, {}, "^You can trust"),
        ({"strays": ["It has -999."]}, {}, "It has -999.$"),
    ],
)
def test_each_piece_of_evidence_changes_the_verdict(found, leads, pattern):
    leads = dict.fromkeys(["naive", "linear", "linear model"], CLEAR) | leads
    assert re.search(pattern, verdict(SOUND | found, False, {key: [one, one] for key, one in leads.items()}))


def test_verdicts_on_too_little_and_on_linear_models():
    assert "untested" in verdict(SOUND, False, {})
    leads = {"naive": [CLEAR], "linear": [CLEAR]}
    assert "It is linear" in verdict(SOUND, True, leads) and NONLINEAR not in verdict(SOUND, False, leads)


def test_a_lead_one_step_ahead_is_enough():
    assert "It is linear" in verdict(SOUND, True, {"naive": [CLEAR, Lead(1, 1, 1)]})


def test_equal_forecasters_seldom_differ_beyond_chance():
    rng = np.random.default_rng(0)

    def errors(scale=1):
        shocks = sliding_window_view(rng.normal(size=209), 10).T  # each origin meets the next ten
        return {"x": np.ma.array(scale * lfilter([1], [1, -0.8], shocks, axis=0) ** 2)}

    assert (
        np.mean([min(one.better for one in compare(errors(), errors())) < 0.02 for _ in range(1500)]) < 0.035
    )
    assert compare(errors(0.3), errors())[1].better < 0.02 and compare(errors(3), errors())[1].worse < 0.02


def leads_of(own, rival):
    return compare(*({"x": np.ma.array(np.tile(errors, (2, 1)))} for errors in (own, rival)))


def test_leads_are_a_t_test_on_blocks_doubled_for_the_two_tries():
    own, rival = np.random.default_rng(0).exponential([[0.5], [1]], (2, 80))
    m, r = (errors.reshape(40, 2).mean(1) for errors in (own, rival))
    p = ttest_1samp((r - m) / (r + m), 0, alternative="greater").pvalue
    assert leads_of(own, rival)[0] == pytest.approx((own.mean() / rival.mean(), 2 * p, 1))
    assert leads_of(rival, own)[0][1:] == pytest.approx((1, 2 * p))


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
    assert leads_of([0.1, 0.2, 0.1, 0.2], np.ones(4)) == [Lead(1, 1, 1)] * 2
    assert leads_of(np.ones(20), np.ones(20)) == leads_of(np.zeros(20), np.zeros(20)) == [Lead(1, 1, 1)] * 2
    assert leads_of(np.zeros(20), np.ones(20))[0][1:] == (0, 1)
    assert leads_of(np.full(20, 1e100), np.ones(20))[0][1:] == (1, 0)


@pytest.mark.parametrize("overflow", [np.inf, np.nan])
def test_a_forecast_that_overflows_counts_against_its_model(model, cycle, overflow):
    exam = make_exam(model._trials({"x": cycle.observed}, None), 240)
    perfect = cycle.observed[exam.steps]
    perfect[:, ::4] = overflow
    own, naive = (
        squared_errors(model, exam, one) for one in ({"x": perfect}, naive_forecasts(model, exam, ["x"]))
    )
    assert all(lead.ratio > 1000 for lead in compare(own, naive))


def test_no_forecaster_in_a_backtest_reads_ahead(model, cycle, side):
    def forecasts(x):
        exam = make_exam(model._trials({"x": x, "side": side}, None), 240)
        early = exam._replace(origins=exam.origins[exam.origins < 260])
        rivals = [forecaster(model, early, ["x"]) for forecaster in (naive_forecasts, ridge_forecasts)]
        return [model_forecasts(model, early, ["x"])[0], *rivals]

    np.testing.assert_equal(
        forecasts(cycle.observed), forecasts(cycle.observed + (np.arange(300) >= 260)[:, None])
    )


@pytest.mark.parametrize("seed", range(3))
def test_white_noise_is_not_trusted_even_if_its_labels_can_be_read(seed, tmp_path):
    x = np.random.default_rng(seed).normal(size=(200, 2))
    model = quick({"x": "gaussian", "sign": "categorical"})
    assert report(model, {"x": x, "sign": x[:, 0] > 0}, tmp_path)[0].startswith("Do not trust")


def test_counts_of_filtered_noise_are_not_called_nonlinear(tmp_path):
    rng = np.random.default_rng(0)
    rates = np.exp(1 + 0.3 * lfilter([1], [1, -0.95], rng.normal(size=(800, 1)), axis=0) @ [[1, -1, 0.5]])
    words, page = report(quick({"n": "poisson"}), {"n": rng.poisson(rates)}, tmp_path)
    assert "no evidence of nonlinear" in words and "<th>linear model</th>" in page


def test_a_good_lorenz_fit_is_trusted_and_a_poor_one_loses_to_a_linear_baseline(waves, tmp_path):
    words = report(MMPLRNN(X, 15, verbose=False), {"x": systems.lorenz(seed=500).observed}, tmp_path)[0]
    assert words.startswith("You can trust") and NONLINEAR in words
    assert re.match("Do not trust.*linear baseline", report(quick(n_latent=1), {"x": waves[0]}, tmp_path)[0])


def test_ordinal_channels_are_scored_as_their_rivals_are(cycle):
    easy, dull = np.digitize(cycle.clean[:, 0], [-0.7, 0.7]), np.full(300, 2)
    dull[:3] = 0, 1, 0
    commonest = [np.bincount(easy[:240]).argmax(), 2]
    naive = f1_score(np.r_[easy[240:], dull[240:]], np.repeat(commonest, 60), average="weighted")
    rows = [
        assess(quick({"x": "gaussian", "r": "ordinal"}), {"x": cycle.observed, "r": np.c_[order]}, None, [4])
        .scores.query("measure.str.startswith('F1')")[["model", "naive", "linear"]]
        .to_numpy()[0]
        for order in ((easy, dull), (dull, easy))
    ]
    assert np.allclose(*rows, atol=0.02) and rows[0][1] == pytest.approx(naive) and min(rows[0][[0, 2]]) > 0.9


@pytest.mark.parametrize("every", [2, 7])
def test_a_slow_modality_is_scored_at_its_own_steps(cycle, every, tmp_path):
    days = pd.date_range("2020", periods=300).delete([50, 51])
    fast = pd.Series(np.delete(cycle.observed[:, 0], [50, 51]), days)
    slow = pd.Series(np.delete(cycle.observed[:, 1], [50, 51]), days)[::every]
    page = report(quick(dict.fromkeys(["fast", "slow"], "gaussian")), {"fast": fast, "slow": slow}, tmp_path)[
        1
    ]
    assert "<td>slow</td>" in page.partition("Held-out scores")[2]
    assert pd.read_csv(tmp_path / "predictions.csv")["step"].tolist() == [*range(50), *range(52, 300)]


def test_a_modality_that_never_changes_spoils_no_report(cycle, tmp_path):
    data = {"x": cycle.observed, "silent": np.zeros(300), "stage": np.where(np.arange(300) < 280, "a", "b")}
    model = MMPLRNN(X | {"silent": "poisson", "stage": "categorical"}, "auto", n_hidden=0, verbose=False)
    words, page = report(model, data, tmp_path)
    assert words.startswith("Trust") and "forecast error of silent" not in page


def test_labels_alone_are_tested_by_forecasts(side, tmp_path):
    words, page = report(quick({"side": "categorical"}), {"side": side}, tmp_path)
    assert "untested" not in words and "forecast error 10 ahead" in page


def test_driven_dynamics_are_analysed_at_the_mean_input(heated, tmp_path, monkeypatch):
    from mmplrnn import analysis

    found, original = [], analysis.fixed_points
    monkeypatch.setattr(analysis, "fixed_points", lambda *given: found.append(original(*given)) or found[-1])
    x, _, inputs = heated
    model = MMPLRNN(X, 1, n_hidden=0, verbose=False)
    words, page = report(model, {"x": x}, tmp_path, pd.DataFrame(inputs + [293, 0], columns=["heat", "fan"]))
    assert "constant at their mean (heat = 29" in page and words.startswith("Trust")
    assert model.decode(found[0][0].points)["x"][0] == pytest.approx(x.mean(), abs=0.2)


def test_a_stray_reaches_the_verdict(waves, tmp_path):
    with pytest.warns(FitWarning, match="step 330"):
        assert "-999" in report(quick(), {"x": np.r_[waves[0][:, 0], -999]}, tmp_path)[0]


def stop_fits_of(n_steps, error, monkeypatch):
    original = search.Search.choose

    def choose(self, candidates, done):
        if len(self.view) == n_steps and len(candidates) > 2:  # the first choice is between two
            raise error
        return original(self, candidates, done)

    monkeypatch.setattr(search.Search, "choose", choose)


@pytest.mark.parametrize("action", ["ignore", "error"])
@pytest.mark.parametrize("n_steps", [240, 300])
def test_ctrl_c_stops_a_report_and_leaves_the_old_one(cycle, n_steps, action, tmp_path, monkeypatch):
    (tmp_path / "model.npz").write_text("old")
    stop_fits_of(n_steps, KeyboardInterrupt, monkeypatch)
    with warnings.catch_warnings(), pytest.raises(KeyboardInterrupt):
        warnings.simplefilter(action, FitWarning)
        write_report(quick(), {"x": cycle.observed}, tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"model.npz": "old"}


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
