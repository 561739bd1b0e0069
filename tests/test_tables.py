"""Properties of reading and writing tables, on generated ones."""

import csv
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from mmplrnn import parameters, read
from mmplrnn._io import reading, tables
from mmplrnn.datasets import write_table

WORDS = ["rest", "Prüfung", "a,b", "a;b", 'say "x"', "two,\nlines\nhere", "None", None]
COLUMNS = {"x": ["a", "b"], "word": "word"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "COLUMN_BLOCK", 1)  # so that small files have seams too
        patch.setattr(tables, "BLOCK", 300)
        patch.setattr(reading, "SAMPLE", 23)
        yield tmp_path_factory.mktemp("tables")


def table_of(rng, n_rows=60):
    x = np.round(rng.normal(size=(n_rows, 2)) * 10 ** rng.uniform(-2, 6, 2), 4)
    x[rng.random(x.shape) < 0.1] = np.nan
    words = np.array(WORDS, dtype=object)[rng.integers(len(WORDS), size=n_rows)]
    return pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "word": words}), {"x": x, "word": words}


@settings(max_examples=60)
@given(
    st.integers(0, 999),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", ",,", "xlsx"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["s", "D", "B", "MS", "ME", None]),
)
def test_a_written_table_reads_back_with_its_gaps_and_trials(folder, seed, dialect, encoding, frequency):
    rng = np.random.default_rng(seed)
    frame, expected = table_of(rng)
    kept = (rng.random(60) > 0.15) | np.isin(np.arange(60), [0, 29, 30, 59])
    times = pd.date_range("2020-01-01", periods=30, freq=frequency) if frequency else np.arange(30) / 4
    frame = frame.assign(time=np.tile(times, 2), block=np.repeat(["B", "A"], 30))[kept]
    frame = frame.sort_values("time", kind="stable") if seed % 2 else frame
    if dialect == "xlsx":
        frame.to_excel(path := folder / "a.xlsx", index=False)
    else:
        frame.to_csv(
            path := folder / "a.csv", sep=dialect[0], decimal=dialect[1], encoding=encoding, index=False
        )
    expected["x"][~kept], expected["word"][~kept] = np.nan, None
    halves = [
        {name: values[half] for name, values in expected.items()} for half in (slice(30), slice(30, 60))
    ]
    np.testing.assert_equal(read(path, COLUMNS, "block", "time"), halves)


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.sampled_from(["csv", "xlsx", "npz", "mat"]))
def test_a_damaged_file_is_read_or_refused_with_a_message(folder, seed, suffix):
    rng, path = np.random.default_rng(seed), folder / f"damaged.{suffix}"
    frame = table_of(rng, 12)[0][["a", "b"]].assign(t=range(12))
    arrays = {name: column.to_numpy() for name, column in frame.items()}
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "xlsx": lambda: frame.to_excel(path, index=False),
        "npz": lambda: np.savez(path, **arrays),
        "mat": lambda: savemat(path, arrays, do_compression=True),
    }[suffix]()
    raw = bytearray(path.read_bytes())
    at = rng.integers(len(raw))
    raw[at : at + rng.choice([0, 1, 30, 10**6])] = [b"", b'"', b"\n", b",", b"\0", b"\xff", b"x"][
        rng.integers(7)
    ]
    path.write_bytes(raw)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found = read(path, {"x": ["a", "b"]}, time="t")["x"]
        except ValueError as error:
            assert path.name in str(error) or "time column" in str(error)
        else:
            assert found.shape[1] == 2 and (
                suffix == "csv" or np.array_equal(found, frame[["a", "b"]], equal_nan=True)
            )


def from_text(folder, text, columns, **options):
    (path := folder / "typed.csv").write_text(text)
    return read(path, columns, **options)


def test_labels_that_look_like_numbers_stay_distinct(folder):
    codes = ["1.1", "1.10", "01", "1", "1E2", "100"]
    assert from_text(folder, "\n".join(["c", *codes]), {"c": "c"}, labels=["c"])["c"].tolist() == codes
    assert from_text(folder, "c\n1\n2\n1", {"c": "c"}, labels=["c"])["c"].tolist() == [1, 2, 1]


