"""The report: what its page says, and stopping it."""

import re
import warnings
from html import unescape

import numpy as np
import pandas as pd
import pytest
from conftest import SHORT_EM
from sklearn.metrics import f1_score

from mmplrnn import MMPLRNN, FitWarning, load, systems
from mmplrnn._report.evidence import score_table
from mmplrnn._training import search
from mmplrnn.report import write_report

X = {"x": "gaussian"}
USES = ["forecasting", "intervals", "filling gaps", "simulating", "analysing the dynamics"]


def quick(families=X, n_latent=4, method=SHORT_EM):
    return MMPLRNN(families, n_latent, method, verbose=False)


def linear(n_latent=2):
    return MMPLRNN(X, n_latent, n_hidden=0, verbose=False)


def report(model, data, folder, inputs=None):
    page = write_report(model, data, folder, inputs).read_text(encoding="utf-8")
    page = " ".join(unescape(page).split())
    return re.findall("<b>(.*?)</b>", page)[0], page


def test_summary_warnings_report_and_file_show_one_record(waves, tmp_path):
    data = {"x": waves[0]}
    with pytest.warns(FitWarning) as caught:
        fitted = linear(1).fit(data)
    words, page = report(model := linear(1), data, tmp_path)
    for other in (model, load(tmp_path / "model.npz")):
        pd.testing.assert_frame_equal(other.verdict_, fitted.verdict_)
    warned = [str(one.message) for one in caught]
    assert fitted.verdict_.loc["forecasting", "answer"] == "no" and "Do not use it for: forecasting" in words
    for use, (answer, _, _, evidence) in fitted.verdict_.iterrows():
        assert f"{use}: {answer}. {evidence}" in fitted.summary()
        assert re.search(rf"<td>{use}</td>\s*<td>{answer}</td>\s*<td>{re.escape(evidence)}</td>", page)
        assert (f"Do not use this fit for {use}. {evidence}" in warned) == (
            answer == "no" and use != USES[-1]
        )


def test_a_good_lorenz_fit_serves_every_use_and_its_report_holds_data_out(tmp_path):
    words, page = report(MMPLRNN(X, 15, verbose=False), {"x": systems.lorenz(seed=500).observed}, tmp_path)
    assert words == f"Use this fit for: {', '.join(USES)}." and "forecasts of held-out data" in page


@pytest.mark.filterwarnings("ignore:Only one sample")  # a label that occurs once
def test_ordinal_channels_are_scored_as_their_baselines_are(cycle):
    easy, dull = np.digitize(cycle.clean[:, 0], [-0.7, 0.7]), np.full(300, 2)
    dull[:3] = 0, 1, 0
    commonest = [np.bincount(easy[:240]).argmax(), 2]
    naive = f1_score(np.r_[easy[240:], dull[240:]], np.repeat(commonest, 60), average="weighted")
    model = quick({"x": "gaussian", "r": "ordinal"})
    rows = [
        score_table(model.fit({"x": cycle.observed, "r": np.c_[order]}, hold_out=True).result_.backtest)
        .query("measure.str.startswith('F1')")[["model", "naive", "linear"]]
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
    assert "<td>slow</td>" in page.partition("Scores of each modality")[2]
    assert pd.read_csv(tmp_path / "predictions.csv")["step"].tolist() == [*range(50), *range(52, 300)]


def test_a_modality_that_never_changes_spoils_no_report(cycle, tmp_path):
    data = {"x": cycle.observed, "silent": np.zeros(300), "stage": np.where(np.arange(300) < 280, "a", "b")}
    model = MMPLRNN(X | {"silent": "poisson", "stage": "categorical"}, 2, n_hidden=0, verbose=False)
    words, page = report(model, data, tmp_path)
    assert "filling gaps" in words and "forecast error of silent" not in page


def test_labels_alone_are_tested_by_forecasts(side, tmp_path):
    _, page = report(model := quick({"side": "categorical"}), {"side": side}, tmp_path)
    assert model.verdict_.loc["forecasting", "figure"] > 0 and "forecast error 1 ahead" in page


def test_the_report_says_at_which_inputs_it_analyses(heated, tmp_path):
    x, _, inputs = heated
    words, page = report(
        linear(1), {"x": x}, tmp_path, pd.DataFrame(inputs + [293, 0], columns=["heat", "fan"])
    )
    assert "constant at typical values (heat = 29" in page and "filling gaps" in words.partition(".")[0]


def test_an_outlier_is_reported_beside_the_verdict(waves, tmp_path):
    with pytest.warns(FitWarning, match="step 330"):
        page = report(quick(), {"x": np.r_[waves[0][:, 0], -999]}, tmp_path)[1]
    assert "-999" in page.partition("What was read")[0]


def stop_fits_of(n_steps, error, monkeypatch):
    original = search.Search.result

    def result(self):
        if len(self.data.trials) == n_steps and len(self.candidates) > 2:
            raise error
        return original(self)

    monkeypatch.setattr(search.Search, "result", result)


@pytest.fixture(scope="module")
def earlier(cycle, tmp_path_factory):
    return write_report(linear(), {"x": cycle.observed[:80]}, tmp_path_factory.mktemp("earlier")).parent


@pytest.mark.parametrize("action", ["ignore", "error"])
@pytest.mark.parametrize("n_steps", [240, 300])
def test_ctrl_c_stops_a_report_and_leaves_the_old_one(cycle, earlier, n_steps, action, monkeypatch):
    old = {path.name: path.read_bytes() for path in earlier.iterdir()}
    stop_fits_of(n_steps, KeyboardInterrupt, monkeypatch)
    with warnings.catch_warnings(), pytest.raises(KeyboardInterrupt):
        warnings.simplefilter(action, FitWarning)
        write_report(quick(), {"x": cycle.observed}, earlier)
    assert {path.name: path.read_bytes() for path in earlier.iterdir()} == old


def test_the_users_words_stay_text(cycle, side, tmp_path):
    name, title = '"><img src=x>{{ 1 + 1 }}', "<script>alert(1)</script>"
    data = {name: cycle.observed[:100, 0], "$side$": np.char.add("<i>", side[:100])}
    model = MMPLRNN({name: "gaussian", "$side$": "categorical"}, 2, n_hidden=0, verbose=False)
    inputs = pd.DataFrame({"<u>": np.arange(100) % 2})
    page = write_report(model, data, tmp_path, inputs, title=title).read_text(encoding="utf-8")
    assert not re.search("<script|<i>|<u>|<img src", page)
    for words in (
        f"<h1>{title}</h1>",
        f"<h3>{name}</h3>",
        "<td><i>left, <i>right</td>",
        "The inputs are <u>.",
    ):
        assert words in unescape(page)


@pytest.mark.parametrize(
    ("n_latent", "n_steps", "message"),
    [(["auto", 2], 300, "not in a list"), ([2, 0], 300, "n_latent"), (2, 59, "59 steps are too few")],
)
def test_a_report_refuses_before_it_fits(cycle, tmp_path, n_latent, n_steps, message):
    with pytest.raises(ValueError, match=message):
        write_report(model := linear(), {"x": cycle.observed[:n_steps]}, tmp_path, n_latent=n_latent)
    assert not hasattr(model, "result_") and not list(tmp_path.iterdir())
