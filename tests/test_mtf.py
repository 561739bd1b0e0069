"""Variational inference from scratch, and the encoder that it leaves."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, ROOT, fit, rmse
from hypothesis import given
from hypothesis import strategies as st

from mmplrnn import MMPLRNN, PLRNN, load
from mmplrnn._data.trials import Trials
from mmplrnn._inference.encoder import ConvolutionalEncoder, encoded_states, random_segments
from mmplrnn._training import mtf
from mmplrnn._training.embedding import TrainingData
from mmplrnn._training.field import feedback, lift
from mmplrnn._training.trainer import FitResult, Test
from mmplrnn._training.wide import Schedule, TeacherSignal, first_field, train
from mmplrnn.decoders import Gaussian
from mmplrnn.settings import VI
from mmplrnn.systems import lorenz, van_der_pol

BOTH = {"x": "gaussian", "side": "categorical"}
SHORT = VI(search=None, n_iter=50, n_window=400)
LENGTHS = st.lists(st.integers(1, 60), min_size=1, max_size=5).filter(lambda lengths: max(lengths) > 1)


def noise_trials(lengths):
    x = np.random.default_rng(0).normal(size=(sum(lengths), 2))
    return Trials({"x": x}, np.zeros((len(x), 0)), tuple(lengths))


@pytest.fixture(scope="module")
def long_cycle():
    recording = van_der_pol(1500, 0.05, seed=3)
    return recording, np.where(recording.clean[:, 0] > 0, "right", "left")


@pytest.fixture(scope="module", params=[(12, None), (2, 24)], ids=["paper's form", "shallow"])
def trained(request, long_cycle):
    (recording, side), (n_latent, n_hidden) = long_cycle, request.param
    data = {"x": recording.observed[:500], "side": side[:500]}
    return fit(BOTH, data, SHORT, n_latent=n_latent, n_hidden=n_hidden)


class TestALimitCycle:
    def test_it_has_the_form_that_was_asked_for(self, trained):
        dynamics = trained.dynamics_
        assert isinstance(dynamics, PLRNN) == trained.decoders_["x"].rectified == (trained.n_hidden is None)
        assert (dynamics.n_latent, dynamics.n_hidden) == (trained.n_latent, trained.n_hidden or 12)

    def test_the_free_run_keeps_to_the_cycle(self, trained, long_cycle):
        run, true = trained.simulate(2000)["x"][1000:], long_cycle[0].reference[:1000]
        assert np.linalg.norm(run[:, None] - true, axis=2).min(0).mean() < 0.2

    def test_the_encoder_cleans_new_data_nearly_as_well_as_the_smoother(self, trained, long_cycle):
        new, clean = (
            {"x": long_cycle[0].observed[500:], "side": long_cycle[1][500:]},
            long_cycle[0].clean[500:],
        )
        encoded, smoothed = (trained.decode(z)["x"] for z in (trained.encode(new), trained.infer(new).mean))
        assert rmse(encoded, clean) < min(1.5 * rmse(smoothed, clean), 0.5 * rmse(new["x"], clean))

    def test_the_encoder_works_without_either_modality(self, trained, long_cycle):
        recording, side = long_cycle
        assert (
            np.mean(trained.decode(trained.encode({"x": recording.observed[500:]}))["side"] == side[500:])
            > 0.95
        )
        assert rmse(trained.decode(trained.encode({"side": side[500:]}))["x"], recording.clean[500:]) < 0.3

    def test_trials_and_frames_come_back_as_they_went_in(self, trained, long_cycle, monkeypatch):
        x = long_cycle[0].observed
        assert [len(z) for z in trained.encode([{"x": x[:1]}, {"x": x[:70]}])] == [1, 70]
        monkeypatch.setattr(trained, "output", "pandas")
        frame = pd.DataFrame(x[:40], pd.date_range("2020-01-01", periods=40))
        assert trained.encode({"x": frame}).index.equals(frame.index)


def test_inputs_in_their_own_units(heated):
    seen, true, inputs = heated
    inputs = 1000 + 50 * inputs
    model = fit({"x": "gaussian"}, {"x": seen[:280]}, SHORT, inputs[:280], n_latent=1, n_hidden=0)
    assert rmse(model.forecast({"x": seen[:280]}, 50, inputs[:280], inputs[280:])["x"], true[280:]) < 0.2
    assert rmse(model.decode(model.encode({"x": seen[280:]}, inputs[280:]))["x"], true[280:]) < 0.3


@pytest.mark.parametrize("n_latent", ["auto", 1])
def test_gaps_uneven_trials_and_odd_units(cycle, side, n_latent):
    x = np.c_[1e9 + 1e6 * cycle.observed[:, 0], 1e-8 * cycle.observed[:, 1], np.full(300, 7.1)]
    x[100:130], x[::3, 1] = np.nan, np.nan
    trials = [{"x": x[:6], "side": side[:6]}, {"side": side[10:11]}, {"x": x, "side": side}]
    model = fit(BOTH, trials, "scratch", n_latent=n_latent)
    predicted = model.predict(trials)[2]["x"]
    assert model.candidates_["chosen"].sum() == 1 and np.isfinite(np.vstack(model.encode(trials))).all()
    assert np.corrcoef(predicted[:, 0], cycle.clean[:, 0])[0, 1] > 0.8 and np.allclose(predicted[:, 2], 7.1)


def test_the_same_seed_gives_the_same_fit_with_any_n_jobs(cycle):
    one, two = (
        fit({"x": "gaussian"}, {"x": cycle.observed}, "scratch", n_latent=2, n_hidden=8, n_jobs=n)
        for n in (1, 2)
    )
    assert np.array_equal(one.states_, two.states_) and np.array_equal(one.dynamics_.W1, two.dynamics_.W1)


@pytest.mark.parametrize(
    "n_latent, n_steps, errors, chosen",
    [
        (None, 1000, {2: 0.30, 3: 0.29, 4: 0.28, 6: 0.27}, 3),  # any gain leaves the plane, but no other size
        (None, 1000, {2: 0.30, 3: 0.31, 4: 0.32}, 2),
        (None, 1000, {2: 0.30, 3: 0.29, 4: 0.1, 6: 0.1, 10: 0.1}, 4),
        (None, 8000, {6: 0.30, 10: 0.29, 16: 0.28}, 6),
        (7, 8000, {2: 0.30, 3: 0.1}, 3),
    ],
)
def test_the_choice_of_a_dimension(monkeypatch, n_latent, n_steps, errors, chosen):
    monkeypatch.setattr(mtf._ShortRun, "fit", lambda self, *_: FitResult(None, np.zeros((0, self.n_latent))))
    monkeypatch.setattr(
        mtf,
        "_held_out_error",
        lambda _, fit, held: Test(fit, {"dimension": (size := fit.states.shape[1]), "error": errors[size]}),
    )
    trials, decoder = noise_trials([n_steps]), Gaussian()
    decoder.start(trials.values["x"], 0)
    table = mtf._choose_dimension(
        TrainingData({"x": decoder}, trials), replace(SHORT, n_latent=n_latent), np.random.default_rng(0)
    )
    assert {row["dimension"]: row["chosen"] for row in table} == {size: size == chosen for size in errors}


def test_refusals_name_the_remedy(model, cycle):
    with pytest.raises(ValueError, match="no encoder. Use infer"):
        model.encode({"x": cycle.observed})
    with pytest.raises(ValueError, match="takes settings.EM"):
        VI(search="em")
    with pytest.raises(ValueError, match="needs 30 steps"):
        MMPLRNN({"x": "gaussian"}, "auto", SHORT).fit({"x": cycle.observed[:20]})


def test_the_papers_encoder_gives_its_posterior_mean(cycle):
    model = fit({"x": "gaussian"}, data := {"x": cycle.observed}, "vi-paper")
    assert np.array_equal(model.encode(data), model.infer(data).mean)


def test_training_memory_does_not_grow_with_the_recording(monkeypatch):
    monkeypatch.setattr("mmplrnn._training.mtf.MOST_STEPS", 1000)
    peaks, sleep = [], mtf.Sleep.train

    def measured(*arguments):  # the last stage before the states of all steps
        peaks.append(tracemalloc.get_traced_memory()[1])
        return sleep(*arguments)

    monkeypatch.setattr(mtf.Sleep, "train", measured)
    for n_steps in (2000, 2000, 1_000_000):  # the first run also compiles
        trials, decoder = noise_trials([n_steps]), Gaussian()
        decoder.start(trials.values["x"], 0)
        assert trials.first.sum() == (trials.remaining == 0).sum() == 1  # these arrays belong to the data
        tracemalloc.start()
        VI(search=None, n_latent=2, n_hidden=4, n_iter=1).fit(
            TrainingData({"x": decoder}, trials), np.random.default_rng(0)
        )
        tracemalloc.stop()
    assert peaks[-1] < peaks[len(peaks) // 3] + 1e6


@given(LENGTHS, st.integers(1, 200), st.integers(0, 99))
def test_a_segment_stays_within_one_trial_and_fills_its_width(lengths, n_steps, seed):
    trials = noise_trials(lengths)
    segments = random_segments(trials, n_steps, 3, np.random.default_rng(seed))
    trial = np.cumsum(trials.first) - 1
    for steps, inside, core in zip(*segments, segments.trimmed(3).inside):
        assert len(set(trial[steps])) == 1 and (np.diff(steps[inside]) == 1).all()
        assert core[0] and core.sum() == min(len(core), lengths[trial[steps[0]]])


@given(LENGTHS)
def test_trials_are_encoded_as_if_each_were_alone(lengths):
    trials, encoder = noise_trials(lengths), ConvolutionalEncoder(2, 3, depth=3)
    together = encoded_states(encoder, {"x": Gaussian()}, trials)
    for x, states in zip(trials.split(trials.values["x"]), trials.split(together)):
        padded = np.pad(x, ((7, 7), (0, 0)), constant_values=np.nan)
        assert np.allclose(encoder([padded[None]])[0][0].detach(), states, atol=1e-5)


def test_a_field_trained_without_feedback_is_exactly_a_plrnn():
    states, rng = lorenz().clean, np.random.default_rng(0)
    signal = TeacherSignal(Trials({}, np.zeros((1000, 0)), (1000,)), states, np.ones(3))
    schedule = Schedule(500, (0.3, 0.1), (0.05, 0.03))
    field = train(first_field(signal, 12, rng), *signal.windows(), schedule, rng, self_feeding=False)
    assert np.abs(feedback(field)[0]).max() < 1e-6 < 0.01 < np.abs(field.parts[0]).max()
    plrnn, lifted = lift(field, states, 0.1, 15)
    stepped = field.along(states, signal.trials.inputs).prediction()[1:]
    assert np.allclose(plrnn.step(lifted[:-1])[:, :3] - lifted[1:, :3], stepped - states[1:], atol=1e-4)


def test_format_version_5_still_opens():
    model = load(ROOT / "tests/fixtures/v5-scratch.npz")
    expected = np.load(ROOT / "tests/fixtures/v5-scratch-expected.npz")
    assert np.allclose(model.encode({"x": expected["x"]}), expected["encoded"], atol=1e-4)
    assert np.allclose(model.predict({"x": expected["x"]})["x"], expected["predicted"], atol=1e-3)
    assert model.method == QUICK["scratch"]