def test_a_late_cell_settles_the_decimal_mark_of_early_ones(folder):
    assert from_text(folder, "x;y\n" + "1.200;0\n" * 99 + "0,5;0", {"x": "x"})["x"][0] == 1200
    with pytest.raises(ValueError, match="decimal mark"):
        from_text(folder, "x;y\n" + "1.5;0\n" * 99 + "0,5;0", {"x": "x"})


@pytest.mark.parametrize("negative", ["({})", "{}-", "−{}"])
def test_negative_numbers_as_spreadsheets_write_them(folder, negative):
    low, lower = negative.format("0,5"), negative.format("1.200,25")
    (path := folder / "owed.tsv").write_text(f"x\tgrade\n{low}\t(1)\n{lower}\t2-\n3\t(1)\n", encoding="utf-8")
    found = read(path, {"x": "x", "grade": "grade"})
    assert found["x"].tolist() == [-0.5, -1200.25, 3] and found["grade"].tolist() == ["(1)", "2-", "(1)"]


def test_a_missing_mark_is_a_number_in_any_spelling(folder):
    np.testing.assert_equal(
        from_text(folder, "x\n1\n-999.0\n-999", {"x": "x"}, missing=[-999])["x"], [1, np.nan, np.nan]
    )


def test_stray_quotation_marks_swallow_no_rows_in_silence(folder):
    for text in ('x,n\n1,"a\n2,b\n3,c\n', 'x,n\n1,"a\n2,b\n3,"c\n4,d\n'):
        with pytest.raises(ValueError, match="Line 2 .*quotation mark"):
            from_text(folder, text, {"x": "x"})
    with pytest.warns(UserWarning, match="Line 3 .*spans several lines"):
        from_text(folder, 'x,n\n1,a\n2,"\n3,"\n4,d\n', {"x": "x"})


def test_a_very_wide_table_is_read(folder):
    names = [f"channel_{k}" for k in range(20_000)]
    text = "\n".join(",".join(row) for row in (names, ["0.5"] * 20_000, ["1.5"] * 20_000))
    assert from_text(folder, text, {"x": names[-1]})["x"].tolist() == [0.5, 1.5]


@settings(max_examples=300)
@given(st.text('=+-@;,|\t\r\n "a1', min_size=1, max_size=8), st.sampled_from(",;\t|"))
def test_written_text_starts_no_formula_under_any_separator(folder, text, separator):
    write_table(pd.DataFrame({"step": [0], text: [text]}), path := folder / "written.csv")
    with open(path, encoding="utf-8-sig", newline="") as file:
        found = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in found if cell.lstrip().startswith(tuple("=+-@"))]
    with open(path, encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file))[1][1].replace("'", "") == text


@given(st.text("=+-@;' a", min_size=1, max_size=6).map(lambda text: f"{text}ve".strip()))
def test_written_names_and_labels_read_back_the_same(folder, text):
    labels = [text, "other"] * 3
    write_table(pd.DataFrame({"x": np.arange(6) / 2, text: labels}), path := folder / "written.csv")
    assert read(path, {"x": "x", "label": text})["label"].tolist() == labels


def test_parameters_are_taken_as_they_were_typed(folder):
    assert [parameters.flag(word, "labels") for word in ("false", "No", 0, "TRUE", True)] == [0, 0, 0, 1, 1]
    assert parameters.listed("[[no_x2, 1e-6]]") == [["no_x2", 1e-6]] and parameters.listed(4) == [4]
    (path := folder / "names.csv").write_text("Day 3\nNO;1.10;010;470\n1.1;8;0;1\n")
    options = parameters.headings(path)
    assert [parameters.text(value, "columns", options) for value in (False, 1.1, 8, 470)] == [
        "NO",
        "1.10",
        "010",
        "470",
    ]
    for call in (lambda: parameters.flag("maybe", "a"), lambda: parameters.text(1, "a", ["1", "01"])):
        with pytest.raises(ValueError, match="true or false|quotes"):
            call()
