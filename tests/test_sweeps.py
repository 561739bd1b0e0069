import os
import runpy
import signal
import subprocess
import sys
import threading
from functools import partial, update_wrapper
from pathlib import Path
from pprint import pformat

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import mmplrnn
from mmplrnn.sweeps import sweep


def test_a_sweep_resumes_and_reuses_nothing_stale(tmp_path, monkeypatch):
    log, stop = tmp_path / "log", tmp_path / "stop"

    def run(seed, data):
        if seed == 2 and stop.exists():
            raise KeyboardInterrupt
        with open(log, "a") as file:
            file.write(str(seed))
        return {"value": data[0] / (3 - seed)}

    def again(function=run, data=(6,)):
        log.write_text("")
        return sweep(function, {"seed": range(4)}, tmp_path / "store", data, verbose=False), log.read_text()

    stop.touch()
    with pytest.raises(KeyboardInterrupt):
        again()
    stop.unlink()
    table, ran = again()
    assert ran == "23" and list(table["value"][:3]) == [2, 3, 6] and "ZeroDivisionError" in table["error"][3]
    assert again()[1] == "3" and again(data=(12,))[1] == "0123"
    assert again(lambda seed, data: {"value": -1})[0]["value"][0] == -1
    assert again(lambda seed, data: {"value": -2})[0]["value"][0] == -2
    monkeypatch.setattr(mmplrnn, "__version__", "next")
    assert again()[1] == "0123"


def test_workers_and_a_cluster_that_loses_one_give_the_same_table(tmp_path):
    armed = tmp_path / "armed"

    def run(seed, scale):
        if seed == 3 and armed.exists():
            armed.unlink()
            os.kill(os.getpid(), signal.SIGKILL)  # this worker of our own cluster
        return {"value": scale * np.random.default_rng(seed).normal()}

    grid = [{"seed": range(6), "scale": 1}, {"seed": 0, "scale": [2, 3]}]
    alone = sweep(run, grid, tmp_path / "one", verbose=False)
    pd.testing.assert_frame_equal(alone, sweep(run, grid, tmp_path / "two", n_jobs=2, verbose=False))
    armed.touch()
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        pd.testing.assert_frame_equal(
            alone, sweep(run, grid, tmp_path / "dask", scheduler=cluster.scheduler_address, verbose=False)
        )
    assert not armed.exists()


def test_settings_that_cannot_be_pickled_do_not_collide(tmp_path):
    grid = {"options": [{"gain": gain, "link": lambda x, k=k: x + k} for gain, k in ((1, 0), (2, 0), (2, 5))]}
    for _ in range(2):
        table = sweep(lambda options: options["link"](options["gain"]), grid, tmp_path, verbose=False)
        assert table["result"].tolist() == [1, 2, 7] and len(list(tmp_path.iterdir())) == 3


def test_what_cannot_be_compared_is_never_stored(tmp_path):
    with pytest.warns(UserWarning, match="2 runs will not be stored, because their settings"):
        table = sweep(
            lambda source: next(source),
            {"source": [(k for k in [n]) for n in (1, 2)]},
            tmp_path,
            verbose=False,
        )
    assert table["result"].tolist() == [1, 2] and not list(tmp_path.iterdir())


STUDY = """
import dataclasses, enum, functools, logging, sys, threading, time
import numba, numpy as np, pandas as pd
import config
from helpers import gain
from mmplrnn import MMPLRNN, decoders, settings
from mmplrnn.sweeps import sweep

LOCK, LOG, NAMES = threading.Lock(), logging.getLogger("study"), {{"a", "b", "c", "d"}}
FRAME = pd.DataFrame({{"word": ["a", "b"], "x": [1, {frame}]}}, pd.date_range("2020", periods=2))

class Kind(enum.Enum):
    A = 1

@dataclasses.dataclass
class Family(decoders.Gaussian):
    size: int = 1

    @property
    def gain(self):
        return {own_class}

@functools.cache
def cached():
    return {cached}

@numba.njit
def compiled():
    return {compiled}

def run(seed, model):
    from lab import late
    with LOCK:
        LOG.info("%s", [Kind.A, NAMES, "a" in {{"a", "b", "c"}}])
    total = gain() + config.GAIN + Family().gain + cached() + compiled() + late.GAIN + FRAME["x"].iloc[1]
    return {{"total": total, "at": time.time_ns()}}

def unrelated():
    return {unrelated}

model = MMPLRNN({{"x": Family()}}, method=settings.EM(n_iter=2))
print(*sweep(run, {{"seed": 0, "model": model}}, "store", verbose=False).loc[0, ["total", "at"]])
"""


def test_a_new_process_finds_its_runs_until_something_that_they_use_changes(tmp_path, monkeypatch, capsys):
    values = dict.fromkeys(["helper", "config", "late", "own_class", "cached", "compiled", "frame"], 1)
    (tmp_path / "lab").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(unrelated=0):
        Path("helpers.py").write_text(f"def inner(): return {values['helper']}\ndef gain(): return inner()")
        Path("config.py").write_text(f"GAIN = {values['config']}")
        Path("lab/late.py").write_text(f"GAIN = {values['late']}")
        Path("study.py").write_text("\n" * unrelated + STUDY.format(unrelated=unrelated, **values))

    def run_here():
        try:
            runpy.run_path("study.py", run_name="__main__")
        finally:
            for module in ("helpers", "config", "lab", "lab.late"):
                sys.modules.pop(module, None)
        return capsys.readouterr().out

    write()
    elsewhere = subprocess.check_output([sys.executable, "-B", "study.py"], text=True)
    write(unrelated=3)
    assert run_here() == elsewhere
    for name in values:
        values[name] = 2
        write()
        assert int(run_here().split()[0]) == sum(values.values()), name


