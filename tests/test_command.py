"""The command line, its guesses and its report."""

import errno
import os
import re
import shlex
import shutil
import subprocess
import sys
from html import unescape

import edfio
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, fit
from scipy.io import savemat
from scipy.signal import lfilter

import mmplrnn
from mmplrnn import decoders, load, settings
from mmplrnn._backtest import error_ratio
from mmplrnn._cli import FAMILIES, METHODS, commands, main
from mmplrnn._io.files import write_together
from mmplrnn._linalg.kernels import kernel
from mmplrnn._progress import _SHOWN, showing
from mmplrnn._report.plans import Stated, propose
from mmplrnn.datasets import example_file

QUICK = "--n-latent 3 --n-hidden 0"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copy(example_file(), tmp_path)

    def command(line, status=0):
        found = main(shlex.split(line))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed.err if status else printed.out

    return command


def recording(n_steps=200):
    rng, slow = np.random.default_rng(0), np.sin(np.arange(n_steps) / 4)
    table = pd.DataFrame({"signal": slow + 0.2 * rng.normal(size=n_steps), "push": rng.normal(size=n_steps)})
    table["stage"] = np.where(slow > 0, "<up>", "$down$")
    return table.assign(**{f"unit_{k}": rng.poisson(np.exp(slow - k)) for k in range(5)})


def test_help_and_version_load_nothing_heavy():
    code = "import sys; from mmplrnn._cli import main; main(['--version']); main(['fit', '-h'])"
    code += "; print(list(sys.modules))"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert f"mmplrnn {mmplrnn.__version__}" in printed and "--family" in printed
    assert not re.findall("'(numpy|pandas|numba|sklearn)'", printed)
    assert set(FAMILIES) == set(decoders._FAMILIES) and set(METHODS) == set(settings.METHODS)


def test_a_plain_table_needs_nothing_more_and_its_report_reproduces(run, tmp_path):
    days = pd.date_range("2024-01-01", periods=200, name="date")
    recording().drop(columns="push").set_index(days).drop(days[50]).to_csv(
        "day 1.csv", date_format="%d/%m/%Y"
    )
    printed = run(f"fit 'day 1.csv' --out a {QUICK}")
    assert all(
        words in printed
        for words in ("date (guessed)", "poisson (guessed", "--family stage=", "skips 1 step")
    )
    for name in ("states", "predictions", "forecasts"):
        table, ahead = pd.read_csv(f"a/{name}.csv", parse_dates=["date"]), name == "forecasts"
        assert table["date"].tolist() == (days.shift(200)[:20] if ahead else days).tolist()
        assert set(table["in_sample"]) == {not ahead}
    assert (
        table.eval("`signal 5%` < signal < `signal 95%`").all()
        and table["stage probability"].between(0.5, 1).all()
    )
    page = (tmp_path / "a/report.html").read_text(encoding="utf-8")
    headings = re.findall("<h2>(.*?)</h2>", page)
    assert headings[0] == "Verdict" and headings[-1] == "To reproduce this" and "<up>" not in page
    assert (
        "One step is 1 day." in page
        and "forecast error of signal" in page
        and f"numpy {np.__version__}" in page
    )
    assert not re.search(r"simulate\(|\bnan\b|src=\"http", re.sub('base64,[^"]*', "", page))
    explicit = re.findall("^mmplrnn (fit .*)$", unescape(page), re.M)[-1]
    assert "unit_0..unit_4" in explicit and "guessed" not in run(explicit.replace("--out a", "--out b"))
    assert (tmp_path / "a/forecasts.csv").read_bytes() == (tmp_path / "b/forecasts.csv").read_bytes()

    run("forecast a/model.npz 'day 1.csv' --steps 20 --out next.csv")
    assert (tmp_path / "next.csv").read_bytes() == (tmp_path / "a/forecasts.csv").read_bytes()
    recording(60).set_index(days[100:160])[["signal"]].to_parquet("day2.parquet")
    assert "lacks 'stage', 'unit'" in run("forecast a/model.npz day2.parquet --steps 2 --out next.csv")
    assert pd.read_csv("next.csv", parse_dates=["date"])["date"].tolist() == days[160:162].tolist()


