import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, ROOT, fit
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from mmplrnn import MMPLRNN, PLRNN, FitWarning, load
from mmplrnn._data.trials import Trials
from mmplrnn._training import search
from mmplrnn._training.scores import diagnose_run
from mmplrnn.decoders import Decoder, Ordinal
from mmplrnn.experiments import run_case
from mmplrnn.metrics import binned_kl
from mmplrnn.settings import EM, PaperEM, PaperVI

BOTH = {"x": "gaussian", "side": "categorical"}


def test_the_default_finds_the_lorenz_attractor():
    assert run_case("lorenz", seed=500)["kl"] < 1.5


def test_the_default_fits_a_map():
    x = [0.1, 0.1]
    for _ in range(5600):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    seen = np.array(x[100:600]) + 0.02 * np.random.default_rng(0).normal(size=500)
    run = MMPLRNN({"x": "gaussian"}, 15, verbose=False).fit({"x": seen}).simulate(5000)["x"]
    assert binned_kl(np.c_[x[100:-1], x[101:]], np.c_[run[:-1], run[1:]]) < 2


@pytest.mark.parametrize("method", QUICK)
def test_every_call_works_after_every_method(method, cycle, side, tmp_path):
    rng, drive = np.random.default_rng(0), cycle.clean[:, 0]
    data = {
        "gaussian": cycle.observed,
        "categorical": side,
        "gamma": rng.gamma(5, np.exp(cycle.clean / 2)),
        "poisson": rng.poisson(np.exp(drive)),
        "negative_binomial": rng.negative_binomial(3, 1 / (1 + np.exp(cycle.clean))),
        "zip": rng.poisson(np.exp(1 + cycle.clean)) * (rng.random((300, 2)) > 0.3),
        "bernoulli": drive + rng.normal(size=300) > 0,
        "ordinal": np.digitize(cycle.observed, [-1, 0, 1]) + 1,
    }
    inputs = rng.normal(size=300)
    model = fit({name: name for name in data}, data, method, inputs)
    assert not model.dynamics_.W.diagonal().any() and np.isfinite(model.history_["elbo"]).all()
    assert all(decoder.offset.any() for decoder in model.decoders_.values()) == ("paper" not in method)
    part = {"poisson": data["poisson"][:40], "gamma": data["gamma"][:40]}

    def answers(one):
        return [
            one.predict(part, inputs[:40]),
            one.forecast(part, 40, inputs[:40], inputs[:40]),
            one.simulate(40, True, inputs[:40]),
        ]

    for result in answers(model):
        assert all(
            result[name].shape == values[:40].shape and not pd.isna(result[name]).any()
            for name, values in data.items()
        )
    assert model.infer(part, inputs[:40]).cov.shape == (40, 6, 6) and np.isfinite(model.score(data, inputs))
    proba = model.predict_proba(part, inputs[:40])
    assert np.allclose(proba["categorical"].sum(1), 1) and proba["ordinal"].shape == (40, 2, 4)
    assert model.sample_forecast(part, 3, inputs[:40], inputs[:3], 5)["zip"].shape == (5, 3, 2)
    model.save(tmp_path / "fit.npz")
    for copy in (load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_equal(answers(copy), answers(model))
        assert copy.summary() == model.summary() and copy.get_params() == model.get_params()
        assert copy.history_.equals(model.history_)


@pytest.mark.parametrize("method", ["em", "vi"])
class TestAwkwardData:
    def test_gaps_and_uneven_trials(self, method, cycle, side):
        x = np.ma.masked_array(cycle.observed.copy())
        x[100:130] = np.ma.masked
        x.data[100:130], x[::3, 1] = 1e9, np.nan
        trials = [
            {"x": x[:6], "side": side[:6]},
            {"x": x[6:10]},
            {"side": side[10:11]},
            {"x": x, "side": side},
        ]
        predicted = fit(BOTH, trials, method, n_latent=10).predict(trials)
        assert [len(one["x"]) for one in predicted] == [6, 4, 1, 300]
        assert np.mean((predicted[3]["x"] - cycle.clean) ** 2) < 0.05

    def test_constant_scaled_and_integer_channels(self, method, cycle):
        stuck = np.where(np.arange(300) < 50, 0, cycle.observed[:, 0])
        x = np.c_[1e9 + 1e6 * cycle.observed[:, 0], 1e-8 * cycle.observed[:, 1], np.full(300, 7.1), stuck]
        data = {
            "x": x,
            "n": np.c_[
                np.zeros(300), np.random.default_rng(0).poisson(1e5 * np.exp(cycle.clean[:, 0] / 20))
            ].astype(np.uint32),
        }
        predicted = fit({"x": "gaussian", "n": "poisson"}, data, method).predict(data)
        assert np.mean((((predicted["x"][:, :2] - [1e9, 0]) / [1e6, 1e-8]) - cycle.clean) ** 2) < 0.05
        assert np.allclose(predicted["x"][:, 2], 7.1) and predicted["n"][:, 0].max() < 0.01
        assert np.allclose(predicted["n"][:, 1], data["n"][:, 1], rtol=0.03)

    @pytest.mark.parametrize(("n_channels", "n_latent"), [(73, 5), (1, 30), (2, 1)])
    def test_any_number_of_channels_and_units(self, method, cycle, n_channels, n_latent):
        rng = np.random.default_rng(0)
        clean = cycle.clean[:, : min(n_latent, 2)] @ rng.normal(1, 0.5, (min(n_latent, 2), n_channels))
        x = clean + 0.3 * rng.normal(size=clean.shape)
        assert (
            np.mean(
                (fit({"x": "gaussian"}, {"x": x}, method, n_latent=n_latent).predict({"x": x})["x"] - clean)
                ** 2
            )
            < 0.7 * 0.3**2
        )

    @pytest.mark.parametrize("form", ["offset", "one-hot", "boolean", "series"])
    def test_labels_come_back_in_their_own_form(self, method, cycle, side, form):
        right = side == "right"
        labels = {
            "offset": 3 + 4 * right,
            "one-hot": np.eye(2)[right * 1],
            "boolean": right,
            "series": pd.Series(side, dtype="category"),
        }[form]
        predicted = fit(BOTH, {"x": cycle.observed, "side": labels}, method).predict({"x": cycle.observed})[
            "side"
        ]
        assert np.mean(predicted == np.asarray(labels)) > 0.93


def test_inputs_drive_the_forecast():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=400)
    x = PLRNN([0.8], [[0]], [0], [[1.0]]).simulate(400, inputs=inputs)[:, 0]
    seen = x + 0.1 * rng.normal(size=400)
    model = fit({"x": "gaussian"}, {"x": seen[:350]}, inputs=inputs[:350])
    assert (
        np.mean((model.forecast({"x": seen[:350]}, 50, inputs[:350], inputs[350:])["x"] - x[350:]) ** 2)
        < 0.05
    )
    for call in (
        lambda: model.predict({"x": seen}),
        lambda: model.simulate(5),
        lambda: model.forecast({"x": seen}, 5, inputs),
    ):
        with pytest.raises(ValueError, match="inputs.* is missing"):
            call()


