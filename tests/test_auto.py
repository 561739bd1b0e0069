"""n_latent="auto" and n_hidden, as a user meets them."""

import shutil
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SHORT_EM, shorten_selection
from scipy.signal import lfilter
from sklearn.base import clone

from mmplrnn import MMPLRNN, PLRNN, FitWarning, ShallowPLRNN, analysis, datasets, load, metrics, plots
from mmplrnn._training import auto
from mmplrnn._training.wide import LONG, MANY_HIDDEN, N_AVERAGED, Wide
from mmplrnn.report import write_report
from mmplrnn.settings import EM, Auto, whole_fits

BRIEF = Auto(n_updates=2000, n_restarts=3, n_variants=4)


def fit(families, data, inputs=None, n_latent="auto", **options):
    return MMPLRNN(families, n_latent, BRIEF, **{"verbose": False} | options).fit(data, inputs)


def filtered_noise(n_steps, seed=0):
    return lfilter([1], [1, -1.6, 0.8], np.random.default_rng(seed).normal(size=n_steps + 50))[50:]


@pytest.fixture(scope="module")
def data(cycle, side):
    return {"x": cycle.observed, "side": side}


@pytest.fixture(scope="module")
def chosen(data):
    whole = replace(BRIEF, selection="whole")  # or a polynomial may end the selection early
    with pytest.MonkeyPatch.context() as patch:
        shorten_selection(patch)
        return MMPLRNN({"x": "gaussian", "side": "categorical"}, "auto", whole, verbose=False).fit(data)


def test_a_cycle_gets_hidden_units_and_its_period(chosen, cycle):
    assert isinstance(chosen.dynamics_, ShallowPLRNN) and chosen.candidates_["chosen"].sum() == 1
    assert set(chosen.candidates_["kind"]) >= {"linear", "small", "wide"}
    assert "held-out fifth(s) of the data, beside a linear model" in chosen.summary()
    runs = cycle.reference[:20_000], chosen.simulate(20_000)["x"]
    true, found = (np.sum(np.diff(np.sign(run[:, 0])) > 0) for run in runs)
    assert found == pytest.approx(true, rel=0.05)  # four noisy cycles were seen


def test_every_call_works_on_the_chosen_model(chosen, data, tmp_path):
    size = chosen.dynamics_.n_latent
    assert chosen.states_.shape == (300, size) and chosen.infer(data).cov.shape == (300, size, size)
    assert np.mean(chosen.predict({"x": data["x"]})["side"] == data["side"]) > 0.9
    assert np.allclose(chosen.predict_proba(data)["side"].sum(1), 1)
    assert metrics.forecast_mse(chosen, data, "x", 250, 10, stride=10).max() < 0.1
    assert metrics.n_step_mse(chosen, data, "x").max() < 0.1
    assert chosen.sample_forecast(data, 5, n_samples=7)["x"].shape == (7, 5, 2)
    assert chosen.score({"x": data["x"]}) > chosen.score({"x": data["x"][::-1]}) + 0.5
    assert -0.05 < analysis.largest_lyapunov(chosen) < 0.01  # a cycle can lock onto a whole number of steps
    assert any(not one.stable for one in analysis.fixed_points(chosen, chosen.states_))
    assert all(
        ax.lines
        for ax in (
            plots.posterior(chosen, data, "x"),
            plots.forecast(chosen, data, "x", 20),
            plots.history(chosen),
        )
    )

    chosen.save(tmp_path / "auto.npz")
    again = load(tmp_path / "auto.npz")
    assert np.array_equal(again.forecast(data, 9)["x"], chosen.forecast(data, 9)["x"])
    assert again.summary() == chosen.summary() and again.get_params() == chosen.get_params()


def test_its_runs_are_bounded_from_any_start(chosen):
    for start in 1e9 * np.random.default_rng(0).normal(size=(5, chosen.dynamics_.n_latent)):
        assert np.abs(chosen.dynamics_.simulate(3000, start, noise=True, random_state=0)[1:]).max() < 1e3


