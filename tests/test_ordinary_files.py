"""Tables as programs and people write them give the same result as their clean twins."""

import bz2
import csv
import datetime
import gzip
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmplrnn import read
from mmplrnn._data.gathering import gather
from mmplrnn._data.trials import Layout, find_layout
from mmplrnn._io import tables

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*cp1252")
X, XY = {"x": "x"}, {"v": ["x", "y"]}
TWIN = [[0.5, 10.5], [0.6, 11.5], [0.7, 12.5]]


@pytest.fixture
def of(tmp_path):
    def from_text(text, columns, **options):
        (path := tmp_path / "typed.txt").write_bytes(text.encode())
        return read(path, columns, verbose=False, **options)

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        "# t x y\n0 0.5 10.5\n1 0.6 11.5\n2 0.7 12.5\n",
        "# made by a script\n# t x y\n0,0.5,10.5\n1,0.6,11.5\n2,0.7,12.5\n",
        "# t\tx\ty\n0\t0.5\t10.5\n1\t0.6\t11.5\n2\t0.7\t12.5\n",
        "#t,x,y\n0,0.5,10.5\n# a pause\n1,0.6,11.5\n2,0.7,12.5\n# the end\n",
        "% columns: t x y\n  0   0.5  10.5 \n  1\t0.6  11.5\n  2   0.7  12.5\n",
        "# x y\n# mV mV\n0.5 10.5\n0.6 11.5\n0.7 12.5\n",
        "#,x,y\n1,0.5,10.5\n2,0.6,11.5\n3,0.7,12.5\n",
        '"x" "y"\n"1" 0.5 10.5\n"2" 0.6 11.5\n"3" 0.7 12.5\n',
        "x\ty\n4\t0.5\t10.5\n7\t0.6\t11.5\n9\t0.7\t12.5\n",
        "x,y\nfirst,0.5,10.5\nsecond,0.6,11.5\nthird,0.7,12.5\n",
        '"","x","y"\n"1",0.5,10.5\n"2",0.6,11.5\n"3",0.7,12.5\n',
        "frame,x,y\n1,0.5,10.5,\n2,0.6,11.5,\n3,0.7,12.5,\n",
        "x,y,\n0.5,10.5,\n0.6,11.5,\n0.7,12.5,\n",
        "x;y;state\n[mV];(°C);\n0,5;10,5;a\n0,6;11,5;b\n0,7;12,5;a\n",
        "x,y\nmV,mV\nfloat,float\n0.5,10.5\n0.6,11.5\n0.7,12.5\n",
        "rate,100\nsubject,A\n\nx,y\n0.5,10.5\n0.6,11.5\nx,y\n0.7,12.5\n",
        "x,y\r0.5,10.5\r0.6,11.5\r0.7,12.5",
    ],
)
def test_headers_by_name_and_by_position(of, text):
    assert of(text, XY)["v"].tolist() == TWIN
    if "state" not in text and "y,\n" not in text:
        assert of(text, {"v": [-2, -1]})["v"].tolist() == TWIN or text.startswith("frame")


@pytest.mark.parametrize(
    "text",
    [
        "0.5,10.5\n0.6,11.5\n0.7,12.5",
        "# motion\n 0.5  10.5\n 0.6  11.5\n 0.7  12.5\n",
        "0,5;10,5\n0,6;11,5\n0,7;12,5\n",
        "0,5 10,5\n0,6 11,5\n0,7 12,5\n",
        "My recording\n0.5\t10.5\tblock 1\n0.6\t11.5\tblock 1\n0.7\t12.5\tblock 2\n",
        "0,1\n0.5,10.5\n0.6,11.5\n0.7,12.5\n",
    ],
)
def test_positions_lose_no_row(of, text):
    assert of(text, {"v": [0, 1]})["v"].tolist() == TWIN
    assert of(text, {"v": np.int64(1)})["v"].tolist() == [10.5, 11.5, 12.5]


def test_what_only_looks_like_a_comment_or_a_header(of):
    assert of("% ok,x\n5,1\n6,2", {"x": "% ok"})["x"].tolist() == [5, 6]
    assert of("s,x\n% a,1\n#2,2\nb,3", X)["x"].tolist() == [1, 2, 3]
    for text, message in (
        ("# t x\n0.1 1.5 9\n0.2 2.5 9", "2 words.*3 cells"),
        ("x,y\n1,2,\n2,3,\n3,4,", "row_names=True"),
        ("ch,1,2,3\nx,1.5,2.5,3.5\ny,2,3,4", "row for each channel"),
    ):
        with pytest.warns(UserWarning, match=message):
            of(text, X)


