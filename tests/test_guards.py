"""Each mistake meets the message that names it."""

import copy
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import fit
from scipy.io import savemat

from mmplrnn import MMPLRNN, PLRNN, FitWarning, analysis, datasets, fmri, load, metrics, plots, read
from mmplrnn._training import em
from mmplrnn.decoders import Gaussian
from mmplrnn.experiments import make_case
from mmplrnn.report import write_report
from mmplrnn.settings import EM, VI, PaperEM
from mmplrnn.sweeps import sweep

X = {"x": "gaussian"}
WAVE = np.sin(np.arange(120) / 3)
DECAY = PLRNN([0.5], [[0]], [1])


@pytest.mark.parametrize(
    ("families", "data", "inputs", "message"),
    [
        (["x"], {"x": WAVE}, None, "dict of names and families"),
        (X | {"y": "gaussian"}, {"x": WAVE}, None, "No trial has the modality 'y'"),
        (X, [], None, "list of trials is empty"),
        (X, WAVE, None, "Give the data as a dict"),
        (X, [{"x": WAVE}, {}], None, "Trial 1 has none"),
        (X, {"x": [1, 2]}, None, "fewer than two steps"),
        (X, {"x": np.ones((2, 50, 3))}, None, r"shape \(2, 50, 3\).*list of dicts"),
        (X, {"x": WAVE * 1j}, None, "type complex"),
        (X, {"x": [WAVE, WAVE[1:]]}, None, "nested arrays"),
        (X, {"x": [np.ones((5, 2)), np.ones((5, 3))]}, None, "rows of different lengths"),
        (X, [{"x": WAVE}, {"x": np.c_[WAVE, WAVE]}], None, "trial 1 has 2 columns, not 1"),
        (X, [{"x": WAVE}] * 2, WAVE, "`inputs` must be a list of 2"),
        (X, {"x": WAVE}, WAVE[1:], r"shape \(119, 1\), not \(120, 1\)"),
        ({"x": "categorical"}, {"x": [0, 1, np.inf]}, None, "infinite label"),
        ({"x": "categorical"}, {"x": [b"a", b"b", b"a"]}, None, "must be text or numbers"),
        ({"x": "categorical"}, {"x": WAVE}, None, "120 different labels"),
    ],
)
def test_mistakes_in_the_data(families, data, inputs, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(families, data, inputs=inputs)


def test_an_empty_channel_is_named():
    with pytest.warns(FitWarning, match=r"no data in columns \[1\]"):
        fit(X, {"x": np.c_[WAVE, WAVE * np.nan]}, n_latent=2)


def gaussian_with(**parts):
    decoder = Gaussian()
    vars(decoder).update(parts)
    return decoder


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit(X, {"x": WAVE}, "emm"), "Unknown method 'emm'. Did you mean 'em'"),
        (lambda: fit(X, {"x": WAVE}, EM(start=DECAY)), "does not match n_latent=6"),
        (lambda: fit({"x": gaussian_with(weights=np.eye(6))}, {"x": WAVE}), "6 rows of weights"),
        (lambda: PaperEM(ridge=-1), "ridge must be zero or more"),
        (lambda: VI(learning_rate=0), "learning_rate must be above zero"),
        (lambda: EM(start=DECAY, fixed="A"), "takes a tuple"),
        (lambda: EM(fixed=("A",)), "give `start="),
        (lambda: PLRNN([0.5], [[1]], [0]), "zero diagonal"),
        (lambda: PLRNN([0.5], [[0]], [0], Sigma=-1), "cannot be negative"),
        (lambda: metrics.binned_kl(WAVE, np.c_[WAVE, WAVE]), "1 and 2 channels"),
        (lambda: metrics.binned_kl(WAVE * np.nan, WAVE), "no complete row"),
        (lambda: metrics.binned_kl(np.eye(9), np.eye(9)), "Use mixture_kl"),
        (lambda: metrics.power_spectrum(np.r_[WAVE, np.nan]), "without gaps"),
        (
            lambda: metrics.state_n_step_mse(DECAY, np.ones((5, 1)), WAVE, np.eye(1), 5),
            "too few to look 5 ahead",
        ),
        (lambda: metrics.horizon_mse(np.ones((1, 5, 1)), WAVE, 118), "no data up to 5 steps"),
        (lambda: metrics.horizon_mse(np.ones((1, 5, 1)), WAVE, -9), "`start` must be below"),
        (lambda: analysis.fisher_subspace(np.eye(3), ["a"] * 3), "two different labels"),
        (lambda: analysis.reset_run(DECAY, np.ones((5, 1)), [9]), "between 0 and 4"),
        (lambda: make_case("lorentz", 0), "Unknown case"),
        (lambda: fmri.Study(27), "from 0 to 26"),
    ],
)
def test_mistakes_in_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_mistakes_with_a_fitted_model(model, cycle, side):
    data = {"x": cycle.observed, "side": side}
    with pytest.raises(ValueError, match="the model has no inputs"):
        model.predict(data, np.ones(300))
    with pytest.raises(ValueError, match="`future_inputs` must be a list"):
        model.forecast([data, data], 5, future_inputs=np.ones(5))
    with pytest.raises(ValueError, match=r"modalities of labels, \['side'\]"):
        plots.posterior(model, data, "x", labels="stage")
    with pytest.raises(ValueError, match="'side' is a numeric modality"):
        metrics.n_step_mse(model, data, "side")
    with pytest.raises(ValueError, match="'x' is not a modality of labels"):
        metrics.cross_modal_f1(model, data, "x")
    with pytest.raises(ValueError, match="at least one other modality"):
        metrics.cross_modal_f1(model, {"side": side}, "side")