def test_trials_inputs_and_levels(run):
    table = recording().assign(mouse=np.repeat(["m1", "m2"], 100), t=np.tile(np.arange(100) / 2, 2))
    table.assign(size=pd.cut(table["signal"], 3, labels=["lo", "mid", "hi"])).drop(7).to_csv(
        "a.csv", index=False
    )
    run(f"fit a.csv -o a {QUICK} --modality x=signal --levels size=lo,mid,hi --input push")
    model, ahead = load("a/model.npz"), pd.read_csv("a/forecasts.csv")
    assert list(model.classes_["size"]) == ["lo", "mid", "hi"] and list(model.modalities) == ["x", "size"]
    assert ahead.groupby("trial_name")["t"].first().to_dict() == {"m1": 50, "m2": 50}
    assert ahead["push assumed"][0] == pytest.approx(table["push"][99])
    assert "--future-inputs" in run("forecast a/model.npz a.csv --steps 3 -o b.csv", 1)
    pd.DataFrame({"push": [1, 2, 3, 4]}).to_csv("plan.csv", index=False)
    run("forecast a/model.npz a.csv --steps 3 -o b.csv --future-inputs plan.csv")
    assert pd.read_csv("b.csv")["push assumed"].tolist() == [1, 2, 3] * 2


def test_future_inputs_are_matched_by_their_times(run):
    table = recording(210)[["signal", "push"]].rename_axis("time")
    table[:200].to_csv("a.csv")
    table.to_csv("all.csv")
    run(f"fit a.csv -o a {QUICK} --input push")
    run("forecast a/model.npz a.csv --steps 3 -o b.csv --future-inputs all.csv")
    assert np.allclose(pd.read_csv("b.csv")["push assumed"], table["push"][200:203])
    assert "no row" in run("forecast a/model.npz a.csv --steps 3 -o b.csv --future-inputs a.csv", 1)


def test_a_unit_may_be_silent_in_the_next_file(run):
    rng = np.random.default_rng(0)
    spikes = pd.DataFrame({"unit": rng.integers(3, size=600), "time": rng.random(600) * 50})
    spikes.to_csv("a.csv", index=False)
    spikes.query("unit != 1").to_csv("b.csv", index=False)
    run(f"fit a.csv -o a {QUICK} --events --step 0.5")
    run("forecast a/model.npz b.csv --steps 2 -o c.csv")
    assert "unit 1" in pd.read_csv("c.csv")


def test_a_model_from_python_forecasts_a_file(run):
    table = pd.read_csv("example.csv", index_col="time")
    fit({"motion": "gaussian"}, {"motion": table[["velocity", "position"]]}).save("m.npz")
    run("forecast m.npz example.csv --steps 2 --out next.csv")
    expected = load("m.npz").forecast({"motion": table}, 2)["motion"]
    found = pd.read_csv("next.csv", index_col="time")[["velocity", "position"]]
    assert found.index.tolist() == [60, 60.1] and np.allclose(found, expected, atol=0.1)


def test_columns_may_have_our_own_names(run):
    table = recording()[["signal", "push"]].set_axis(["step", "in_sample"], axis=1)
    table.assign(**{"step 5%": table["step"] ** 2}).to_csv("a.csv", index=False)
    run(f"fit a.csv -o a {QUICK} --time none")
    found = pd.read_csv("a/predictions.csv")
    assert found["step_"].tolist() == list(range(200)) and found["step"].corr(table["step"]) > 0.9
    header = open("a/forecasts.csv").readline().strip().split(",")
    assert len(set(header)) == len(header) == 12
    for _ in range(2):
        run("forecast a/model.npz a.csv --steps 2 -o next.csv")