@pytest.mark.parametrize(
    "codes", ["210130 210131 210201", "0958 0959 1000", "2359 0000 0001", "095959 100000 100001"]
)
def test_short_codes_are_times_if_that_makes_them_even(of, codes):
    assert len(of("t,x\n" + codes.replace(" ", ",1\n") + ",1", X, time="t")["x"]) == 3


def test_no_row_is_lost_in_silence(of):
    assert len(of("0,1\n3,0\n0,1\n1,1", {"n": [0, 1]}, header=True)["n"]) == 3
    assert of('"time" "x"\n"1" 0 1.5\n"2" 1 2.5', X, time="time")["x"].tolist() == [1.5, 2.5]
    assert of("x\n1\n2\n\n\n", X)["x"].tolist() == [1, 2]
    with pytest.warns(UserWarning, match="Line 3 .*empty"):
        of("x\n1.5\n\n3.5\n", X)
    with pytest.warns(UserWarning, match="header=True"):
        of("400,410\n" + "0.2,0.3\n" * 9, {"v": [0, 1]})
    with pytest.warns(UserWarning, match="only rounded.*rate="):
        of("t,x\n" + "".join(f"{k / 60:.2f},1\n" for k in range(99)), X, time="t")


def test_a_short_year_may_come_first(of):
    with pytest.warns(UserWarning, match="year first"):
        found = of("t,x\n24-03-13,1\n24-03-14,2", X, time="t", output="pandas")
    assert found["x"].index[1] == pd.Timestamp("2024-03-14")


def test_blocks_pass_midnight_and_units_in_names_are_noticed(of):
    text = "a,b,minutes,s\n23:00,23:30,30,W\n23:30,00:30,60,N1\n00:30,01:00,30,N2"
    assert of(text, {"s": "s"}, time="a", end="b")["s"].tolist() == ["W", "N1", "N1", "N2"]
    with pytest.warns(UserWarning, match="'minutes' was taken to be in seconds"):
        of(text, {"s": "s"}, time="a", duration="minutes", step="10min")


def test_numbers_as_names_or_as_data(of):
    counts = "2,0,1\n5,6,7\n8,9,10\n"
    assert of(counts, {"n": range(3)})["n"].tolist() == [[2, 0, 1], [5, 6, 7], [8, 9, 10]]
    assert of(counts, {"n": "0"}, header=True)["n"].tolist() == [6, 9]
    assert of("time,470,1\n0,0.5,7.5\n1,0.6,8.5", {"v": [1, 470]})["v"].tolist() == [[7.5, 0.5], [8.5, 0.6]]
    with pytest.raises(ValueError, match="header=True"):
        of(counts, {"n": ["0", "1"]})
    with pytest.warns(UserWarning, match="header=False"):
        assert len(of("0,1\n5,6\n7,8", {"n": [0, 1]})["n"]) == 2
    assert len(of("0,1\n5,6\n7,8", {"n": [0, 1]}, header=False)["n"]) == 3
    for columns, message in ((X, "no header.*positions"), ({"n": 3}, "has 3 columns")):
        with pytest.raises(ValueError, match=message):
            of(counts, columns)


def test_row_names_that_could_be_a_column(of):
    text = "x\ty\tnote\n1\t0.5\t10.5\t\n2\t0.6\t11.5\t\n3\t0.7\t12.5\t\n"
    with pytest.warns(UserWarning, match="row_names=False"):
        assert of(text, XY)["v"].tolist() == TWIN
    assert of(text, X, row_names=False)["x"].tolist() == [1, 2, 3]
    assert of('"x"\n"1" 0.5\n"2" 0.6\n', X)["x"].tolist() == [0.5, 0.6]
    assert of("x\n1,5\n2,5\n", X)["x"].tolist() == [1.5, 2.5]