def test_a_forecast_says_that_its_runs_diverged(model, cycle):
    wild = copy.deepcopy(model)
    wild.dynamics_.A[:] = 2
    with pytest.warns(RuntimeWarning) as caught:
        wild.forecast({"x": cycle.observed[:3]}, 100)
    assert any("forecast runs diverged" in str(one.message) for one in caught)


def test_a_fit_whose_every_start_fails_says_so(monkeypatch):
    monkeypatch.setattr("mmplrnn._training.trainer.attempt", lambda task: None)
    with pytest.raises(RuntimeError, match="Every start broke down"):
        fit(X, {"x": WAVE})


def test_an_elbo_that_is_not_finite_ends_the_climb(monkeypatch):
    monkeypatch.setattr(em, "elbo", lambda *_: np.nan)
    with pytest.raises(RuntimeError, match="broke down"):
        fit(X, {"x": WAVE}, EM(start=DECAY), n_latent=1)


def test_a_report_needs_steps_to_hold_out(tmp_path):
    with pytest.raises(ValueError, match="50 steps are too few"):
        write_report(MMPLRNN(X, 2), {"x": WAVE[:50]}, tmp_path)


def test_what_cannot_be_saved_or_restored(model, tmp_path):
    odd = copy.deepcopy(model)
    odd.decoders_["x"].link = np.exp
    with pytest.raises(TypeError, match="Cannot save"):
        odd.save(tmp_path / "odd.npz")
    model.save(path := tmp_path / "fit.npz")
    arrays = dict(np.load(path))
    arrays["header"] = str(arrays["header"]).replace('"object": "gaussian"', '"object": "custom:Gone"')
    np.savez(path, **arrays)
    with pytest.raises(ImportError, match="class 'Gone'"):
        load(path)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"x,t\n1,2020-01-01\n2,noon\n", {"time": "t"}, "'t' has 'noon'"),
        (b"x,k\n1,a\n2,\n", {"trial": "k"}, "'k' is empty at line 3"),
        (b"x,k\n1,a\n2,b\n3,a\n", {"trial": "k"}, "returns to an earlier trial at line 4"),
        (b"x\n\x81\x8d\n", {}, "not text in .*encoding="),
        (b"x\n1\n", {"columns": ["x"]}, "Give the columns as a dict"),
    ],
)
def test_mistakes_in_a_table(tmp_path, content, options, message):
    (path := tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(path, **{"columns": {"x": "x"}} | options)


def test_a_workbook_must_say_which_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        for sheet in ("day1", "day2"):
            pd.DataFrame({"x": WAVE}).to_excel(book, sheet_name=sheet, index=False)
    with pytest.raises(ValueError, match="Choose one with sheet="):
        read(path, {"x": "x"})
    with pytest.raises(ValueError, match="no sheet 'day3'"):
        read(path, {"x": "x"}, sheet="day3")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": "cells[2]"}, "only 2 cells"),
        ({"x": "struct"}, r"is a struct.*\['a', 'b'\]"),
        ({"x": "cube"}, "one axis must hold trials"),
        ({"x": "square"}, "is square"),
        ({"x": "struct.a", "y": "struct.b"}, "no time axis in common"),
    ],
)
def test_mistakes_in_a_matlab_file(tmp_path, columns, message):
    variables = {
        "cells": np.array([WAVE, WAVE[1:]], dtype=object),
        "struct": {"a": WAVE, "b": WAVE[1:]},
        "cube": np.ones((2, 3, 4)),
        "square": np.eye(4),
    }
    savemat(tmp_path / "a.mat", variables)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.mat", columns)


def test_files_that_are_absent_or_foreign(tmp_path):
    (foreign := tmp_path / "a.ods").write_text("x\n1\n")
    with pytest.raises(ValueError, match=".ods files are not supported"):
        read(foreign, {"x": "x"})
    with pytest.raises(ValueError, match="not the fMRI data set"):
        datasets.load_fmri(foreign)
    with pytest.raises(FileNotFoundError, match="Check the path"):
        read(tmp_path / "a.csv", {"x": "x"})
    with pytest.raises(FileNotFoundError, match="Download"):
        datasets.load_fmri(tmp_path)
    with pytest.raises(FileNotFoundError, match="Download"):
        datasets.load_recording("laser", tmp_path)


def test_a_missing_dask_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=r"mmplrnn\[cluster\]"):
        sweep(dict, {"seed": [0]}, tmp_path, scheduler="never reached", verbose=False)


def test_unstable_units_that_no_modality_reads_give_a_warning_and_finite_states():
    model = fit(X, {"x": WAVE}, n_latent=6)
    growth = [0.5, 1.5, 1.7, 1.9, 2.1, 2.3]
    model.dynamics_ = model.dynamics_.replace(A=growth, W=np.zeros((6, 6)), h=np.zeros(6))
    model.decoders_["x"].weights[:, 1:] = 0
    with pytest.warns(RuntimeWarning, match="unstable in a direction"):
        posterior = model.infer({"x": WAVE})
    assert np.isfinite(posterior.mean).all()
    assert (
        posterior.cov.diagonal(0, 1, 2) < 101 * np.linalg.inv(model.model_.prior.precision).diagonal()
    ).all()
