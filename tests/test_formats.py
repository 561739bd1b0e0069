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
import pyarrow as pa
import pynwb
import pytest
from conftest import ROOT
from pynwb.behavior import CompassDirection, Position
from pynwb.ecephys import ElectricalSeries
from scipy import sparse
from scipy.io import savemat

from mmplrnn import Spikes, align, read
from mmplrnn._data.trials import familiar
from mmplrnn._extras import EXTRAS
from mmplrnn._report.plans import Stated, propose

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
        ("h5", "hdf5", "h5py"),
        ("parquet", "parquet", "pyarrow.dataset"),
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


def as_version_73(path, fill):
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def test_cells_and_structs_come_in_matlabs_order(tmp_path):
    cells = np.empty((2, 3), object)
    for k in range(6):
        cells[k % 2, k // 2] = np.full(4, float(k))  # X{k + 1}

    def fill(file):
        parts = [
            [file.create_dataset(f"#refs#/{one[0]}", data=one[None]).ref for one in row] for row in cells.T
        ]
        for name in ("cells", "one/x", "many/x"):
            dataset = file.create_dataset(name, data=parts, dtype=h5py.ref_dtype)
            if name != "many/x":  # the fields of a struct array have no class
                dataset.attrs["MATLAB_class"] = np.bytes_("cell")

    many = np.empty((2, 3), [("x", object)])
    many["x"] = cells
    savemat(old := tmp_path / "old.mat", {"cells": cells, "one": {"x": cells}, "many": many})
    for path in (old, as_version_73(tmp_path / "new.mat", fill)):
        for name in ("cells", "one.x", "one[0].x", "many.x"):
            assert [trial["x"][0] for trial in read(path, {"x": name})] == list(range(6))
        for name in ("cells[3]", "one[0].x[3]", "many[3].x"):
            assert read(path, {"x": name})["x"].tolist() == [3] * 4


def test_the_numbers_of_a_struct_array_are_a_series(tmp_path):
    events = np.array([(0.5, "go"), (np.empty(0), "stop"), (2.5, "go")], [("x", object), ("kind", object)])
    savemat(path := tmp_path / "a.mat", {"events": events})
    np.testing.assert_equal(
        read(path, {"x": "x", "s": "kind"}), {"x": [0.5, np.nan, 2.5], "s": ["go", "stop", "go"]}
    )


@pytest.mark.parametrize(
    ("stored", "fill", "notes", "expected"),
    [
        (np.int16([1, -999, 3]), -999, {}, [1, np.nan, 3]),
        (np.int16([0, 1, 3]), 0, {}, [0, 1, 3]),
        (np.int16([1, 2, 3]), 2, {}, [1, 2, 3]),
        (np.float32([1, -99.9, 3]), None, {"missing_value": -99.9}, [1, np.nan, 3]),
        (np.int16([1, 500, -3]), None, {"valid_range": [0, 100], "scale_factor": 2}, [2, np.nan, np.nan]),
        (np.int16([1, 500, -3]), None, {"valid_min": 0}, [1, 500, np.nan]),
        (np.int8([1, -56, -1]), None, {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 200, np.nan]),
        (np.int16([1, 30000]), None, {"scale_factor": np.int16(2)}, [2, 60000]),
    ],
)
def test_hdf5s_marks_of_missing_data(tmp_path, stored, fill, notes, expected):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=stored, fillvalue=fill).attrs.update(notes)
    np.testing.assert_equal(read(path, X)["x"], expected)


@pytest.mark.parametrize("suffix", [".parquet", ".feather"])
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-29", periods=6, tz="Europe/Berlin").delete(3),
        pd.Index([0, 0.5, 1, 2, 2.5]),
        pd.RangeIndex(100, 110, 2, name="ms"),
    ],
)
def test_the_stored_index_places_the_rows(tmp_path, suffix, index):
    series = pd.Series(np.arange(5.0), index, name="x")
    table = pa.table(series.to_frame())
    writer = pytest.importorskip(f"pyarrow{suffix}")
    (writer.write_table if suffix == ".parquet" else writer.write_feather)(
        table, path := tmp_path / f"a{suffix}"
    )
    found = read(path, X, output="pandas")["x"]
    assert found.dropna().to_dict() == series.to_dict() and len(found) == 5 + (index.name is None)
    assert str(getattr(found.index, "tz", "")) == str(getattr(index, "tz", ""))
    assert familiar(table).to_dict() == series.to_frame().to_dict()


def test_spike_times_as_a_column(tmp_path):
    times = np.array([[0.05], [0.15], [0.16], [0.35]])
    for given in (times, times.T, pd.DataFrame(times)[[0]].to_numpy(), pd.DataFrame(times)):
        assert align({"n": Spikes(given)}, step=0.1)["n"].tolist() == [[1], [2], [0], [1]]
    np.savez(path := tmp_path / "a.npz", t=times, unit=[[7], [3], [7], [7]])
    assert read(path, {"n": "unit"}, time="t", events=True, step=0.2)["n"].tolist() == [[1, 2], [0, 1]]
    with pytest.raises(ValueError, match="one column"):
        Spikes(np.ones((50, 2)))