def test_a_row_of_units_is_told_from_a_faulty_first_value(of):
    assert of("time,x\n,mV\n2024-01-01,1.5\n2024-01-02,2.5", X, time="time")["x"].tolist() == [1.5, 2.5]
    with pytest.warns(UserWarning, match="Line 2 .*units"):
        assert of("x\nlost\n1\n2\n3", X)["x"].tolist() == [1, 2, 3]
    np.testing.assert_equal(of("x,y\nlost,lost\n1,2\n2,3", X, missing=["lost"])["x"], [np.nan, 1, 2])
    assert of("x,y\nlow,off\n1,2\n3,4", X, labels=["x"])["x"].tolist() == ["low", "1", "3"]
    for units in ("-,-", "s,1"):
        assert of(f"t,x\n{units}\n0,1.5\n1,2.5\n2,3", X, time="t")["x"].tolist() == [1.5, 2.5, 3]
    for text in ("t,x\n0,oops\n1,2\n2,3", "s,x\nrest,oops\nrest,2\nrun,3"):
        with pytest.raises(ValueError, match="Line 2 .*'oops'"):
            of(text, X)


@pytest.mark.parametrize("name", ["nose y", "nose_y", "Nose.Y", ("nose", "y"), ("net", "nose", "y"), 2])
def test_stacked_headers(of, name):
    text = "scorer,net,net,net,net\nbodyparts,nose,nose,tail,tail\ncoords,x,y,x,y\n0,1,2,3,4\n1,5,6,7,8\n"
    assert of(text, {"v": [name]})["v"].tolist() == [[2], [6]]
    with pytest.raises(ValueError, match="'nose x', 'tail x'"):
        of(text, X)


def test_a_workbook_with_merged_names_and_units(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Day 1"],
        [None, "nose", None, "tail", None],
        ["t", *"xyxy"],
        [0, 1, 2, 3, 4],
        [1, 5, 6, 7, 8],
    ]:
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    assert read(path, {"v": ["tail y", 1]}, time="t")["v"].tolist() == [[4, 1], [8, 5]]


def zipped(path, raw):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", raw)
    return path.read_bytes()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_text(tmp_path, pack):
    path, raw = tmp_path / "a.dat", "x\ty\n0.5\t10.5\n0.6\t11.5\n0.7\t12.5\n".encode("utf-16")
    path.write_bytes(packed := pack(path, raw) if pack is zipped else pack(raw))
    assert read(path, XY)["v"].tolist() == TWIN
    path.write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="damaged"):
        read(path, XY)


def test_binary_is_never_printed(tmp_path):
    (path := tmp_path / "a.bin").write_bytes(np.random.default_rng(0).bytes(3000))
    with pytest.raises(ValueError, match="^a.bin is not text"):
        read(path, X)


@pytest.mark.parametrize(
    ("spelling", "frequency"),
    [
        ("%Y%m%d", "D"),
        ("%Y%m", "MS"),
        ("%Y%m%d%H%M", "6h"),
        ("%d/%m/%Y", "D"),
        ("%m/%d/%y", "D"),
        ("%d.%m.%Y", "MS"),
        ("%d-%b-%y", "W"),
        ("%B %d, %Y", "B"),
        ("%a %d %b %Y %H:%M", "h"),
        ("%b %Y", "MS"),
        ("%m/%Y", "QS"),
        ("%m/%d/%Y %I:%M %p", "5h"),
        ("%d.%m.%Y %H:%M:%S,%f", "250ms"),
        ("%Y/%m/%d %H:%M", "h"),
        ("%G-W%V", "W-MON"),
        ("%YM%m", "MS"),
        ("%a %b %d %H:%M:%S %Y", "h"),
        ("%Y-%m-%d_%H-%M-%S", "min"),
    ],
)
def test_typed_dates(of, spelling, frequency):
    dates = pd.date_range("2024-01-20", periods=30, freq=frequency)
    text = pd.DataFrame({"when": dates.strftime(spelling), "x": range(30)}).drop(7).to_csv(index=False)
    with pytest.warns(UserWarning, match="skips 1 step.*line 9"):
        found = of(text, X, time="when", output="pandas")["x"]
    assert found.index.tolist() == dates.tolist() and found.isna().tolist() == [k == 7 for k in range(30)]


@pytest.mark.parametrize("spelling", ["%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S%p", "%I %p"])
def test_clock_times_pass_noon_and_midnight(of, spelling):
    times = pd.date_range("2024-01-01 10:00", periods=20, freq="h")
    text = pd.DataFrame({"t": times.strftime(spelling), "x": range(20)}).to_csv(index=False)
    assert (
        of(text, X, time="t", output="pandas")["x"].index.tolist() == (times - times[0].normalize()).tolist()
    )