def test_no_value_erases_another(tmp_path):
    def run(seed, size, warnings):
        return {"error": 0.25, "seed": seed, "size": 2 * size}

    for _ in range(2):
        with pytest.warns(UserWarning, match="is taken"):
            row = sweep(run, {"seed": 3, "size": 1, "warnings": "on"}, tmp_path, verbose=False).iloc[0]
        assert row.dropna().to_dict() == {
            "seed": 3,
            "size": 1,
            "setting_warnings": "on",
            "result_error": 0.25,
            "result_size": 2,
        }
    with pytest.raises(ValueError, match="Give it once"):
        sweep(run, {"data": [1]}, tmp_path, data=2)


@pytest.fixture
def fatal():
    caller = os.getpid()

    def run(seed):
        assert os.getpid() != caller
        if seed == 1:
            os.kill(os.getpid(), signal.SIGKILL)  # a worker that this test started
        return {"value": seed}

    return run


def test_a_worker_that_dies_costs_its_own_run_alone(fatal, tmp_path):
    table = sweep(fatal, {"seed": [0, 1, 1, 1, 2]}, tmp_path, n_jobs=2, verbose=False)
    assert table["value"].dropna().tolist() == [0, 2] and table["error"][1:4].str.contains("died").all()
    assert len(list(tmp_path.iterdir())) == 2


def test_a_cluster_with_one_late_worker_does_all_the_work(fatal, tmp_path):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"allowed_failures": 0},
    }
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        threading.Timer(2, cluster.scale, [1]).start()
        table = sweep(fatal, {"seed": range(5)}, tmp_path, scheduler=cluster.scheduler_address, verbose=False)
    assert table["value"].dropna().tolist() == [0, 2, 3, 4] and "died" in table["error"][1]


PLAIN = (
    st.none()
    | st.booleans()
    | st.integers(-2, 2)
    | st.sampled_from([0.5, 1.0, 1e-320, "1", "a", "None", b"a", ""])
)
SETTINGS = st.recursive(
    PLAIN,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(st.sampled_from(["a", "b", 1]), inner, max_size=3)
    ),
    max_leaves=5,
)


def respelt(value):
    """An equal setting, built anew in another order and from NumPy's numbers."""
    if isinstance(value, dict):
        return {key: respelt(value[key]) for key in reversed(value)}
    if isinstance(value, list | tuple):
        return type(value)(map(respelt, value))
    return value if value is None or isinstance(value, bytes) else np.array(value)[()]


def n_stored(folder, values):
    sweep(lambda value: 0, {"value": values}, store=folder, verbose=False)
    return len(list(folder.glob("*.json")))


@settings(max_examples=150)
@given(SETTINGS, SETTINGS)
def test_different_settings_never_collide_and_equal_ones_never_rerun(tmp_path_factory, one, other):
    folder = tmp_path_factory.mktemp("keys")
    same = pformat(one) == pformat(other)  # which sorts dicts, and tells 1 from 1.0 and True
    assert n_stored(folder, [one, other]) == 2 - same == n_stored(folder, [respelt(other), respelt(one)])


class Scaled:
    def __init__(self, gain):
        self.gain = gain
        update_wrapper(self, abs)

    def __call__(self, x):
        return self.gain * abs(x)


def awkward_settings():
    long, days = np.zeros(5000), pd.date_range("2024-01-01", periods=3)
    bumped = long + (np.arange(5000) == 2500)
    return [
        *(long, bumped, long.astype("f4"), long.reshape(50, 100), np.ma.masked_array(long, bumped)),
        *(pd.Series(pd.Categorical([0], np.r_[0, 1 + np.arange(5000) + one / 2])) for one in (long, bumped)),
        *(pd.Series([2**60 + k, None], dtype="Int64") for k in range(2)),
        *(
            pd.Series(1, index)
            for index in (days, days.tz_localize("UTC"), days.rename("day"), days.to_period())
        ),
        *(pd.MultiIndex.from_arrays([[1], [2]], names=names) for names in (["a", "b"], ["b", "a"])),
        *(pd.DataFrame(index=range(n)) for n in range(2)),
        *(update_wrapper(partial(round, ndigits=n), round) for n in range(2)),
        *(Scaled(gain) for gain in range(2)),
    ]


def test_settings_that_print_alike_stay_apart(tmp_path):
    assert (
        n_stored(tmp_path, awkward_settings())
        == len(awkward_settings())
        == n_stored(tmp_path, awkward_settings())
    )


def test_an_open_file_is_never_taken_for_another(tmp_path):
    with open(__file__) as file, pytest.warns(UserWarning, match="will not be stored"):
        assert n_stored(tmp_path, [file]) == 0