def test_frames_are_matched_by_column_name(cycle):
    frame = pd.DataFrame(cycle.observed, columns=["a", "b"])
    model = fit({"x": "gaussian"}, frame)
    assert np.array_equal(model.predict(frame[["b", "a"]])["x"], model.predict({"x": cycle.observed})["x"])


def test_ordered_words(cycle):
    words = np.array(["low", "mid", "high"])[np.digitize(cycle.clean[:, 0], [-0.7, 0.7])]
    model = fit({"x": "gaussian", "r": Ordinal(["low", "mid", "high"])}, {"x": cycle.observed, "r": words})
    assert np.mean(model.predict({"x": cycle.observed})["r"] == words) > 0.9


def test_the_encoder_alone_predicts_across_modalities_from_windows(cycle, side):
    model = fit(
        BOTH, {"x": cycle.observed, "side": side}, PaperVI(n_iter=400, n_window=100, learning_rate=0.01)
    )
    assert np.mean(model.predict({"x": cycle.observed})["side"] == side) > 0.85


def test_a_long_series_is_searched_in_windows(cycle):
    x = cycle.reference[:3500] + 0.1 * np.random.default_rng(0).normal(size=(3500, 2))
    model = fit({"x": "gaussian"}, {"x": x}, EM(dimension=2, n_restarts=0, n_iter=2), n_latent=12)
    assert np.mean((model.decode(model.states_)["x"] - cycle.reference[:3500]) ** 2) < 0.005