def test_we_ask_only_where_day_and_month_are_ambiguous(of):
    text = "day,at,x\n01/03/2024,9:30,1\n02/03/2024,9:30,2\n03/03/2024,9:30,3\n"
    with pytest.raises(ValueError, match="day_first=True"):
        of(text, X, time="day")
    for day_first, second in ((True, "2024-03-02 09:30"), (False, "2024-02-03 09:30")):
        found = of(text, X, time=["day", "at"], day_first=day_first, output="pandas")
        assert found["x"].index[1] == pd.Timestamp(second)
    with pytest.raises(ValueError, match="'31/02/2024'"):
        of("t,x\n28/02/2024,1\n31/02/2024,2", X, time="t")


@pytest.mark.parametrize(("day", "fault"), [("2021-03-28", "went forward"), ("2021-10-31", "autumn")])
def test_local_clocks(of, day, fault):
    times = pd.date_range(day, periods=8, freq="h", tz="Europe/Berlin")
    text = pd.DataFrame({"t": times.tz_localize(None), "x": range(8)}).to_csv(index=False)
    with pytest.raises((UserWarning, ValueError), match=f"{fault}.*time_zone="):
        of(text, X, time="t")
    assert (
        of(text, X, time="t", time_zone="Europe/Berlin", output="pandas")["x"].index.tolist()
        == times.tolist()
    )


@pytest.mark.parametrize(
    ("rate", "digits", "jitter"), [(256, 3, 0), (512, 3, 0), (29.97, 2, 0), (30, 4, 0.1)]
)
def test_rounded_and_jittered_clocks(of, rate, digits, jitter):
    steps = np.delete(np.arange(2000), [700, 701])
    times = (steps + jitter * np.random.default_rng(0).normal(size=len(steps))) / rate
    text = pd.DataFrame({"t": times.round(digits), "x": steps}).to_csv(index=False)
    with pytest.warns(UserWarning, match="skips 2 step"):
        assert of(text, X, time="t")["x"][steps].tolist() == steps.tolist()


@pytest.mark.parametrize("order", [["subject", "region", "t"], ["t", "region"], ["v"]])
def test_a_long_table_equals_its_wide_twin(of, order):
    index = pd.MultiIndex.from_product(
        [["a", "b"], range(4), ["r10", "r2"]], names=["subject", "t", "region"]
    )
    wide = np.random.default_rng(0).normal(size=(2, 4, 2)).round(3)
    long = pd.DataFrame({"v": wide.ravel()}, index).reset_index().eval("stage = t // 2").drop(2)
    text, wide[0, 1, 0] = long.sort_values(order).to_csv(index=False), np.nan
    with pytest.raises(ValueError, match="pivot="):
        of(text, {"v": "v"}, trial="subject", time="t")
    trials = of(
        text, {"v": "v", "stage": "stage"}, trial="subject", time="t", pivot="region", output="pandas"
    )
    for trial in trials:
        assert list(trial["v"]) == ["r2", "r10"] and trial["stage"].tolist() == [0, 0, 1, 1]
        np.testing.assert_equal(trial["v"].to_numpy(), wide["ab".index(trial["v"].attrs["trial"]), :, ::-1])
    with pytest.raises(ValueError, match="same time twice"):
        of(text, {"v": "v"}, time="t", pivot="region")


def test_several_columns_name_a_trial(of):
    text = "s,r,x\n1,a,1\n1,a,2\n1,b,3\n2,a,4\n"
    assert [one["x"].tolist() for one in of(text, X, trial=["s", "r"])] == [[1, 2], [3], [4]]


def test_events_with_durations(of):
    text = "onset\tduration\tstop\tkind\n0\t20\t20\trest\n30\t10\t40\ttask\n40\t20\t60\trest\n"
    expected = ["rest", "rest", None, "task", "rest", "rest"]
    assert of(text, {"s": "kind"}, time="onset", duration="duration")["s"].tolist() == expected
    assert (
        of(text, {"s": "kind"}, time="onset", end="stop", step=5)["s"].tolist()
        == np.repeat(expected, 2).tolist()
    )
    with pytest.raises(UserWarning, match="duration='duration'"):
        of(text, {"s": "kind"}, time="onset")


