"""`effort`, the short cut for a simple law, and recordings too long to hold at once."""

import io
import tracemalloc
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from conftest import fit
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter
from sklearn.base import clone

from mmplrnn import MMPLRNN, _progress, load, metrics, systems
from mmplrnn._data.trials import Trials
from mmplrnn._inference import smoother as blockwise
from mmplrnn._schema import training_data
from mmplrnn._training.small import find_polynomial
from mmplrnn.settings import EM, VI, Auto, PaperEM, PaperVI, choose_trainer

X = {"x": "gaussian"}
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize(
    ("n_latent", "method", "effort", "expected"),
    [
        (5, "em", "normal", EM()),
        (5, "em", "quick", EM(n_restarts=2, n_iter=2, selection="short")),
        (5, EM(n_restarts=0, selection="whole"), "quick", EM(n_restarts=0, n_iter=2, selection="whole")),
        (5, "vi", "thorough", VI(n_iter=900, search=EM(n_restarts=30, n_iter=24, selection="whole"))),
        (5, "em-paper", "quick", PaperEM(n_starts=1)),
        (5, "vi-paper", "thorough", PaperVI(n_iter=300_000)),
        ("auto", "mtf", "quick", VI(search=None, n_iter=60)),
        ("auto", "em", "quick", EM(n_restarts=2, n_iter=2, selection="short")),
        ("auto", "auto", "quick", Auto(n_updates=6000, n_restarts=3, n_variants=8, selection="short")),
    ],
)
def test_effort_scales_counts_of_work(n_latent, method, effort, expected):
    assert replace(choose_trainer(method, n_latent, None, effort), n_latent=None) == expected


def test_unknown_words_are_refused():
    for effort in ("quik", None, 3, ["quick"]):
        with pytest.raises(ValueError, match="Unknown effort.*'thorough'"):
            MMPLRNN(X, effort=effort).fit({"x": np.eye(40, 2)})
    with pytest.raises(ValueError, match="Did you mean 'whole'"):
        Auto(selection="hole")


@pytest.fixture(scope="module")
def chaos():
    return systems.lorenz(seed=1001)


def test_a_quick_fit_finds_the_attractor_and_is_tested(chaos, tmp_path):
    model = MMPLRNN(X, "auto", effort="quick", verbose=False).fit({"x": chaos.observed})
    assert metrics.binned_kl(chaos.reference, model.simulate(50_000)["x"]) < 1
    assert "On 1 held-out fifth(s) of the data, beside a linear model" in model.summary()
    model.save(tmp_path / "quick.npz")
    again = load(tmp_path / "quick.npz")
    assert again.effort == clone(model).effort == "quick" and again.summary() == model.summary()
    again.set_params(warm_start=True, effort="normal").fit({"x": chaos.observed})
    assert metrics.binned_kl(chaos.reference, again.simulate(50_000)["x"]) < 1


def test_a_polynomial_that_wins_its_first_test_ends_the_selection(chaos):
    families = X | {"orthant": "categorical"}
    alone = MMPLRNN(families, verbose=False).fit(chaos.data)
    assert len(alone.candidates_) == 3 and "beside a linear model" in alone.summary()
    assert metrics.binned_kl(chaos.reference, alone.simulate(50_000)["x"]) < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_linear_signals_have_no_polynomial(seed):
    rng, time = np.random.default_rng(seed), np.arange(600)
    signals = [
        lfilter([1], [1, -1.96, 0.995], rng.normal(size=600)),
        np.cumsum(rng.normal(size=600)),
        np.sin(time / 6),
        np.sin(time / 6) + np.sin(time / 15.7),
        rng.normal(size=600),
    ]
    for signal in signals:
        x = rng.normal(signal / signal.std(), 0.1 + 0.1 * seed)
        assert find_polynomial(training_data(X, {"x": x})) is None


def test_a_short_selection_has_one_fold_and_one_finalist_with_hidden_units(waves):
    table = MMPLRNN(X, "auto", effort="quick", verbose=False).fit({"x": waves[0]}).candidates_
    assert len(table) > 3 and (table["folds"] == 1).all()
    assert len(table.query("final and kind in ('small', 'wide')")) <= 1


