"""Files of arrays and of streams, written by their own libraries."""

import io
import struct
import subprocess
import sys
from configparser import ConfigParser
from datetime import datetime, timezone

import edfio
import h5py
import numpy as np
import pandas as pd
import polars as pl
import pynwb
import pytest
from conftest import ROOT
from pynwb.behavior import Position
from pynwb.ecephys import ElectricalSeries
from scipy import sparse
from scipy.io import savemat

from mmplrnn import read
from mmplrnn._extras import EXTRAS

X = {"x": "x"}


def save(path, variables):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(
                {name: one.astype("S") if one.dtype.kind == "U" else one for name, one in variables.items()}
            )
    elif path.suffix == ".npy":
        np.save(path, np.rec.fromarrays(list(variables.values()), names=list(variables)))
    elif path.suffix == ".parquet":
        pd.DataFrame(variables).to_parquet(path)
    elif path.suffix == ".mat":
        savemat(
            path,
            {name: one.astype(object) if one.dtype.kind == "U" else one for name, one in variables.items()},
        )
    else:
        np.savez(path, **variables)
    return path


@pytest.mark.parametrize("suffix", [".h5", ".npy", ".npz", ".mat", ".parquet"])
def test_every_format_has_gaps_marks_times_and_trials(tmp_path, suffix):
    variables = {
        "t": np.array(["13/03/2024", "14/03/2024", "16/03/2024", "13/03/2024", "14/03/2024"]),
        "x": np.float32([0.5, -999.9, 2.5, 3.5, 4.5]),
        "n": np.array([1, 2, -1, 4, 5]),
        "s": np.array(["rest", "?", "run", "", "run"]),
        "block": np.array([7, 7, 7, 3, 3]),
    }
    path = save(tmp_path / f"a{suffix}", variables)
    first, second = read(path, {"v": ["x", "n"], "s": "s"}, "block", "t", missing=[-999.9, -1, "?"])
    np.testing.assert_equal(first["v"], [[0.5, 1], [np.nan, 2], [np.nan, np.nan], [2.5, np.nan]])
    assert first["s"].tolist() == ["rest", None, None, "run"] and second["s"].tolist() == [None, "run"]
    with pytest.raises(ValueError, match="Did you mean 'block'"):
        read(path, {"b": "blok"})
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match=f"a{suffix} is damaged"):
        read(path, X)


def test_a_bare_matrix_by_name_or_by_position(tmp_path):
    np.save(path := tmp_path / "a.npy", matrix := np.c_[np.arange(40) / 2, np.arange(120).reshape(40, 3)])
    assert np.array_equal(read(path, X)["x"], matrix)
    found = read(path, {"a": [1, 3], "b": "x[:, 1:]"}, time=0, output="pandas")
    assert np.array_equal(found["a"], matrix[:, [1, 3]]) and np.array_equal(found["b"], matrix[:, 1:])
    assert found["a"].index[-1] == 19.5
    for columns, message in (({"a": 4}, "4 channels"), ({"a": "a", "b": "b"}, "positions")):
        with pytest.raises(ValueError, match=message):
            read(path, columns)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}, {}]))
    np.savez(tmp_path / "a.npz", x=np.array([{}, {}]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match="pickled"):
            read(tmp_path / name, X)


def test_parquet_types(tmp_path):
    days = pd.date_range("2024-03-30", periods=3, tz="UTC", name="day")
    table = {
        "n": pd.array([1, None, 3]),
        "on": pd.array([True, None, False]),
        "s": pd.Categorical(["a", None, "b"]),
    }
    pd.DataFrame(table, days).to_parquet(path := tmp_path / "a.parquet")
    found = read(path, {"v": ["n", "on"], "s": "s"}, time="day", output="pandas")
    np.testing.assert_equal(found["v"].to_numpy(), [[1, 1], [np.nan, np.nan], [3, 0]])
    assert found["s"].index.tolist() == days.tolist() and found["s"].isna().tolist() == [False, True, False]
    pl.DataFrame({"x": [[1, 2], [3, 4], [5, 6]]}).write_parquet(path)
    assert read(path, X)["x"].tolist() == [[1, 2], [3, 4], [5, 6]]


def test_a_wide_matrix_is_not_turned_in_silence(tmp_path, recwarn):
    wide = np.arange(40.0 * 900).reshape(40, 900)
    path = save(tmp_path / "a.mat", {"x": wide, "few": wide[:3]})
    assert np.array_equal(read(path, X, time_axis=0)["x"], wide)
    assert np.array_equal(read(path, {"x": "few"})["x"], wide[:3].T)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="time_axis=0"):
        assert np.array_equal(read(path, X)["x"], wide.T)