def test_spike_times_become_counts(of):
    text = "trial,unit,t\nA,10,0.013\nA,2,0.051\nA,10,0.094\nA,10,0.212\nB,2,0.1\n"
    first, second = of(text, {"n": "unit"}, trial="trial", time="t", events=True, step=0.1, output="pandas")
    assert first["n"].to_dict("list") == {2: [1, 0, 0], 10: [2, 0, 1]} and second["n"].values.tolist() == [
        [1, 0]
    ]
    assert of("t\n0.1\n0.15\n0.31", {"n": "t"}, time="t", events=True, step=0.1)["n"].tolist() == [2, 0, 1]
    with pytest.raises(ValueError, match="step="):
        of(text, {"n": "unit"}, time="t", events=True)


def test_thinning_sums_counts_and_keeps_labels(of):
    text = pd.DataFrame({"x": 2.0, "n": 1, "code": np.repeat([1, 7], 20)}).to_csv(index=False)
    found = of(text, {k: k for k in ("x", "n", "code")}, rate=100, step=0.1, counts="n", labels=["code"])
    assert np.allclose(list(found.values()), [[2] * 4, [10] * 4, [1, 1, 7, 7]])


def test_labels_that_differ_only_by_case(of):
    with pytest.warns(UserWarning, match="'Rest' and 'rest'"):
        of("state\nrest\nRest\nrun\n", {"s": "state"})


@pytest.mark.parametrize(
    "text", ['"n","x"\r\n"a, b",NA\r\n"c",1.5\r\n', "n;x\na;\nb;1,5\n\n", "  n   x\n  a NaN\n  b 1.5\n"]
)
def test_common_tables_are_never_looked_at_row_by_row(of, monkeypatch, text):
    monkeypatch.setattr(tables, "_check_rows", None)
    np.testing.assert_equal(of(text, {"x": "x", "n": "n"})["x"], [np.nan, 1.5])


NAMES = ["c{}", "Temp {} (°C)", "x{}, left"]
TITLES = [[], [["My study, day 1"], []], [["# made by a script"]], [["Device", "X 200"], ["Rate", "100"], []]]
DATES = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%b %d, %Y %I:%M %p", "%d-%b-%Y %H:%M:%S", "%m/%d/%Y %H:%M"]
TEXTS = ["rest", "Prüfung", "eyes open", "a, b", "it's", "x;y", '5" disc', "two\nlines"]


@settings(max_examples=300)
@given(st.integers(0, 10**6))
def test_any_mix_of_conventions_reads_as_the_clean_table(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)

    def pick(options):
        return options[rng.integers(len(options))]

    delimiter, decimal = pick([",.", ";,", ";.", "\t.", "\t,", "|.", "|,"])
    marks = str.maketrans(",.", ",." if decimal == "." else pick([".,", "\xa0,"]))
    x, y, label = map(pick(NAMES).format, range(3))
    numbers = (rng.normal(size=(12, 2)) * [5, 1e4]).round(2)
    numbers[rng.integers(12), 0] = np.nan
    labels, times = rng.choice(TEXTS, 12).tolist(), pd.date_range("2024-01-20", periods=12, freq="h")
    gap = pick(["", "NA", "n/a", "#DIV/0!"])
    cells = [[f"{one:,.2f}".translate(marks).replace("nan", gap) for one in row] for row in numbers]
    body = [[time, word, *row] for time, word, row in zip(times.strftime(pick(DATES)), labels, cells)]
    body.insert(rng.integers(1, 12), pick([[], ["# paused"], [""] * 4, ["time", label, x, y]]))
    rows = [*pick(TITLES), ["time", label, x, y], *pick([[], [["", "", "mV", "Pa"]]]), *body]
    path = tmp_path_factory.getbasetemp() / "mixed.csv"
    with open(path, "w", newline="", encoding=pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])) as file:
        csv.writer(
            file, delimiter=delimiter, lineterminator=pick(["\n", "\r\n"]), quoting=pick([0, 1])
        ).writerows(rows)
    found = read(path, {"v": [x, y], "s": label}, time="time", output="pandas")
    np.testing.assert_equal(found["v"].to_numpy(), numbers)
    assert found["s"].tolist() == labels and found["v"].index.tolist() == times.tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(tables, "BLOCK", 5000)
    (path := tmp_path / "a.csv").write_text("x,s\n" + "1,rest\n" * 40_000 + "2,Größe\n", encoding)
    assert read(path, {"s": "s"})["s"][-1] == "Größe"