def test_the_same_seed_gives_the_same_fit_with_any_n_jobs(model, cycle, side, capsys):
    again = clone(model).set_params(n_jobs=2).fit({"x": cycle.observed, "side": side})
    assert np.array_equal(again.dynamics_.W, model.dynamics_.W) and capsys.readouterr() == ("", "")
    other = clone(model).set_params(random_state=1, verbose=True).fit({"x": cycle.observed, "side": side})
    assert not np.array_equal(other.dynamics_.W, model.dynamics_.W) and "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    "settings", [EM, lambda **options: PaperEM(n_starts=1, stages=((1.0, 3),), **options)]
)
def test_parameters_can_be_held_fixed(cycle, settings):
    start = PLRNN([0.9, 0.9], [[0, 0.1], [-0.1, 0]], [0, 1], Sigma=0.05)
    found = fit(
        {"x": "gaussian"}, {"x": cycle.observed}, settings(start=start, fixed=("A", "Sigma")), n_latent=2
    ).dynamics_
    assert (
        np.array_equal(found.A, start.A)
        and np.array_equal(found.Sigma, start.Sigma)
        and not np.allclose(found.W, start.W)
    )


def test_score_prefers_real_data(model, cycle):
    assert (
        model.score({"x": cycle.observed})
        > model.score({"x": np.random.default_rng(0).permutation(cycle.observed)}) + 1
    )


def test_a_collapse_and_a_divergence_are_reported():
    x = PLRNN([0.8], [[0]], [0], Sigma=1).simulate(400, noise=True, random_state=0)
    with pytest.warns(FitWarning, match="collapses"):
        assert "collapses" in fit({"x": "gaussian"}, {"x": x}).summary()
    assert "diverges" in diagnose_run(PLRNN([2], [[0]], [1]), x, x, Trials({}, x[:, :0], (400,)))["problem"]
    with pytest.warns(RuntimeWarning, match="diverged at step"):
        PLRNN([2], [[0]], [1]).simulate(500)


def test_an_interrupt_keeps_the_best_model(cycle, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(search.Search, "restart", interrupt)
    with pytest.warns(FitWarning, match="interrupted"):
        model = fit({"x": "gaussian"}, {"x": cycle.observed})
    assert np.mean((model.predict({"x": cycle.observed})["x"] - cycle.clean) ** 2) < 0.02


ONES = np.arange(50.0)


@pytest.mark.parametrize(
    ("families", "data", "message"),
    [
        ({"a": "gaussian", "b": "gaussian"}, {"a": ONES, "b": ONES[1:]}, "differ in length.*'b': 49"),
        ({"a": "gaussian"}, [{"a": ONES}, {"a": np.r_[1, np.inf]}], "'a' of trial 1 has inf at step 1"),
        ({"a": "poisson"}, {"a": ONES - 1}, "'a' has -1.0 at step 0"),
        ({"a": "zip"}, {"a": ONES / 2}, "0.5 at step 1.*whole numbers"),
        ({"a": "gamma"}, {"a": ONES}, "above zero"),
        ({"a": "bernoulli"}, {"a": ONES}, "0 or 1"),
        ({"a": "gaussian"}, {"a": np.tile(ONES, (3, 1))}, "transposed"),
        ({"a": "gaussian", "b": "gaussian"}, {"a": np.tile(ONES, (3, 1)), "b": ONES}, "'a' looks transposed"),
        ({"bold": "gaussian"}, {"blod": ONES}, "Did you mean 'bold'"),
        ({"a": "gausian"}, {"a": ONES}, "Did you mean 'gaussian'"),
        ({"a": "gaussian"}, {"a": ["x", "y", "z"]}, "categorical"),
        ({"a": "ordinal"}, {"a": ["x", "y", "z"]}, "levels="),
        ({"a": "gaussian"}, {"a": ONES * np.nan}, "missing everywhere"),
        ({"a": "gaussian"}, {"a": ONES * 0}, "constant"),
    ],
)
def test_wrong_data_are_refused(families, data, message):
    with pytest.raises(ValueError, match=message):
        MMPLRNN(families).fit(data)


def test_other_refusals(model):
    with pytest.raises(ValueError, match="'up' at step 1.*knows only"):
        model.predict({"side": ["left", "up"]})
    with pytest.raises(NotFittedError, match="fit"):
        MMPLRNN(BOTH).predict({"x": ONES})
    with pytest.raises(MemoryError, match="GB"):
        MMPLRNN({"x": "gaussian"}, n_latent=20_000).fit({"x": ONES})


def test_a_missing_torch_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r"mmplrnn\[vi\]"):
        MMPLRNN({"x": "gaussian"}, method="vi").fit({"x": ONES})