def test_sparse_matrices(tmp_path):
    counts = np.random.default_rng(0).poisson(0.2, (50, 3)).astype(float)
    savemat(tmp_path / "a.mat", {"s": {"x": sparse.csc_array(counts.T)}})
    sparse.save_npz(tmp_path / "a.npz", sparse.csr_array(counts))
    assert all(np.array_equal(read(tmp_path / name, X)["x"], counts) for name in ("a.mat", "a.npz"))


@pytest.mark.parametrize("suffix", [".h5", ".mat", ".npz"])
@pytest.mark.parametrize("order", [(2, 1, 0), (0, 2, 1), (1, 0, 2)])
def test_three_axes_are_trials_once_they_are_named(tmp_path, suffix, order):
    epochs, codes = np.arange(60.0).reshape(3, 10, 2), np.arange(30).reshape(3, 10)
    variables = {
        "x": epochs.transpose(order),
        "code": codes.T,
        "t": np.arange(10) / 2,
        "kind": np.array([4, 5, 6]),
    }
    path = save(tmp_path / f"a{suffix}", variables)
    columns = {name: name for name in ("x", "code", "kind")}
    found = read(path, columns, time="t", trial_axis=order.index(0), time_axis=order.index(1))
    np.testing.assert_equal(
        found, [{"x": epochs[k], "code": codes[k], "kind": [4 + k] * 10} for k in range(3)]
    )
    if suffix != ".npz":
        with pytest.raises(ValueError, match="time_axis=.*trial_axis="):
            read(path, X)


def test_struct_arrays_and_complex_numbers(tmp_path):
    cells = np.array([(np.arange(3.0),), (np.arange(4.0),)], dtype=[("x", object)])
    savemat(path := tmp_path / "a.mat", {"s": cells, "z": [1j, 2], "on": np.array([True, False])})
    assert len(read(path, {"x": "s[1].x"})["x"]) == 4 and read(path, {"x": "on"})["x"].tolist() == [1, 0]
    for name, message in (("s[2].x", "only 2 cells"), ("z", "complex"), ("s", "fields")):
        with pytest.raises(ValueError, match=message):
            read(path, {"x": name})


def test_cells_of_spike_times_and_padded_labels(tmp_path):
    cells = np.array([np.array([0.05, 0.25]), np.array([]), np.array([0.12])], dtype=object)
    savemat(path := tmp_path / "a.mat", {"times": cells, "s": np.array(["rest", "go"])})
    found = read(path, {"n": "times"}, time="times", events=True, step=0.1)
    assert found["n"].tolist() == [[1, 0, 0], [0, 0, 1], [1, 0, 0]]
    assert read(path, {"s": "s"})["s"].tolist() == ["rest", "go"]


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def old_object(name, kind):
    """An object as MAT-file version 5 holds it: a matrix of class 17, with three names and a handle."""
    handle = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    handle += element(6, np.uint32([0xDD000000, 2, 1, 1, 1, 1]).tobytes())
    names = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, handle))


def test_matlab_objects_are_refused_by_their_type(tmp_path):
    savemat(file := io.BytesIO(), {"x": [1.0, 2.0]})
    (path := tmp_path / "a.mat").write_bytes(
        file.getvalue() + old_object("s", "string") + old_object("T", "table")
    )
    assert read(path, X)["x"].tolist() == [1, 2]
    for name, message in (("s", "MATLAB string.*cellstr"), ("T.x", "MATLAB table.*table2struct")):
        with pytest.raises(ValueError, match=message):
            read(path, {"v": name})
    with h5py.File(path, "w", userblock_size=512) as file:
        handle = file.create_dataset("data/stage", data=np.uint32([[0xDD000000, 2, 1, 1, 1, 1]]))
        handle.attrs.update(MATLAB_class=np.bytes_("categorical"), MATLAB_object_decode=3)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    with pytest.raises(ValueError, match="'data.stage'.*categorical.*cellstr"):
        read(path, {"v": "stage"})


def wave(times):
    return np.sin(2 * np.pi * 0.5 * times)


@pytest.mark.parametrize(("file", "signal"), [(edfio.Edf, edfio.EdfSignal), (edfio.Bdf, edfio.BdfSignal)])
def test_edf(tmp_path, file, signal, capsys):
    fast, slow = 50 * wave(np.arange(2000) / 100), 36 + np.arange(20) / 10
    notes = [edfio.EdfAnnotation(0, 12, "awake"), edfio.EdfAnnotation(12, 8, "N1")]
    signals = [
        signal(fast, 100, label="EEG Fz"),
        signal(-fast, 100, label="EEG Cz"),
        signal(slow, 1, label="Temp"),
    ]
    file(signals, annotations=notes).write(path := tmp_path / "a.edf")
    assert np.allclose(read(path, {"eeg": ["EEG Fz", "eeg cz"]})["eeg"], np.c_[fast, -fast], atol=0.01)
    columns = {"eeg": "EEG Fz", "temp": "Temp", "stage": "annotations"}
    with pytest.raises(ValueError, match=r"rates \[1.0, 100.0\].*step="):
        read(path, columns)
    found = read(path, columns, step=0.1)
    assert (
        np.allclose(found["eeg"][9:-9], fast[::10][9:-9], atol=0.1) and "filtered" in capsys.readouterr().out
    )
    assert np.allclose(found["temp"][::10], slow, atol=0.01) and np.isnan(found["temp"]).sum() == 180
    assert found["stage"].tolist() == ["awake"] * 120 + ["N1"] * 80