def test_other_encodings_and_delimiters_can_be_named(tmp_path):
    (path := tmp_path / "a.csv").write_text("x:s\n1:покой\n2:сон\n", "cp1251")
    assert read(path, {"s": "s"}, encoding="cp1251", delimiter=":")["s"].tolist() == ["покой", "сон"]
    for options, message in (
        ({"encoding": "utf-8"}, "not text in 'utf-8'"),
        ({"delimiter": "ab"}, "no delimiter"),
    ):
        with pytest.raises(ValueError, match=message):
            read(path, X, **options)


@pytest.mark.parametrize("remark", [",#* valve open", ",valve open", ",,moved, then rested", " # valve open"])
def test_a_row_may_carry_a_remark(of, remark):
    assert of(f"t,x\n0,1.5\n1,2.5{remark}\n2,3.5\n", X, time="t")["x"].tolist() == [1.5, 2.5, 3.5]


def test_a_last_column_of_remarks_may_be_left_off(of):
    found = of("x,note\n1.5\n2.5,cough\n3.5\n4.5\n", {"x": "x", "note": 1})
    assert found["x"].tolist() == [1.5, 2.5, 3.5, 4.5] and found["note"].tolist() == [
        None,
        "cough",
        None,
        None,
    ]


@pytest.mark.parametrize("rows", ["3,2,5,a", "3", "3,2,5,a\n4,b"])
def test_slipped_cells_are_refused_though_other_columns_are_not_read(of, rows):
    with pytest.raises(ValueError, match="Line 42 .*cells"):
        of("t,x,s\n" + "0,1.5,a\n" * 40 + rows + "\n0,1.5,a" * 40, X)


def test_totals_are_no_time_step(of):
    with pytest.warns(UserWarning, match="Line 6 .*'Total'"):
        assert of("day,x\n1,1.5\n2,2.5\n3,1\n,\nTotal,5\nMean,1.67\n", X)["x"].tolist() == [1.5, 2.5, 1]
    assert len(of("s,x\nmax,1\nmin,2\nmax,3\nmin,1\n", X)["x"]) == 4
    assert len(of("s,x\n" + "north,1\n" * 9 + "total,2\n" * 3, X)["x"]) == 12


def test_a_long_block_of_settings_may_name_a_column(of):
    settings = "".join(f"setting {k},{k}\n" for k in range(300))
    assert of(f"x,100\n{settings}\nt,x,y\n" + "0,1.5,2\n" * 400, X)["x"].tolist() == [1.5] * 400


@pytest.mark.parametrize(
    ("names", "cells", "moment"),
    [
        ("Year,Month,Day,Hour,Minute", "2024,3,1,9,5", "2024-03-01 09:05"),
        ("day,month,year,time", "1,Mar,2024,9:05 PM", "2024-03-01 21:05"),
        ("a,b,c,d,e,f", "2024,3,1,9,5,1.25", "2024-03-01 09:05:01.25"),
        ("date,hour", "13.03.2024,9", "2024-03-13 09:00"),
        ("time,date", "09:05,2024-03-01", "2024-03-01 09:05"),
        ("d,t,p", "2024-03-13,2:00,PM", "2024-03-13 14:00"),
        ("date,time,offset", "2024-03-13,09:00,+01:00", "2024-03-13 08:00Z"),
        ("date,time", "20240313,0930", "2024-03-13 09:30"),
        ("date,time,ms", "2024-03-13,09:30:00,250", "2024-03-13 09:30:00.25"),
        ("date,hour", "2024-03-13,24", "2024-03-14"),
        ("Year,DoY,Hour", "2024,2,1.5", "2024-01-02 01:30"),
        ("year,yday,hhmm", "2024,2,130", "2024-01-02 01:30"),
        ("mo,da,yr", "3,1,24", "2024-03-01"),
        ("YY,MM,DD,hh,mm", "2024,3,1,9,5", "2024-03-01 09:05"),
        ("a,b,c", "13,3,2024", "2024-03-13"),
        ("t", "2024-03-13 24:00", "2024-03-14"),
        ("t", "2024-03-13 22:00:00 GMT-0500", "2024-03-14 03:00Z"),
        ("t", "2024-07-13 22:00:00 CEST", "2024-07-13 22:00"),
        ("t", "10:00:00 13/03/2024", "2024-03-13 10:00"),
        ("t", "11Mar2024:22:00:00", "2024-03-11 22:00"),
        ("t", "20240311_220000", "2024-03-11 22:00"),
        ("t", "Mar 11 24", "2024-03-11"),
        ("year,doy", "2024,61", "2024-03-01"),
        ("year,quarter", "2024,3", "2024-07-01"),
        ("year,week", "2024,5", "2024-01-29"),
    ],
)
def test_a_time_in_several_columns(of, names, cells, moment):
    found = of(f"{names},x\n{cells},1.5\n", X, time=names.split(","), output="pandas")
    assert found["x"].index[0] == pd.Timestamp(moment)