def test_an_edf_file_with_a_pause_and_lost_samples(tmp_path):
    values = np.arange(40.0)
    values[5] = -999
    signal = edfio.EdfSignal(
        values, 10, label="x", physical_range=(-1000, 1000), digital_range=(-30000, 30000)
    )
    signal.digital[7] = -32768
    notes = [edfio.EdfAnnotation(7, 1, "awake"), edfio.EdfAnnotation(8.8, 0.2, "BAD_ACQ_SKIP")]
    raw = edfio.Edf([signal], annotations=notes).to_bytes().replace(b"EDF+C", b"EDF+D")
    for old, new in ((b"+3\x14\x14", b"+8\x14\x14"), (b"+2\x14\x14", b"+7\x14\x14")):
        raw = raw.replace(old, new)
    (path := tmp_path / "a.edf").write_bytes(raw)
    found = read(path, {"x": "x", "s": "annotations"}, missing=[-999])
    expected = np.r_[0:20, np.full(50, np.nan), 20:40]
    expected[[5, 7, 88, 89]] = np.nan
    np.testing.assert_allclose(found["x"], expected, atol=0.02)
    assert np.flatnonzero(found["s"] == "awake").tolist() == list(range(70, 80))


def test_what_nwb_says_of_its_series(tmp_path):
    file = pynwb.NWBFile("simulated", "a", datetime(2024, 1, 1, tzinfo=timezone.utc))
    times = np.arange(1000) / 100

    def add(name, data, timestamps, **options):
        file.add_acquisition(
            pynwb.TimeSeries(name=name, data=data, unit="V", timestamps=timestamps, **options)
        )

    add("light", [1.0, 5.0, 2.0], [0.0, 2.0, 7.0], continuity="step", conversion=2.0, offset=1.0)
    add("licks", np.ones(3), [0.2, 0.4, 8.9], continuity="instantaneous")
    add("water", [0.5, 0.25, 2.0], [0.2, 0.4, 8.9], continuity="instantaneous")
    add("lfp", np.where((times >= 4.6) & (times < 5.4), 1e6, 1.0), times)
    compass = file.create_processing_module("behavior", "what it did").add(CompassDirection())
    heading = (355 + times + 3 * np.sin(40 * times)) % 360
    compass.create_spatial_series(
        "heading", heading, reference_frame="north", timestamps=times, unit="degrees"
    )
    for k, number in enumerate((0, 1, 0)):
        file.add_unit(id=number, spike_times=np.arange(0.05, 10, 1 / (k + 1)))
    file.add_invalid_time_interval(4.6, 5.4)
    with pynwb.NWBHDF5IO(path := tmp_path / "a.nwb", "w") as writer:
        writer.write(file)

    names = ["light", "licks", "water", "lfp", "heading", "heading.xy", "units"]
    found = read(path, dict(zip(names, names)), step=1, output="pandas")
    assert all(
        np.flatnonzero(pd.DataFrame(one).isna().any(axis=1)).tolist() == [4, 5] for one in found.values()
    )
    found = {name: one.dropna() for name, one in found.items()}
    assert found["light"].tolist() == [3, 3, 11, 11, 11, 5, 5, 5]
    assert found["licks"].tolist() == [2, 0, 0, 0, 0, 0, 1, 0] and found["water"].tolist() == [
        0.75,
        0,
        0,
        0,
        0,
        0,
        2,
        0,
    ]
    assert np.allclose(found["lfp"], 1) and found["units"].mean().to_dict() == {"0 0": 1, 1: 2, "0 2": 3}
    assert np.allclose(found["heading"], (355 + found["heading"].index) % 360, atol=1)
    assert {"heading", "heading.xy"} & set(propose(path, Stated(options={"step": 0.1}))[0].columns) == {
        "heading.xy"
    }
    assert np.allclose(found["heading.xy"]["sin"], np.sin(np.radians(found["heading"])), atol=0.01)


def test_an_irregular_nwb_series_loses_no_sample(tmp_path):
    file = pynwb.NWBFile("simulated", "a", datetime(2024, 1, 1, tzinfo=timezone.utc))
    times = np.random.default_rng(0).exponential(size=200).cumsum()
    file.add_acquisition(pynwb.TimeSeries(name="x", data=times, unit="s", timestamps=times))
    with pynwb.NWBHDF5IO(path := tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    found = read(path, X, output="pandas")["x"].dropna()
    assert found.tolist() == times.tolist() and np.abs(found.index.to_numpy() - times).mean() < 0.1