def test_filtered_noise_gets_a_faithful_linear_model_and_no_warning():
    x = filtered_noise(3000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = fit({"x": "gaussian"}, {"x": x[:1000]})
    assert model.dynamics_.n_hidden == 0 and "candidates: a linear model" in model.summary()
    run = model.simulate(3000, noise=True)["x"]
    assert 0.8 < run.std() / x.std() < 1.25 and metrics.spectral_distance(x, run, 0.01) < 0.1
    assert metrics.forecast_mse(model, {"x": x}, "x", 1000, 1, stride=10)[0] < 1.3  # the truth scores 1


def test_a_growing_season_gets_a_model_that_can_follow_it():
    steps = np.arange(130)
    season = 1 + 0.5 * np.sin(np.pi * steps / 2 + 1) + np.random.default_rng(0).normal(0, 0.04, 130)
    x = np.exp(steps / 65) * season
    model = fit({"x": "gaussian"}, {"x": x[:90]})
    assert model.dynamics_.n_hidden == 0
    assert model.forecast({"x": x[:126]}, 4)["x"].mean() == pytest.approx(x[126:].mean(), rel=0.2)


@pytest.mark.parametrize("n_latent, n_hidden", [(3, 0), (2, 5), (5, 40), ("auto", 0)])
def test_given_sizes_are_kept_exactly(cycle, n_latent, n_hidden):
    dynamics = fit({"x": "gaussian"}, {"x": cycle.observed}, n_latent=n_latent, n_hidden=n_hidden).dynamics_
    assert dynamics.n_hidden == n_hidden and n_latent in ("auto", dynamics.n_latent)


def test_every_family_with_trials_gaps_and_inputs(short_selection):
    rng = np.random.default_rng(0)
    trials, inputs, levels = [], [], []
    for length in (90, 140, 7, 110):
        push = np.repeat(rng.normal(size=30), 8)[:length]
        level = lfilter([0.3], [1, -0.8], push)
        trial = {
            "gaussian": np.c_[level + rng.normal(0, 0.1, length), np.ones(length)],
            "gamma": rng.gamma(5, np.exp(level) / 5),
            "categorical": np.where(level > 0, "up", "down"),
            "ordinal": np.digitize(level + rng.normal(0, 0.3, length), [-0.5, 0.5]),
            "bernoulli": level + rng.normal(0, 0.5, length) > 0,
            "poisson": rng.poisson(np.exp(level)),
            "negative_binomial": rng.negative_binomial(3, 3 / (3 + np.exp(level))),
            "zip": rng.poisson(np.exp(level)) * (rng.random(length) > 0.3),
        }
        trial["gaussian"][20:35] = np.nan
        trials.append(trial)
        inputs.append(np.c_[1e4 + 50 * push, np.ones(length)])
        levels.append(level)
    del trials[1]["gamma"]
    for options in ({}, {"n_latent": 2, "n_hidden": 40}):
        model = fit({name: name for name in trials[0]}, trials, inputs, **options)
        past = {name: values[:50] for name, values in trials[3].items()}
        future = model.forecast(past, 60, inputs[3][:50], inputs[3][50:])
        assert np.mean((future["gaussian"][:, 0] - levels[3][50:]) ** 2) < 0.1 * levels[3].var()


def test_labels_alone(side, short_selection):
    model = fit({"side": "categorical"}, {"side": side})
    assert np.mean(model.forecast({"side": side[:200]}, 40)["side"] == side[200:240]) > 0.75


@pytest.mark.parametrize("n_steps, n_channels", [(30, 1), (45, 60)])
def test_a_very_short_recording(n_steps, n_channels):
    x = np.column_stack([filtered_noise(n_steps, seed) for seed in range(n_channels)])
    forecast = fit({"x": "gaussian"}, {"x": x}).forecast({"x": x}, 50)["x"]
    assert np.abs(forecast).max() < 3 * np.abs(x).max()


def test_n_jobs_changes_nothing_and_the_bar_is_shown(cycle, capsys, short_selection):
    first = fit({"x": "gaussian"}, data := {"x": cycle.observed})
    again = clone(first).set_params(n_jobs=2, verbose=True).fit(data)
    assert first.dynamics_.n_hidden and np.array_equal(again.dynamics_.W1, first.dynamics_.W1)
    assert again.verdict_.equals(first.verdict_) and "100%" in capsys.readouterr().err


def test_effort_decides_how_many_trainers_meet_noise():
    def tried(selection):
        model = MMPLRNN({"x": "gaussian"}, method=replace(BRIEF, selection=selection), verbose=False)
        assert not model.fit({"x": filtered_noise(1500)}).dynamics_.n_hidden
        return model.candidates_["kind"].isin(["small", "wide"]).sum()

    assert tried("short") == 0 and 3 <= tried("staged") < tried("whole")


def test_an_interrupt_of_the_verdict_keeps_the_whole_fit(monkeypatch, tmp_path):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    data = {"x": filtered_noise(300)}
    whole = fit({"x": "gaussian"}, data, n_hidden=0)
    monkeypatch.setattr("mmplrnn._verdict.compare_runs", interrupt)
    with pytest.warns(FitWarning, match="interrupted"):
        model = fit({"x": "gaussian"}, data, n_hidden=0)
    assert model.verdict_.empty and "interrupted" in model.summary()
    model.save(tmp_path / "model.npz")
    assert np.array_equal(load(tmp_path / "model.npz").predict(data)["x"], whole.predict(data)["x"])
    with whole_fits(), pytest.raises(KeyboardInterrupt):
        fit({"x": "gaussian"}, data, n_hidden=0)


def test_an_interrupt_keeps_the_leader(cycle, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(auto.Small, "fit", interrupt)
    with pytest.warns(FitWarning, match="interrupted"):
        model = fit({"x": "gaussian"}, {"x": cycle.observed})
    assert len(model.states_) == 300 and "Gauss–Newton" not in set(model.candidates_["trainer"])


@pytest.mark.parametrize(
    "options, n_steps, message",
    [
        ({"n_latent": "Auto"}, 100, "whole number or 'auto'"),
        ({"n_hidden": -1}, 100, "n_hidden must be"),
        ({"n_hidden": 0, "method": "em"}, 100, "EM settings fit the paper's form"),
        ({"n_hidden": 8, "method": EM(n_restarts=3)}, 100, "has no n_hidden"),
        ({"n_latent": 5, "method": Auto()}, 100, "Give n_latent='auto'"),
        ({"n_latent": "auto"}, 12, "needs 30 steps"),
    ],
)
def test_wrong_requests_are_refused(options, n_steps, message):
    with pytest.raises(ValueError, match=message):
        MMPLRNN({"x": "gaussian"}, **options).fit({"x": filtered_noise(n_steps)})


def test_the_papers_form_warns_when_a_linear_model_wins(chosen):
    tones = np.sin(np.arange(600)[:, None] * [0.3, 0.83, 1.9]).sum(1) + 0.01 * filtered_noise(600)
    with pytest.warns(FitWarning, match="Do not use this fit for forecasting.*ridge regression"):
        cramped = MMPLRNN({"x": "gaussian"}, 2, SHORT_EM, verbose=False).fit({"x": tones})
    assert "forecasting: no" in cramped.summary() and "forecasting: no" not in chosen.summary()


def test_a_wild_forecast_warns_under_any_method():
    for name in ("v1-em", "v2-auto"):
        model = load(ROOT / f"tests/fixtures/{name}.npz")
        x = {"x": np.load(ROOT / f"tests/fixtures/{name}-expected.npz")["x"]}
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            model.forecast(x, 50)
        size = model.dynamics_.n_latent
        model.dynamics_ = PLRNN(np.full(size, 1.1), np.zeros((size, size)), np.ones(size), Sigma=0.01)
        for call in (model.forecast, model.sample_forecast):
            with pytest.warns(RuntimeWarning, match="forecast of 'x' leaves the data's range by far: column"):
                call(x, 50)
        with pytest.warns(RuntimeWarning, match="run of 'x' leaves"):
            model.simulate(80)


def test_format_version_2_still_opens():
    model, expected = (
        load(ROOT / "tests/fixtures/v2-auto.npz"),
        np.load(ROOT / "tests/fixtures/v2-auto-expected.npz"),
    )
    assert np.allclose(model.predict({"x": expected["x"]})["x"], expected["predicted"], atol=1e-3)
    assert np.allclose(model.simulate(10)["x"], expected["run"])
    assert model.n_latent == "auto" and "beside a linear model" in model.summary()
    assert "saved without a verdict" in model.summary() and model.verdict_.empty


def test_the_report_takes_auto(tmp_path, short_selection):
    model, x = MMPLRNN({"x": "gaussian"}, method=BRIEF, verbose=False), {"x": filtered_noise(300)}
    page = write_report(model, x, tmp_path, n_latent="auto").read_text()
    assert "candidates: a linear model" in page
    states = pd.read_csv(tmp_path / "states.csv").filter(regex=r"^(z|sd)\d")
    assert states.shape == (300, 2 * model.dynamics_.n_latent)
    with pytest.raises(ValueError, match="give it alone"):
        write_report(model, x, tmp_path, n_latent=[5, "auto"])


@pytest.mark.parametrize(
    "name, train, test",
    [
        ("ecg", (100_000, 5), [100_000]),
        ("eeg", (9640, 64), []),
        ("laser", (1000, 1), [9093]),
        ("tanks", (1024, 1), [1024]),
        ("silverbox", (65_062, 1), [21_688, 40_475]),
        ("walking", (300, 50), [300] * 4),
        ("blowflies", (200, 1), [161]),
        ("track", (6500, 31), [2200]),
    ],
)
def test_the_public_recordings_load(authors, name, train, test):
    recording = datasets.load_recording(name)
    first = next(iter(recording.families))
    assert recording.train[0][first].shape == train and [len(one[first]) for one in recording.test] == test
    assert all(np.isfinite(values).all() for trial in recording.train for values in trial.values())
    assert [len(one) for one in recording.test_inputs or ()] == (
        test if name in ("tanks", "silverbox") else []
    )


def test_a_wrong_or_damaged_recording_is_refused(tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'laser'"):
        datasets.load_recording("lazer")
    shutil.copy(datasets.example_file(), tmp_path / "blowflies.csv")
    with pytest.raises(ValueError, match="damaged.*Download https"):
        datasets.load_recording("blowflies", tmp_path)


def test_a_long_driven_recording_gets_an_average_of_wide_fields(monkeypatch):
    monkeypatch.setattr(auto, "_nonlinear_trainers", lambda *_: [Wide(3, n_updates=6000)])
    push = np.random.default_rng(0).normal(size=(LONG + 1000, 1))
    state = np.zeros((len(push), 2))
    for t in range(1, len(push)):
        position, velocity = state[t - 1]
        velocity += 0.3 * (push[t, 0] - velocity - position - position**3)
        state[t] = position + 0.3 * velocity, velocity
    model = fit({"x": "gaussian"}, {"x": state[:LONG]}, push[:LONG])
    assert model.dynamics_.n_hidden >= N_AVERAGED * MANY_HIDDEN

    run = model.simulate(1000, inputs=push[LONG:])["x"]
    assert np.std((run - state[LONG:])[100:]) < 0.05 * state.std()


def test_a_linear_fit_outlasts_an_svd_that_does_not_converge(monkeypatch):
    def failing(*args, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    x = {"x": filtered_noise(200)}
    usual = fit({"x": "gaussian"}, x, n_latent=2, n_hidden=0).forecast(x, 5)["x"]
    monkeypatch.setattr(np.linalg, "svd", failing)
    rescued = fit({"x": "gaussian"}, x, n_latent=2, n_hidden=0).forecast(x, 5)["x"]
    assert np.allclose(rescued, usual, atol=0.01)


def test_a_breakdown_while_a_final_is_set_up_does_not_end_the_fit(monkeypatch, cycle):
    calls = []

    def break_down(*_):
        calls.append(True)
        raise np.linalg.LinAlgError("The precision of the states is not positive definite.")

    monkeypatch.setattr(auto, "_nonlinear_trainers", lambda *_: [auto.Small(2, n_restarts=3)])
    monkeypatch.setattr(auto, "SCARCE", 0)
    monkeypatch.setattr(auto.Rounds, "test_nested", lambda rounds, beside: rounds.test(beside))
    monkeypatch.setattr(auto.Small, "final_tasks", break_down)
    finals = []
    finished = auto.finished
    monkeypatch.setattr(
        auto, "finished", lambda *args, **options: finals.extend(args[0][:1]) or finished(*args, **options)
    )
    model = MMPLRNN({"x": "gaussian"}, "auto", replace(BRIEF, selection="whole"), verbose=False)
    model.fit({"x": cycle.observed})
    assert calls and "broke down" not in model.summary()
    assert not any(one.model.dynamics.n_hidden and len(one.trials) == 300 for one in finals)