def test_accents_stored_in_two_ways_are_one_label(of, tmp_path):
    labels = ["e\u0301veil", "\xe9veil", "repos"]
    np.savez(tmp_path / "a.npz", s=labels)
    for found in (of("\n".join(["s", *labels]), {"s": "s"}), read(tmp_path / "a.npz", {"s": "s"})):
        assert found["s"].tolist() == ["\xe9veil", "\xe9veil", "repos"]
    layout = find_layout([labels], "labels", "s")
    assert len(layout.classes) == 2 and len(set(layout.encode(labels[:2], "s").ravel())) == 1


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)
    return path


def test_merged_cells_and_typed_times(tmp_path):
    day = datetime.datetime(2024, 3, 1)
    rows = [["A title"], ["date", "time", "stage", "x"]]
    rows += [
        [day, datetime.time(9, k), stage, k + 0.125]
        for k, stage in enumerate(["rest", None, None, "task", None])
    ]
    path = workbook(tmp_path / "a.xlsx", rows, ["A1:D1", "A3:A7", "C3:C4", "C6:C7"])
    found = read(path, {"s": "stage", "x": "x"}, time=["date", "time"], output="pandas")
    assert found["s"].fillna("").tolist() == ["rest", "rest", "", "task", "task"]
    assert found["x"].to_dict() == {pd.Timestamp(2024, 3, 1, 9, k): k + 0.125 for k in range(5)}


def test_true_numbers_beside_text_with_decimal_commas(tmp_path):
    path = workbook(tmp_path / "a.xlsx", [["x"], [1.234], ["0,5"], [2.125]])
    assert read(path, X)["x"].tolist() == [1.234, 0.5, 2.125]


@pytest.mark.parametrize("result", ["", "0", "2"])
def test_a_formula_must_have_been_computed(tmp_path, result):
    first = workbook(tmp_path / "first.xlsx", [["x", "y"], [1, 5], ["=A2+1", 6], [3, 7]])
    with zipfile.ZipFile(first) as old, zipfile.ZipFile(path := tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name, re.sub(rb"</f><v ?(/>|></v>)", f"</f><v>{result}</v>".encode(), old.read(name))
            )
    assert read(path, {"y": "y"})["y"].tolist() == [5, 6, 7]
    if result == "2":
        assert read(path, X)["x"].tolist() == [1, 2, 3]
    else:
        with pytest.raises(ValueError, match="A3 .*formula"):
            read(path, X)


@pytest.mark.parametrize("cell", ["10:00 11/03/2024", "Mon 11/03/2024", "110324 10:00"])
def test_the_day_is_never_guessed(of, cell):
    with pytest.raises(ValueError, match="day_first"):
        of(f"t,x\n{cell},1\n", X, time="t")


def test_offsets_that_change_keep_whole_days(of):
    days = pd.date_range("2024-03-01 09:00", periods=60, tz="Europe/Berlin", name="t")
    with pytest.warns(UserWarning, match="time_zone="):
        found = of(pd.DataFrame({"x": 1.0}, days).to_csv(), X, time="t", output="pandas")
    assert gather(found, None, {"x": Layout(1, True)}).conventions.clock.step == 86_400


@pytest.mark.parametrize("clock", ["", "0.01\t"])
def test_a_chart_recorders_settings(of, clock):
    block = (
        "Interval=\t0.01 s\nChannelTitle=\tx\ty\nRange=\t10 V\t2 V\nTopValue=\t200\t5\n"
        + f"{clock}80.5\t0.1\n" * 20
    )
    assert of(block * 2, XY)["v"].tolist() == [[80.5, 0.1]] * 40


def test_a_row_that_counts_the_samples(of):
    with pytest.warns(UserWarning, match="Line 2 .*skipped"):
        assert of("sec\tx\ty\n\t20\t20\n" + "0.01\t80.5\t0.1\n" * 20, X)["x"].tolist() == [80.5] * 20


def test_serial_dates_are_named(of):
    with pytest.warns(UserWarning, match="serial dates"):
        of("Date,x\n45362,1\n45363,2\n", X, time="date")