def test_nwb(tmp_path):
    file = pynwb.NWBFile("simulated", "a", datetime(2024, 1, 1, tzinfo=timezone.utc))
    group = file.create_electrode_group("probe", "a probe", "CA1", file.create_device("rig"))
    for _ in range(2):
        file.add_electrode(group=group, location="CA1")
    stored = (1000 * wave(np.arange(10_000) / 500)).astype(np.int16)
    electrodes = file.create_electrode_table_region([0, 1], "both")
    scales = {"conversion": 1e-3, "offset": 5.0, "channel_conversion": [1.0, 2.0]}
    lfp = ElectricalSeries(
        name="lfp", data=np.c_[stored, stored], electrodes=electrodes, rate=500.0, **scales
    )
    file.add_acquisition(lfp)
    position = file.create_processing_module("behavior", "what it did").add(Position())
    position.create_spatial_series(
        "xy", np.arange(40.0).reshape(20, 2), reference_frame="door", timestamps=np.arange(20.0)
    )
    spikes = [np.sort(np.random.default_rng(unit).uniform(0, 15, 90)) for unit in range(2)]
    for unit, end in ((0, 20.0), (1, 15.0)):
        file.add_unit(id=unit + 5, spike_times=spikes[unit], obs_intervals=[[0.0, end]])
    file.add_trial_column("side", "where the cue was")
    for start, side in ((2.0, "left"), (14.0, "right")):
        file.add_trial(start, start + 3, side=side)
    file.add_invalid_time_interval(4.0, 4.5)
    with pynwb.NWBHDF5IO(path := tmp_path / "a.nwb", "w") as writer:
        writer.write(file)

    columns = {"n": "units", "lfp": "lfp", "xy": "xy", "side": "trials.side"}
    first, second = read(path, columns, "trials", step=0.1, output="pandas")
    valid = (first["n"].index < 4) | (first["n"].index > 4.45)
    assert all(table[~valid].isna().all(axis=None) for table in first.values()) and valid.sum() == 25
    assert np.array_equal(first["n"][5][valid], np.histogram(spikes[0], np.linspace(2, 5, 31))[0][valid])
    assert second["n"].isna().sum().tolist() == [0, 20] and set(second["side"]) == {"right"}
    assert np.allclose(second["lfp"], 5 + np.outer(wave(second["lfp"].index), [1, 2]), atol=0.01)
    assert second["xy"].dropna().values.tolist() == [[28, 29], [30, 31], [32, 33]]
    for options, message in (({"time": "xy"}, "own times"), ({"trial": "xy"}, "intervals"), ({}, "step=")):
        with pytest.raises(ValueError, match=message):
            read(path, columns, **options)


@pytest.mark.parametrize(
    ("suffix", "extra", "module"),
    [
        ("xlsx", "excel", "openpyxl"),
        ("mat", "matlab", "pymatreader"),
        ("h5", "hdf5", "h5py"),
        ("parquet", "parquet", "pyarrow.parquet"),
        ("edf", "edf", "edfio"),
        ("nwb", "nwb", "pynwb"),
    ],
)
def test_a_missing_library_names_its_extra_and_damage_is_named(tmp_path, monkeypatch, suffix, extra, module):
    (path := tmp_path / f"a.{suffix}").write_text("x\n1\n")
    with pytest.raises(ValueError, match="damaged"):
        read(path, X)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"Reading a.{suffix} needs .*mmplrnn\[{extra}\]"):
        read(path, X)


def test_each_extra_that_a_message_names_installs_its_library():
    (settings := ConfigParser()).read(ROOT / "settings.ini")
    for package, extra in EXTRAS.items():
        assert f"{package}>=" in settings["extras"][extra]
        assert package not in settings["requirements"]["install"]


def test_every_module_loads_and_reads_text_without_the_extras():
    absent = sorted(EXTRAS.keys() - {"cloudpickle"})  # which joblib may need for itself
    code = f"""
import sys
class Absent:
    def find_spec(name, *_):
        if name in {absent}:
            raise ModuleNotFoundError(name, name=name)
sys.meta_path.insert(0, Absent)
import mmplrnn
for name in (*mmplrnn._MODULES, *mmplrnn.__all__):
    getattr(mmplrnn, name)
print(len(mmplrnn.read(mmplrnn.datasets.example_file(), dict(x="position"))["x"]))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "595"
