"""Streams on a common clock, against NumPy, SciPy and pynapple."""

import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import xarray as xr
from conftest import fit
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from mmplrnn import Intervals, Signal, Spikes, align


def one(stream, step, **options):
    return align({"s": stream}, step, verbose=False, **options)["s"]


@given(st.integers(0, 999), st.sampled_from([0.01, 0.1, 0.3, 7]), st.sampled_from([0, -5, 1.7e9]))
def test_counts_are_a_histogram_and_lose_no_spike(seed, step, start):
    trains = [
        start + np.random.default_rng([seed, unit]).uniform(0, 50 * step, 40 * unit) for unit in range(3)
    ]
    edges = start + step * np.arange(51)
    expected = np.column_stack([np.histogram(train, edges)[0] for train in trains])
    assert np.array_equal(one(Spikes(trains), step, start=start, stop=edges[-1]), expected)
    assert one(Spikes(trains), step).sum(0).tolist() == [0, 40, 80]


def test_a_spike_on_an_edge_belongs_to_the_step_that_begins_there():
    assert one(Spikes(np.round(np.arange(1000) * 0.1, 1)), 0.1).tolist() == [1] * 1000


@pytest.mark.parametrize("rate", [1000, 333.3])
def test_a_fast_signal_keeps_its_phase_and_loses_what_would_alias(rate):
    times = np.arange(int(10 * rate)) / rate
    raw = 7 + np.sin(2 * np.pi * 2 * times) + np.sin(2 * np.pi * 47 * times)
    found = one(Signal(raw, rate=rate), "20ms")
    assert len(found) == 500 and np.allclose(
        found[15:-15], 7 + np.sin(4 * np.pi * np.arange(15, 485) / 50), atol=0.01
    )
    assert rate != 1000 or np.allclose(found[15:-15], resample_poly(raw, 1, 20)[15:-15], atol=0.02)


def test_a_gap_stays_a_gap_in_its_own_channel():
    raw = np.ones((1000, 2))
    raw[300:500, 0], raw[705, 1] = np.nan, np.nan
    found = one(Signal(raw, rate=100), 0.1)
    assert np.flatnonzero(np.isnan(found[:, 0])).tolist() == list(range(30, 50))
    assert np.allclose(found[:, 1], 1) and np.allclose(found[50:, 0], 1)


@given(st.floats(-3, 3), st.sampled_from([1, 2, 5]))
def test_a_signal_at_the_rate_of_the_clock_or_below_is_untouched(start, every):
    values = np.random.default_rng(0).normal(size=50)
    found = one(pd.Series(values, start + 0.1 * every * np.arange(50)), 0.1, output="pandas")
    assert (
        np.array_equal(found[::every], values)
        and found.count() == 50
        and found.index[0] == pytest.approx(start, abs=1e-9)
    )


def test_categories_and_truth_values_are_never_filtered():
    for values in (pd.Series(np.repeat([1, 5, 2], 30), dtype="category"), np.arange(90) > 33):
        assert np.array_equal(one(Signal(values, rate=100), 0.1), np.asarray(values)[::10])


def test_intervals():
    blocks = Intervals([0, 1, 2.1, 5], [4, 2, 2.1, 6], ["run", "cue", "lick", "run"])
    assert one(blocks, 1).tolist() == ["run", "cue", "lick", "run", None, "run"]
    assert one(Intervals([1], [3]), 1, start=0, stop=4).tolist() == [0, 1, 1, 0]
    assert one(Intervals([0, 0.3], [0.3, 0.7], [5, 6]), 0.1).tolist() == [5] * 3 + [6] * 4


def test_dates_trials_and_the_account_of_it(capsys):
    minutes = pd.date_range("2024-01-01", periods=600, freq="min", tz="Europe/Berlin")
    streams = {
        "heat": pd.Series(20.0, minutes),
        "doors": Spikes(minutes[::30]),
        "sky": pd.Series("dry", minutes),
    }
    found = align(streams, "1h", start="2024-01-01 02:00", output="pandas")
    assert found["doors"].index.tolist() == minutes[120::60].tolist() and found["doors"].tolist() == [2] * 8
    printed = capsys.readouterr().out
    assert "counted 16 of 20" in printed and "heat: 600 samples" in printed and "filtered" in printed
    trials = align({"n": Spikes([0.5, 1.5, 1.6, 2.5])}, 1, trials=[[1, 3], [0, 2]], verbose=False)
    assert [trial["n"].tolist() for trial in trials] == [[2, 1], [1, 2]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: one(np.ones(5), 1), "Spikes"),
        (lambda: one(pd.Series([1, 2]), 1), "'s'.*needs its times"),
        (lambda: one(Spikes([1]), 0), "above zero"),
        (lambda: one(Spikes([]), 1), "empty"),
        (lambda: one(Spikes([0, 1e9]), 1e-3), "limit"),
        (lambda: Spikes({"a": [1, np.nan]}), "'a'.*row 1"),
        (lambda: Signal([1, 2], [0, 1, 2]), "2 rows and 3 times"),
        (lambda: Signal([1, 2], [0, 0]), "twice"),
        (lambda: Intervals([5], [2]), "stops before"),
        (lambda: align({"a": Spikes([1]), "b": Spikes(pd.to_datetime(["2024"]))}, 1), "different ways"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_pynapple_objects_align_as_pynapple_counts_them():
    support = nap.IntervalSet([0, 8], [5, 10], metadata={"label": ["a", "b"]})
    units = nap.TsGroup(
        {k: nap.Ts(np.sort(np.random.default_rng(k).uniform(0, 10, 80))) for k in (3, 9)}, support
    )
    found = align({"n": units, "stage": support}, 0.5, output="pandas", verbose=False)
    assert np.array_equal(found["n"].dropna(), units.count(0.5).values) and list(found["n"]) == [3, 9]
    assert found["stage"].dropna().tolist() == ["a"] * 10 + ["b"] * 4
    assert [len(trial["n"]) for trial in align({"n": units}, 0.5, trials=support, verbose=False)] == [10, 4]
    with pytest.raises(ValueError, match="TsGroup.*align"):
        fit({"n": "poisson"}, {"n": units})


def test_pynapple_and_xarray_go_straight_into_fit(cycle):
    families, times, x = {"x": "gaussian", "slow": "gaussian"}, np.arange(300) / 10, cycle.observed
    slow = np.where(np.arange(300) % 2, np.nan, x[:, 0])
    expected = fit(families, {"x": x, "slow": slow}).states_
    both = {"x": nap.TsdFrame(times, x, columns=["a", "b"]), "slow": nap.Tsd(times[::2], x[::2, 0])}
    dataset = xr.Dataset(
        {"x": (("k", "time"), x.T), "slow": ("time", slow), "gain": ("k", [1, 2])}, {"time": times}
    )
    for data in (both, dataset):
        model = fit(families, data, output="pandas")
        assert np.allclose(model.states_, expected) and model.forecast(data, 2)["x"].index.tolist() == [
            30,
            30.1,
        ]
    epochs = xr.DataArray(x.reshape(3, 100, 2), dims=("trial", "time", "k")).transpose("k", "time", "trial")
    expected = fit({"x": "gaussian"}, [{"x": trial} for trial in x.reshape(3, 100, 2)]).states_
    for data in (epochs, {"x": epochs}, epochs.to_dataset(name="x")):
        model = fit({"x": "gaussian"}, data)
        assert np.allclose(model.states_, expected) and len(model.forecast(data, 2)) == 3