def test_only_our_own_files_are_replaced(run, tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*.*")}

    recording()[["signal"]].to_csv("a.csv", index=False)
    fit_line, forecast_line = f"fit a.csv -o a {QUICK}", "forecast a/model.npz a.csv --steps 2 -o next.csv"
    for line in (fit_line, fit_line + " --seed 1", forecast_line, forecast_line):
        run(line)
    edited = {f"a/{name}": fit_line for name in os.listdir("a")} | {"next.csv": forecast_line}
    for name, line in edited.items():
        own = (tmp_path / name).read_bytes()
        for theirs in (b"my own notes\n", own + b"and a remark\n"):
            (tmp_path / name).write_bytes(theirs)
            before = contents()
            assert "would overwrite" in run(line, 1) and contents() == before
        (tmp_path / name).write_bytes(own)


@pytest.mark.parametrize("blocks", [False, True])
def test_groups_are_fitted_and_forecast(run, blocks):
    wave = np.sin(np.arange(240) / 4)[:, None] * [1, 2] + np.random.default_rng(0).normal(0, 0.1, (240, 2))
    table = pd.DataFrame(wave + np.repeat([0, 50], 120)[:, None], columns=["u", "v"])
    table["who"] = np.repeat(["rat 1", "rat 2"], 120)
    table.assign(**{"block": np.arange(240) // 60 % 2} if blocks else {}).to_csv("a.csv", index=False)
    run(f"fit a.csv -o a {QUICK} --group who" + " --trial block" * blocks)
    assert (
        load("a/model.npz").groups_ == ["rat 1", "rat 2"]
        and "There are 2 groups" in open("a/report.html", encoding="utf-8").read()
    )
    run("forecast a/model.npz a.csv --steps 12 -o b.csv")
    for name in ("a/predictions.csv", "a/forecasts.csv", "b.csv"):
        found = pd.read_csv(name)
        assert found.groupby("group")["u"].mean().tolist() == pytest.approx([0, 50], abs=1)
        assert found["trial"].nunique() == 2 + 2 * blocks
    table[120:][["u", "v"]].to_csv("c.csv", index=False)
    assert "--group LABEL" in run("forecast a/model.npz c.csv --steps 2 -o d.csv", 1)
    assert "no group 'rat 3'" in run("forecast a/model.npz c.csv --steps 2 -o d.csv --group 'rat 3'", 1)
    assert "other groups" in run("forecast a/model.npz a.csv --steps 2 -o d.csv --group 'rat 2'", 1)
    run("forecast a/model.npz c.csv --steps 2 -o d.csv --group 'rat 2'")
    assert pd.read_csv("d.csv")["u"].tolist() == pytest.approx([50, 50], abs=1.5)


@pytest.mark.parametrize(
    "name", ["n_steps", "random_state", "auto", "n_latent", "rate=5", "a  time=b", "it's n_jobs"]
)
def test_messages_keep_the_users_names(run, name):
    pd.DataFrame({name: [0.5, 1, 2, "x", 4], "b": 1.5}).to_csv("step=1 n_steps.csv", index=False)
    printed = run(f"inspect 'step=1 n_steps.csv' --time none --family {shlex.quote(name + '=gaussian')}", 1)
    assert f"column {name!r}" in printed and "of step=1 n_steps.csv" in printed and "--missing" in printed


def test_format_version_4_still_opens(run):
    shutil.copy(ROOT / "tests/fixtures/v4-file.npz", "m.npz")
    run("forecast m.npz example.csv --steps 5 --out next.csv")
    pd.testing.assert_frame_equal(
        pd.read_csv("next.csv"), pd.read_csv(ROOT / "tests/fixtures/v4-file-expected.csv"), atol=1e-2
    )
    assert load("m.npz").set_params(output="pandas").simulate(2)["stage"].name == "phase"


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fit nowhere.csv -o a", 2, "nowhere.csv"),
        ("fit example.csv", 2, "--out"),
        ("fit example.csv -o example.csv", 2, "is a file"),
        ("fit example.csv -o example.csv/a", 1, "in the way"),
        ("fit example.csv -o a --time tme", 1, "Did you mean 'time'"),
        ("fit example.csv -o a --family spikes", 2, "--family spikes=poisson"),
        ("fit example.csv -o a --family spikes=poison", 2, "Did you mean 'poisson'"),
        ("fit example.csv -o a --family spiks=poisson", 1, "Did you mean 'spikes'"),
        ("fit example.csv -o a --family velocity=poisson", 1, "velocity.*--family"),
        ("fit example.csv -o a --family phase=ordinal", 1, "--levels"),
        ("fit example.csv -o a --family phase=gaussian", 1, "--family NAME=categorical"),
        ("fit example.csv -o a --ignore nothing", 1, "no 'nothing'"),
        ("fit example.csv -o a --input phase", 1, "'phase' holds words"),
        ("inspect example.csv --family spikes=zip,velocity=poisson", 1, "velocity"),
        ("forecast long.csv example.csv --steps 1 -o b.xlsx", 2, "CSV"),
        ("fit example.csv -o a --n-latent many", 2, "--n-latent"),
        ("fit example.csv -o a --method vi --n-hidden 3", 1, "--method cannot go with --n-hidden"),
        ("fit example.csv -o a --group subjet", 1, "no 'subjet'"),
        ("fit example.csv -o a --step 30", 1, "too few|fewer than"),
        ("fit dates.csv -o a", 1, "--day-first or --month-first"),
        ("fit long.csv -o a", 1, "--pivot"),
        ("fit spikes.csv -o a", 1, "--step.*--events"),
        ("inspect epochs.mat", 1, "--time-axis 1 and --trial-axis 2"),
        ("forecast example.csv example.csv --steps 1 -o b.csv", 1, "not a saved mmplrnn model"),
        ("forecast long.csv example.csv --steps 1 -o example.csv", 1, "would overwrite"),
    ],
)
def test_a_mistake_takes_two_lines_at_most_and_speaks_no_python(run, tmp_path, line, status, message):
    (tmp_path / "dates.csv").write_text("date,x\n01/02/2024,1.5\n02/02/2024,2.5\n03/02/2024,0.5\n")
    (tmp_path / "long.csv").write_text(
        "time,roi,x\n" + "".join(f"{k // 2},r{k % 2},{k}.5\n" for k in range(20))
    )
    times = np.random.default_rng(0).exponential(size=99).cumsum()
    pd.DataFrame({"unit": np.arange(99) % 3, "spike_time": times}).to_csv("spikes.csv", index=False)
    savemat("epochs.mat", {"data": np.random.default_rng(0).normal(size=(2, 40, 3))})
    printed = run(line, status)
    assert re.search(message, printed) and len(printed.splitlines()) <= 2 and not (tmp_path / "a").exists()
    assert not re.search(r"(?<![\w-])(?<!family )[a-z_]+=|NaN|DataFrame|`", printed)


def test_a_remedy_is_spelt_for_whoever_reads_it(run, tmp_path):
    (tmp_path / "a.csv").write_text("t,x\n1,0.5\n1,-1.5\n2,2.5\n")
    assert "pass --events and --step." in run("inspect a.csv --time t", 1)
    with pytest.raises(ValueError, match=r"pass events=True and step=\."):
        mmplrnn.read("a.csv", {"x": "x"}, time="t")


def test_no_message_of_a_reader_spells_an_argument_itself():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("mmplrnn/_io/*.py"))
    options = {one.name for name in ("inspect", "population") for one in commands.commands[name].params}
    assert {"time", "decimal"} < set(re.findall(r"argument\('(\w+)'", source)) <= options
    assert not options & set(re.findall(r"\b[Pp]ass (\w+)=", source))


