"""Wild values cost almost nothing and are reported, and true spikes survive."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import fit, rmse
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from mmplrnn import MMPLRNN, FitWarning, systems
from mmplrnn._schema import training_data

X = {"x": "gaussian"}
STEPS = np.arange(600)


def left_out(values, family="gaussian", inputs=None):
    return np.flatnonzero(
        np.isnan(training_data({"x": family}, {"x": values}, inputs).trials.values["x"]).any(1)
    ).tolist()


def wave(rng):
    return np.sin(STEPS / 5) + 0.2 * rng.normal(size=600)


def linear():
    return MMPLRNN(X, 2, n_hidden=0, verbose=False)


@given(st.integers(0, 999), st.sampled_from([-999, 9999, 1e30, 60, -8.5]), st.sampled_from([1, 3, 15]))
def test_one_wild_number_is_found_however_often(seed, wild, count):
    rng = np.random.default_rng(seed)
    x, rows = wave(rng), np.sort(rng.choice(600, count, replace=False))
    x[rows] = wild
    assert left_out(x) == rows.tolist()


@given(st.integers(0, 999))
def test_glitches_of_any_size_are_found(seed):
    rng = np.random.default_rng(seed)
    x, rows = wave(rng), np.array([0, 31, 250, 257, 420, 599])
    x[rows] += rng.choice([-1, 1], 6) * 10 ** rng.uniform(1, 6, 6)
    assert left_out(x) == rows.tolist()


def test_saturated_stretches_dropouts_and_sentinels_in_any_family():
    rng = np.random.default_rng(0)
    stuck = (STEPS // 20 == 7) | (STEPS // 10 == 40)
    rows = STEPS[stuck].tolist()
    assert left_out(np.where(stuck, 10, wave(rng))) == left_out(np.where(stuck, 0, 70 + wave(rng))) == rows
    assert left_out(np.where(stuck, -999, rng.poisson(3, 600)), "poisson") == rows
    assert left_out(np.where(stuck, -999, wave(rng)), "student_t") == rows
    assert left_out(np.where(STEPS == 9, 1e9, np.exp(wave(rng))), "gamma") == [9]
    assert not left_out(np.r_[rng.uniform(0, 1200, 300), 999])


@given(st.integers(0, 999))
def test_true_spikes_and_bursts_survive(seed):
    rng = np.random.default_rng(seed)
    noise, events = rng.normal(size=600), np.isin(STEPS, rng.choice(600, 8, replace=False))
    assert not left_out(lfilter([30], [1, -0.5], events) + noise)
    assert not left_out(30 * events + noise)
    assert not left_out(wave(rng) + 20 * (STEPS % 50 == 3))
    assert not left_out(wave(rng) + 20 * events, inputs=events)
    assert not left_out(100 * (STEPS % 100 < 20) + noise)
    assert not left_out(systems.rossler(noise_variance=1e-4, seed=seed).observed)
    assert not left_out(rng.lognormal(0, 2, 600), "gamma") and not left_out(
        rng.poisson(0.01, (600, 5)), "poisson"
    )
    assert not left_out(rng.poisson(np.where(STEPS % 150 < 4, 40, 0.1)), "negative_binomial")


def test_an_outlier_is_named_by_the_users_own_row_and_changes_no_result(waves):
    frame = pd.DataFrame(waves[0], pd.date_range("2020", periods=330), list("abc"))[::-1]
    spoilt, gappy = frame.copy(), frame.copy()
    spoilt.iloc[150, 1], gappy.iloc[150, 1] = -999, np.nan
    with pytest.warns(
        FitWarning, match="'x' of trial 1 has -999.0 at step 150, column 'b'.*count as missing"
    ):
        model = fit(X, [frame, spoilt])
    assert "-999" in model.summary() and spoilt.iloc[150, 1] == -999
    with pytest.warns(UserWarning, match="-999.0 at step 150, column 'b', far outside"):
        assert np.array_equal(model.predict(spoilt)["x"], fit(X, [frame, gappy]).predict(gappy)["x"])


@pytest.mark.parametrize("wild", [-999, 40])
def test_a_wild_last_entry_spoils_no_forecast_live_or_not(waves, wild):
    x, true = waves
    model, past = linear().fit({"x": x}), x[:300].copy()
    past[-2:, 0] = wild
    live = model.online()
    with pytest.warns(UserWarning, match="count as missing"):
        for row in past:
            live.update({"x": row})
        assert rmse(model.forecast({"x": past}, 30)["x"], true[300:]) < 0.1
    assert rmse(live.forecast(30)["x"], true[300:]) < 0.1


def test_a_signal_that_really_moves_far_is_believed():
    x = lfilter([1], [1, -0.95], np.random.default_rng(0).normal(size=600))
    model, moved = linear().fit({"x": x}), x[:20] + 100 * (STEPS[:20] >= 10)
    live = model.online()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for value in moved:
            live.update({"x": value})
        assert model.predict({"x": moved})["x"][-1] > 80 and live.predict()["x"] > 80


@pytest.mark.parametrize("wild", [-999, 1e6])
def test_a_wild_input_is_held_over(heated, wild):
    x, true, inputs = heated
    spoilt = inputs.copy()
    spoilt[100, 0] = wild
    with pytest.warns(FitWarning, match="`inputs` of trial 0 has .* at step 100"):
        model = linear().fit({"x": x}, spoilt)
    assert rmse(model.simulate(330, inputs=inputs)["x"][30:], true[30:]) < 0.15


@given(st.integers(0, 999), st.sampled_from([1, 2, None]))
def test_smooth_clipping_is_reported_and_stays(seed, decimals):
    x = wave(np.random.default_rng(seed))
    x = x if decimals is None else x.round(decimals)
    assert not training_data(X, {"x": x}).trials.notes
    if decimals != 1:
        trials = training_data(X, {"x": np.maximum(x, -0.8)}).trials
        assert np.isfinite(trials.values["x"]).all()
        assert "has -0.8 at" in trials.notes[0] and "saturated" in trials.notes[0]
