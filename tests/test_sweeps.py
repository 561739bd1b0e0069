import os
import signal

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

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