def test_only_a_whole_selection_finishes_too_few_dimensions(chaos):
    def dimensions(selection):
        settings = EM(n_restarts=0, n_iter=1, n_newton_steps=8, selection=selection)
        table = fit(X, {"x": chaos.observed}, settings, n_latent=12).candidates_
        return table.query("trainer != 'linear model'")["dimension"].tolist()

    assert 1 in dimensions("whole") and min(dimensions("staged")) > 1
    assert 3 in dimensions("staged") and len(dimensions("short")) < len(dimensions("staged"))


def test_format_version_7_still_opens():
    model, expected = load(FIXTURES / "v7-quick.npz"), np.load(FIXTURES / "v7-quick-expected.npz")
    assert np.allclose(model.predict({"x": expected["x"]})["x"], expected["predicted"], atol=1e-3)
    assert model.effort == "quick" and "no held-out test" in model.summary()
    assert load(FIXTURES / "v6-groups.npz").effort == "normal"


@given(st.lists(st.integers(1, 9000), min_size=1, max_size=5), st.integers(1, 200))
def test_blocks_keep_every_step_once(lengths, size):
    trials = Trials({}, np.zeros((sum(lengths), 0)), tuple(lengths))
    kept = [block.steps[block.kept] for block in blockwise.blocks(trials, size)]
    assert np.array_equal(np.concatenate(kept), np.arange(len(trials)))


def cut_into_blocks(monkeypatch, length):
    monkeypatch.setattr(blockwise, "MOST_WHOLE", 0)
    monkeypatch.setattr(blockwise, "BLOCK_LENGTHS", (length, length))


@pytest.mark.parametrize("causal", [False, True])
def test_blocks_give_the_results_of_the_whole(monkeypatch, causal):
    x = lfilter([1], [1, -1.5, 0.7], np.random.default_rng(0).normal(size=(2600, 2)), axis=0)
    x += np.random.default_rng(1).normal(size=x.shape)
    model = MMPLRNN(X, 4, n_hidden=0, effort="quick", verbose=False).fit({"x": x[:600]})
    trials = [{"x": part} for part in np.split(x, [30, 1900])]

    def results():
        return [
            *(part for one in model.infer(trials, causal=causal) for part in one),
            *(one["x"] for one in model.predict(trials, causal=causal)),
            *(one["x"] for one in model.forecast(trials, 5)),
        ]

    whole = results()
    cut_into_blocks(monkeypatch, 800)
    for found, wanted in zip(results(), whole, strict=True):
        assert np.allclose(found, wanted, atol=1e-4)


def test_a_long_fit_and_its_predictions_hold_no_covariance_for_every_step(monkeypatch, waves):
    n_steps, size = 40_000, 12
    cut_into_blocks(monkeypatch, 1000)
    true = np.resize(waves[1][:25], (n_steps, 3))
    data = {"x": np.random.default_rng(0).normal(true, 0.1)}
    settings = EM(n_restarts=0, n_iter=1, n_newton_steps=6, dimension=2)
    fit(X, {"x": data["x"][:300]}, settings, n_latent=size)  # compiles
    monkeypatch.setattr("mmplrnn._linalg.kernels.LARGEST_KEPT", 0)
    tracemalloc.start()
    model = fit(X, data, settings, n_latent=size)
    predicted, peak = model.predict(data)["x"], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n_steps * size**2 and model.states_.shape == (n_steps, size)
    assert np.mean((predicted - true) ** 2) < 0.005


def test_the_time_left_follows_the_pace_of_the_part_and_leaves_out_compiling(monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    with _progress.showing("fitting", log=(log := io.StringIO())):
        clock.now = 100
        _progress.next_part("final fit")
        with _progress.compiling(), _progress.compiling():
            clock.now += 50
        clock.now += 20
        _progress.advance(0.25)
        clock.now += 15
        _progress._SHOWN.get().show()
        assert log.getvalue().endswith("fitting: final fit 25%, 00:45 left\n")
        clock.now += 50
        assert _progress._SHOWN.get().left is None
