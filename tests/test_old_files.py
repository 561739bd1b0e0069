"""The record of a fit in a file of any version: its trainers come back, and it can go on."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT

from mmplrnn import load, populations, settings
from mmplrnn._saving import _pack, _unpack
from mmplrnn._training.small import Polynomial

FIXTURES = ROOT / "tests" / "fixtures"
FILES = sorted(path.name for path in FIXTURES.glob("v*.npz") if "expected" not in path.name)


def test_every_version_has_a_fixture(model, tmp_path):
    model.save(tmp_path / "now.npz")
    version = json.loads(str(np.load(tmp_path / "now.npz")["header"]))["version"]
    assert {name.partition("-")[0] for name in FILES} == {f"v{one + 1}" for one in range(version)}


@pytest.mark.parametrize("name", FILES)
def test_a_file_is_whole_after_it_is_saved_again(name, tmp_path):
    old = load(FIXTURES / name)
    old.save(tmp_path / "again.npz")
    new = load(tmp_path / "again.npz")
    assert new.summary() == old.summary() and new.get_params().keys() == old.get_params().keys()
    assert new.candidates_.equals(old.candidates_) and new.history_.equals(old.history_)
    assert np.array_equal(new.states_, old.states_) and new.result_.trainer == old.result_.trainer


@pytest.mark.parametrize(
    ("name", "described"),
    [
        ("v1-em.npz", {"linear model", "Gauss–Newton, free noise", "Gauss–Newton, cooled noise"}),
        ("v6-groups.npz", {"EM from smoothed data", "subspace of 1 lags", "subspace of 1 lags, then EM"}),
        ("v7-quick.npz", {"polynomial"}),
        (
            "v8-verdict.npz",
            {"Gauss–Newton", "teacher forcing on inferred states", "teacher forcing on the data"},
        ),
    ],
)
def test_the_trainers_of_an_old_table_are_rebuilt(name, described):
    model = load(FIXTURES / name)
    rows = [row for row in model.result_.candidates if row.get("kind") != "linear"]
    assert all(isinstance(row["trainer"], settings.Trainer) for row in rows)
    assert set(model.candidates_["trainer"]) == described and "strays" not in model.diagnostics_


def test_old_settings_get_todays_names():
    assert load(FIXTURES / "v1-em.npz").method.n_newton_steps == 12
    assert load(FIXTURES / "v7-quick.npz").result_.trainer == settings.Auto(
        n_updates=6000, n_restarts=3, n_variants=8, selection="short"
    )


def test_an_old_fit_goes_on_with_the_trainer_that_won():
    x = np.load(FIXTURES / "v7-quick-expected.npz")["x"]
    model = load(FIXTURES / "v7-quick.npz").set_params(warm_start=True).fit({"x": x})
    assert model.candidates_["trainer"].item() == "polynomial" and len(model.states_) == len(x)
    assert np.mean((model.predict({"x": x})["x"] - x) ** 2) < 0.2 * x.var()


def test_format_version_9_still_opens():
    model, expected = load(FIXTURES / "v9-trainers.npz"), np.load(FIXTURES / "v9-trainers-expected.npz")
    assert np.allclose(model.forecast({"x": expected["x"]}, 10)["x"], expected["forecast"], atol=1e-4)
    assert model.candidates_["trainer"].tolist() == expected["trainers"].tolist()
    assert {row["trainer"].n_hidden for row in model.result_.candidates if row["kind"] != "linear"} == {6}


def test_format_version_10_still_opens():
    model, expected = load(FIXTURES / "v10-nested.npz"), np.load(FIXTURES / "v10-nested-expected.npz")
    assert np.allclose(model.forecast({"x": expected["x"]}, 10)["x"], expected["forecast"], rtol=0.01)
    assert len(model.restarts_) == 5 and model.decoders_["x"].knees > 0 and model.seasons == 12


def test_format_version_11_still_opens():
    model, expected = load(FIXTURES / "v11-bursts.npz"), np.load(FIXTURES / "v11-bursts-expected.npz")
    assert np.allclose(model.predict({"x": expected["x"]})["x"], expected["rates"], rtol=0.01)
    assert model.decoders_["x"].taper == 0.75


def test_format_version_12_still_opens():
    model, expected = load(FIXTURES / "v12-hours.npz"), np.load(FIXTURES / "v12-hours-expected.npz")
    hours = pd.date_range("2024-01-01 09:00", periods=210, freq="bh")
    ahead = model.forecast({"x": pd.Series(expected["x"], hours[:200])}, 10)["x"]
    assert np.allclose(ahead, expected["forecast"], atol=1e-4) and ahead.index.equals(hours[200:])


def test_format_version_13_still_opens():
    model, expected = load(FIXTURES / "v13-population.npz"), np.load(FIXTURES / "v13-population-expected.npz")
    trials = populations.Binned(expected["counts"], 0.02, expected["conditions"])
    assert np.allclose(populations.rates(model, trials), expected["rates"], rtol=0.01)
    assert np.allclose(model.dynamics_.Sigma0, expected["Sigma0"]) and model.dynamics_.F0.shape == (4, 4)
    assert np.allclose(model.decoders_["spikes"].dispersion, expected["dispersion"])


def test_format_version_14_still_opens():
    model, expected = load(FIXTURES / "v14-simplified.npz"), np.load(FIXTURES / "v14-simplified-expected.npz")
    assert (
        np.allclose(model.simulate(20)["x"], expected["run"])
        and len(model.restarts_) == expected["n_restarts"]
    )
    assert np.allclose(model.simplification_["error"], expected["errors"]) and "Simplified" in model.summary()


def test_a_retired_setting_of_a_trainer_is_dropped():
    trainer = Polynomial(3)
    node = _pack(trainer, {})
    node["state"]["dict"]["sure"] = True
    assert _unpack(node, {}) == trainer