class OwnFamily(Decoder):
    def log_prob(self, y, eta):
        return -2 * np.logaddexp(5 * (y - eta), 5 * (eta - y))

    def mean(self, eta):
        return eta


@pytest.mark.parametrize("method", ["em", "vi"])
def test_a_custom_family_fits_and_reloads(method, cycle, tmp_path):
    fit({"x": OwnFamily()}, {"x": cycle.observed}, method).save(tmp_path / "own")
    assert np.mean((load(tmp_path / "own").predict({"x": cycle.observed})["x"] - cycle.clean) ** 2) < 0.02


def test_a_new_process_gives_identical_results_without_torch_or_matplotlib(model, tmp_path):
    model.save(tmp_path / "fit.npz")
    code = (
        "import sys, mmplrnn; score = mmplrnn.load(sys.argv[1]).score({'side': ['left', 'right']}); "
        "print(score, {'torch', 'matplotlib'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, tmp_path / "fit.npz"], text=True, cwd=ROOT)
    assert printed.split() == [str(model.score({"side": ["left", "right"]})), "set()"]


def test_bad_files_and_failed_saves(model, tmp_path, monkeypatch):
    model.save(path := tmp_path / "fit.npz")
    whole = path.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(np, "savez_compressed", lambda file, **_: file.write(b"half") / 0)
        model.save(path)
    assert path.read_bytes() == whole and list(tmp_path.iterdir()) == [path]
    for length in (0, 3, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            load(path)
    np.savez(path, header='{"version": 99}')
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        load(path)


@pytest.mark.parametrize("method", ["em", "vi-paper"])
def test_format_version_1_still_opens(method):
    model, expected = (
        load(ROOT / f"tests/fixtures/v1-{method}.npz"),
        np.load(ROOT / f"tests/fixtures/v1-{method}-expected.npz"),
    )
    assert np.allclose(model.predict({"x": expected["x"]})["x"], expected["predicted"], atol=1e-3)
    assert np.allclose(model.simulate(10)["x"], expected["run"]) and list(model.classes_["side"]) == [
        "left",
        "right",
    ]
    assert len(model.history_) and "PLRNN(4 units" in model.summary()


@pytest.mark.parametrize("options", [{"n_latent": 2, "n_hidden": 0}, {"n_latent": 6, "method": QUICK["em"]}])
def test_a_fitted_model_holds_no_training_data(cycle, options):
    model = MMPLRNN({"x": "gaussian"}, verbose=False, **options).fit({"x": cycle.observed})
    assert cycle.observed[100].tobytes() in pickle.dumps(cycle.observed.copy(order="C"))
    assert cycle.observed[100, 0].tobytes() not in pickle.dumps(model)
