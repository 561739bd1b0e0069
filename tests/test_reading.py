import hashlib
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import h5py
import numpy as np
import pandas as pd
import pooch
import pytest
from scipy.io import savemat

from mmplrnn import datasets, read

TEXT = "t,roi1,roi2,task\n0,0.5,1.25,None\n2,,-3.5,Prüfung\n4,2.5,0.125,\n"
COLUMNS = {"bold": ["roi1", "roi2"], "stage": "task"}
EXPECTED = {
    "bold": np.array([[0.5, 1.25], [np.nan, -3.5], [2.5, 0.125]]),
    "stage": np.array(["None", "Prüfung", None]),
}
GERMAN = TEXT.replace(",", ";").replace(".", ",")


def written(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "data.csv").write_bytes(text.encode(encoding))
    return path


@pytest.mark.filterwarnings("ignore:.*cp1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        GERMAN,
        TEXT.replace(",", "\t").replace("\n", "\r\n"),
        "My study, day 1\n\n" + GERMAN.replace("\n", "\n\n"),
        TEXT.replace("roi1,roi2", " ROI1 , Roi2"),
        TEXT.replace("2,,", "2,#N/A,").replace("\n2", "\n,,,\n2"),
        TEXT.replace("2,,", "2,None,").replace("125,", "125,NA"),
    ],
)
def test_every_dialect_and_encoding_gives_the_same_arrays(tmp_path, text, encoding):
    np.testing.assert_equal(read(written(tmp_path, text, encoding), COLUMNS), EXPECTED)


def test_xlsx_and_npz(tmp_path):
    frame = pd.DataFrame(EXPECTED["bold"], columns=["ROI1", "roi2"]).assign(task=EXPECTED["stage"])
    frame.to_excel(tmp_path / "a.xlsx", startrow=2, index=False)
    np.testing.assert_equal(read(tmp_path / "a.xlsx", COLUMNS), EXPECTED)
    np.savez(tmp_path / "a.npz", bold=EXPECTED["bold"], block=[1, 1, 2])
    np.testing.assert_equal(
        read(tmp_path / "a.npz", {"b": "bold"}, "block"),
        [{"b": EXPECTED["bold"][:2]}, {"b": EXPECTED["bold"][2:]}],
    )


def test_trials_and_skipped_steps(tmp_path):
    path = written(tmp_path, "b,t,x\nB,0.033,1\nB,0.067,2\nB,0.167,3\nA,0,4\nA,0.033,5\n")
    np.testing.assert_equal(
        read(path, {"x": "x"}, "b", "t"), [{"x": [1, 2, np.nan, np.nan, 3]}, {"x": [4, 5]}]
    )
    with pytest.warns(UserWarning, match="Line 3 .* missing time step"):
        np.testing.assert_equal(
            read(written(tmp_path, "x,y\n1,2\n,\n3,4\n,\n"), {"x": "x"})["x"], [1, np.nan, 3]
        )


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("0,1\n2,1\n1,1", "'t' is unordered at line 4"),
        ("0,1\n1,1\n1,1", "'t' is repeated at line 4"),
        ("0,1\n1,1\n2,oops", "Line 4 .*'oops'.*'x'"),
        ("0,1,5", "Line 2 .* 3 cells"),
        ('0,"1,234"', "decimal mark"),
        ("", "no data"),
    ],
)
def test_what_is_ambiguous_is_named(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        read(written(tmp_path, "t,x\n" + rows), {"x": "x"}, time="t")


def test_a_misspelt_column(tmp_path):
    with pytest.raises(ValueError, match="Did you mean 'task'"):
        read(written(tmp_path, TEXT), {"stage": "tsak"})


def test_matlab_cell_arrays_in_both_versions(tmp_path):
    trials, cells = [np.arange(3.0 * n).reshape(3, n) for n in (8, 2)], np.empty(2, dtype=object)
    cells[:] = trials
    savemat(tmp_path / "old.mat", {"X": cells})
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        parts = [file.create_dataset(f"#refs#/{k}", data=trial.T) for k, trial in enumerate(trials)]
        for part in parts:
            part.attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("X", data=[[part.ref] for part in parts], dtype=h5py.ref_dtype).attrs[
            "MATLAB_class"
        ] = np.bytes_("cell")
    with open(tmp_path / "new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    for name in ("old.mat", "new.mat"):
        np.testing.assert_equal(read(tmp_path / name, {"x": "X"}), [{"x": trial.T} for trial in trials])


def test_the_authors_layouts(authors):
    lorenz = read(next(authors.glob("lorenz*.mat")), {"x": "Xnoisetrans", "c": "Ctrans"})
    assert lorenz["x"].shape == (1000, 3) and lorenz["c"].shape == (1000, 8)
    subjects, file = datasets.load_fmri(), authors / "NBKO_PLRNN_dataset.mat"
    blocks = read(file, {"bold": "Data[3].X", "stage": "Data[3].C_"})
    assert np.array_equal(np.vstack([block["bold"] for block in blocks]), subjects[3]["bold"])
    assert len(read(file, {"bold": "X"})) == 130 and np.mean(subjects[0]["stage"] == "Rest") == pytest.approx(
        0.33, abs=0.02
    )
    np.testing.assert_equal(datasets.load_fmri(authors / "NBKO_PLRNN_dataset_RestReference.mat"), subjects)


def test_the_download_is_checked_cached_and_explained(tmp_path, monkeypatch):
    cells = {name: np.empty(2, dtype=object) for name in ("X", "C_")}
    cells["X"][:], cells["C_"][:] = [np.ones((20, 5))] * 2, [np.eye(5)] * 2
    savemat(source := tmp_path / "served.mat", {"Data": cells})
    server = HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.delenv("MMPLRNN_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(pooch, "os_cache", lambda _: tmp_path / "cache")
    monkeypatch.setattr(type(datasets._FMRI), "url", f"http://127.0.0.1:{server.server_port}/served.mat")
    with pytest.raises(FileNotFoundError, match="intact"):
        datasets.load_fmri()
    intact = datasets._FMRI._replace(sha256=hashlib.sha256(source.read_bytes()).hexdigest())
    monkeypatch.setattr(datasets, "_FMRI", intact)
    assert np.array_equal(datasets.load_fmri()[0]["bold"], np.ones((10, 20)))
    server.shutdown()
    server.server_close()
    assert tuple(datasets.load_fmri()[0]["stage"][:5]) == datasets.STAGES
    (tmp_path / "cache" / intact.name).unlink()
    with pytest.raises(FileNotFoundError, match="put it in .*cache"):
        datasets.load_fmri()


def test_a_download_without_its_library_names_the_extra(monkeypatch):
    monkeypatch.delenv("MMPLRNN_DATA", raising=False)
    monkeypatch.setitem(sys.modules, "pooch", None)
    with pytest.raises(ImportError, match=r"https://.*dataBenchmark.csv needs pooch.*mmplrnn\[download\]"):
        datasets.load_recording("tanks")


def test_padding_and_an_empty_file(tmp_path):
    (path := tmp_path / "padded.csv").write_text("x,task\n1,rest\0\n2,rest\n")
    assert list(read(path, {"task": "task"})["task"]) == ["rest", "rest"]
    path.write_text("\n")
    with pytest.raises(ValueError, match="is empty"):
        read(path, {"task": "task"})