def guessed(path, **stated):
    plan, _, _ = propose(path, Stated(**stated))
    return plan.options, {name: (plan.families[name], np.size(one)) for name, one in plan.columns.items()}


def test_guesses(tmp_path):
    rng, steps, path = np.random.default_rng(0), np.arange(300), tmp_path / "a.csv"
    table = recording(300).assign(
        reaction_time=rng.gamma(3, size=300),
        code=steps // 20 % 3,
        lick=rng.random(300) < 0.1,
        note=[f"row {k}" for k in steps],
        gain=2,
    )
    found = {"signal": "gaussian", "push": "gaussian", "stage": "categorical", "reaction_time": "gaussian"}
    families = {name: (family, 1) for name, family in found.items()} | {"unit": ("poisson", 5)}
    table.drop(columns=["code", "lick"]).to_csv(path, index=False)
    assert guessed(path) == ({}, families)
    table[["code", "lick"]].assign(Trial=steps // 100, ms=steps % 100 * 20).to_csv(path)
    assert guessed(path) == (
        {"time": "ms", "trial": "Trial"},
        {"code": ("categorical", 1), "lick": ("bernoulli", 1)},
    )
    moments = pd.date_range("2024-01-20", periods=300, freq="h")
    table[["signal"]].assign(Date=moments.strftime("%d.%m.%Y"), Time=moments.time).to_csv(path, index=False)
    assert guessed(path)[0] == {"time": ["Date", "Time"]} and guessed(path, options={"time": "none"})[0] == {}
    pose = pd.MultiIndex.from_product(
        [["net"], ["nose", "tail"], ["x", "y", "likelihood"]], names=["scorer", "bodyparts", "coords"]
    )
    pd.DataFrame(rng.random((300, 6)), columns=pose).to_csv(path)
    assert guessed(path) == ({"time": "bodyparts coords"}, dict.fromkeys(["nose", "tail"], ("gaussian", 2)))
    pd.DataFrame(
        rng.random((300, 4)),
        pd.Index(steps, name="time"),
        pd.MultiIndex.from_product([list("ab"), list("xy")]),
    ).to_excel(book := tmp_path / "a.xlsx")
    assert guessed(book) == ({"time": "time"}, dict.fromkeys("ab", ("gaussian", 2)))
    table[["signal"]].assign(year=2000 + steps // 12, month=steps % 12 + 1).to_csv(path, index=False)
    assert guessed(path)[0] == {"time": ["year", "month"]}
    table[["signal"]].assign(date=moments[::-1]).to_csv(path, index=False)
    assert guessed(path)[0] == {"time": "date"}
    table[["signal"]].assign(trial=steps // 3).to_csv(path, index=False)
    assert guessed(path)[0] == {"trial": "trial"}
    np.savetxt(path, np.c_[steps / 10, rng.normal(size=(300, 9))])
    assert guessed(path) == ({"time": 0}, {"signals": ("gaussian", 9)})
    assert guessed(path, modalities={"a": ["2..4", "7"]})[1] == {"a": ("gaussian", 4)}


@pytest.mark.parametrize(
    "name", ["a.mat", "a.npy", "a.edf", "spikes.csv --events --step 0.5", "long.csv --pivot roi"]
)
def test_the_command_that_inspect_suggests_runs(run, name):
    table, rng = recording(), np.random.default_rng(0)
    savemat(
        "a.mat",
        {"rec": {"n": table.filter(like="unit").T.values, "t": np.arange(200) / 4, "rate": 4, "xy": [1, 2]}},
    )
    np.save("a.npy", table[["signal", "push", "unit_0"]].to_numpy())
    signals = [
        edfio.EdfSignal(table["signal"].to_numpy(), 10, label="EEG"),
        edfio.EdfSignal(rng.random(20), 1, label="T"),
    ]
    edfio.Edf(signals, annotations=[edfio.EdfAnnotation(5 * k, 5, "ab"[k % 2]) for k in range(4)]).write(
        "a.edf"
    )
    pd.DataFrame({"unit": rng.integers(3, size=900), "time": rng.random(900) * 100}).sort_values(
        "unit"
    ).to_csv("spikes.csv", index=False)
    table[["signal", "push"]].reset_index(names="time").melt("time", var_name="roi").to_csv(
        "long.csv", index=False
    )
    printed = run(f"inspect {name}")
    assert "Read 200 steps" in printed
    run(printed.partition("To fit it:")[2].replace("mmplrnn", "") + QUICK)
    run(f"forecast results/model.npz {name.split()[0]} --steps 20 --out next.csv")
    assert pd.read_csv("next.csv").equals(pd.read_csv("results/forecasts.csv"))


@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize(("call", "n_calls"), [("fsync", 2), *(("replace", k) for k in range(5))])
def test_results_are_replaced_together_or_not_at_all(tmp_path, monkeypatch, fault, call, n_calls):
    for name in "ac":
        (tmp_path / name).write_text("old")
    original, calls = getattr(os, call), iter(range(99))

    def failing(*arguments):
        if next(calls) == n_calls:
            raise fault
        return original(*arguments)

    monkeypatch.setattr(os, call, failing)
    with pytest.raises(type(fault)):
        write_together({tmp_path / name: b"new" for name in "abc"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "c": "old"}
    write_together({tmp_path / name: b"new" for name in "abc"})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys("abc", "new")


def test_progress_knows_when_numba_compiles():
    from numba.extending import overload

    def probe():
        return 0

    def caller():
        return probe()

    caller.__module__ = "__main__"  # so that it is never cached, and compiles on every run
    seen = []
    overload(probe)(lambda: seen.append(_SHOWN.get().n_compiling) or (lambda: 0))
    with showing("fitting"):
        kernel()(caller)()
        assert _SHOWN.get().n_compiling == 0
    assert seen and min(seen) > 0


def test_intervals_of_error_ratios_hold_on_correlated_errors():
    rng, n_held = np.random.default_rng(0), 0
    for _ in range(400):
        own, rival = lfilter([1], [1, -0.8], rng.normal(size=(2, 250)))[:, 50:] ** 2
        found = error_ratio(np.ma.array(0.5 * own), np.ma.array(rival))
        n_held += found.low < 0.5 < found.high
    assert 0.9 < n_held / 400 < 0.99


def test_the_notebooks_are_copied(run, tmp_path):
    assert run("notebooks mine").strip() == "mine" and run("notebooks").strip() == "mmplrnn-notebooks"
    assert (tmp_path / "mine/example.csv").read_bytes() == example_file().read_bytes()
    assert sorted(os.listdir("mine")) == sorted(os.listdir("mmplrnn-notebooks"))


def test_a_season_may_be_named(run):
    recording(100)[["signal"]].set_axis(pd.date_range("2020", periods=100, freq="h", name="time")).to_csv(
        "a.csv"
    )
    run("fit a.csv -o a --n-hidden 0 --season 25.1 --season 10h")
    assert load("a/model.npz").result_.trainer.seasons[:2] == (25.1, 10)
    assert "not 'often'" in run("fit a.csv -o b --season often", status=1)


def test_teacher_forcing_is_a_method(run):
    recording(100)[["signal"]].to_csv("a.csv", index=False)
    run("fit a.csv -o a --n-latent 2 --n-hidden 0 --method mtf --effort quick")
    assert load("a/model.npz").result_.trainer.search is None
    assert pd.read_csv("a/predictions.csv")["signal"].corr(recording(100)["signal"]) > 0.9
