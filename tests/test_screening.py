"""Idle channels, held parameters, sampled futures, and what the summary says."""

import copy
import warnings
from dataclasses import replace

import numpy as np
import pytest
from conftest import QUICK, fit, rmse
from scipy.signal import lfilter

from mmplrnn import MMPLRNN, PLRNN, load, systems
from mmplrnn.decoders import Gaussian
from mmplrnn.settings import EM, VI, PaperEM

X = {"x": "gaussian"}


def test_a_constant_channel_changes_no_score_and_no_state(waves):
    y, true = waves
    padded = np.c_[y, np.full(330, 7.0)]
    model = fit(X, {"x": padded})
    assert model.score({"x": padded}) == pytest.approx(fit(X, {"x": y}).score({"x": y}), abs=0.1)
    assert "[3] of x never vary" in model.summary()
    woken = padded + np.outer(np.arange(330) >= 200, [0, 0, 0, 1])
    with pytest.warns(UserWarning, match="at step 200, column 3.*never varied"):
        assert model.score({"x": woken}) == pytest.approx(model.score({"x": padded}), abs=1e-6)
        several = replace(QUICK["em-paper"], n_starts=3)  # a start far from such data may break down
        assert rmse(fit(X, {"x": padded}, several).predict({"x": woken})["x"][:, 3], 7) < 0.5


@pytest.mark.parametrize("wrap", [EM, PaperEM, lambda **options: VI(search=EM(**options))])
def test_fixed_names_a_modality_of_the_model(waves, wrap):
    method = wrap(start=PLRNN([0.5], [[0]], [1]), fixed=("EEG.weights",))
    with pytest.raises(ValueError, match="no modality 'EEG'. Did you mean 'eeg'"):
        MMPLRNN({"eeg": "gaussian"}, 1, method).fit({"eeg": waves[0]})
    with pytest.raises(ValueError, match="no parameter 'eeg.A'"):
        MMPLRNN({"eeg": "gaussian"}, 1, wrap(start=PLRNN([0.5], [[0]], [1]), fixed=("eeg.A",))).fit(
            {"eeg": waves[0]}
        )


def test_a_saved_model_opens_whatever_it_was_told_to_hold(model, tmp_path):
    earlier = copy.copy(model)
    earlier.method = PaperEM(fixed=("dynamics.A", "absent.weights"))
    earlier.save(tmp_path / "fit.npz")
    assert load(tmp_path / "fit.npz").method == earlier.method


def test_weights_of_your_own_are_held_without_a_start(waves):
    pinned = Gaussian()
    pinned.weights = 2 * np.eye(3)
    method = PaperEM(n_starts=1, stages=((1.0, 2),), fixed=("x.weights",))
    assert np.array_equal(
        fit({"x": pinned}, {"x": waves[0]}, method, n_latent=3).decoders_["x"].weights, pinned.weights
    )


def test_sampled_futures_are_independent_and_repeatable():
    trials = [{"x": x} for x in lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(16, 200)))]
    model = MMPLRNN(X, 1, n_hidden=0, verbose=False).fit(trials)
    together = [one["x"][:, 4] for one in model.sample_forecast(trials, 5, n_samples=999)]
    apart = [model.sample_forecast(trial, 5, n_samples=999)["x"][:, 4] for trial in trials]
    for draws in (together, apart):
        assert np.sum(draws, axis=0).std() == pytest.approx(
            np.sqrt(16 * sum(0.81**k for k in range(5))), rel=0.15
        )
    assert abs(np.corrcoef(apart[0][:499], apart[0][500:])[0, 1]) < 0.15
    default, again, one, same, other = (
        model.sample_forecast(trials[0], 2, random_state=seed)["x"] for seed in (None, None, 1, 1, 2)
    )
    assert np.array_equal(default, again) and np.array_equal(one, same) and not np.allclose(one, other)


def test_a_ninety_per_cent_interval_holds_held_out_data():
    x = systems.lorenz(3000, seed=500).observed
    model, origins = MMPLRNN(X, 15, verbose=False).fit({"x": x[:1000]}), np.arange(1060, 2980, 15)
    futures = model.sample_forecast([{"x": x[t - 60 : t]} for t in origins], 20)
    low, high = np.quantile([one["x"] for one in futures], [0.05, 0.95], axis=1)
    came = x[origins[:, None] + np.arange(20)]
    held = ((low < came) & (came < high)).mean((0, 2))
    assert all(0.85 < part.mean() < 0.95 for part in np.split(held, 4))


@pytest.mark.parametrize("method", [*QUICK, EM(n_restarts=0, n_iter=12)])
def test_the_summary_gives_the_elbo_of_the_model_that_was_kept(cycle, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = fit(X, {"x": cycle.observed}, method)
    assert f"ELBO per step: {model.score({'x': cycle.observed}):.3f}" in model.summary()
