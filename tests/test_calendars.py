"""Forecasts by the data's own calendar, and times that keep no step."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mmplrnn import MMPLRNN, load, read
from mmplrnn._data.gathering import future_times, gather, ordered_inputs
from mmplrnn._data.trials import Layout
from mmplrnn._io import reading

offsets = pd.offsets
QUARTERS = pd.date_range("2024-02-05", periods=96 * 70, freq="15min", tz="America/New_York")
HOURS = pd.date_range("2024-01-01", periods=24 * 70, freq="h")
CALENDARS = {
    **{
        str(rule): pd.date_range("2019-01-01 09:00", periods=240, freq=rule)
        for rule in (
            *("bh", "B", "SMS", "SME", "BME", "BMS", "ME", "QE", "WOM-2TUE"),
            offsets.LastWeekOfMonth(weekday=4),
            offsets.SemiMonthBegin(day_of_month=16),
            offsets.CustomBusinessHour(start="10:00", end="14:00", weekmask="Tue Wed Thu Fri Sat"),
            offsets.BusinessHour(start=["08:00", "14:00"], end=["12:00", "17:00"]),
        )
    },
    **{
        days: pd.bdate_range("2024-01-07", periods=240, freq="C", weekmask=days, tz="Asia/Jerusalem")
        for days in ("Sun Mon Tue Wed Thu", "Mon Tue Wed Thu Fri Sat", "Mon Wed Fri")
    },
    "the 30th": pd.DatetimeIndex([pd.Timestamp("2000-01-30") + pd.DateOffset(months=k) for k in range(234)]),
    "every ten days": (days := pd.date_range("2010-01-01", periods=2400))[days.day.isin([1, 11, 21])],
    "a stock exchange": (t := QUARTERS[QUARTERS.indexer_between_time("09:30", "15:45")])[t.day_of_week < 5],
    "short Saturdays": HOURS[
        (HOURS.hour >= 9) & (HOURS.hour < np.array([18] * 5 + [13, 0])[HOURS.day_of_week])
    ],
    "local days into spring": pd.date_range(end="2024-04-05", periods=60, tz="Europe/Berlin"),
    "local days after autumn": pd.date_range(end="2024-04-05", periods=200, tz="Europe/Berlin"),
    "local weeks": pd.date_range(end="2024-11-30", periods=60, freq="W", tz="Europe/Berlin"),
    "four times a local day": pd.date_range(end="2024-04-02", periods=700, freq="6h").tz_localize(
        "Europe/Berlin"
    ),
    "days by UTC": pd.date_range(end="2024-04-05", periods=200, tz="UTC").tz_convert("Europe/Berlin"),
    "hours into autumn": pd.date_range(end="2024-10-27 09:00", periods=200, freq="h", tz="Europe/Berlin"),
}
AHEAD = 20


def placed(data, inputs=None):
    return gather(data, inputs, {name: Layout(1, flat=True) for name in data})


@pytest.mark.parametrize("name", CALENDARS)
@settings(max_examples=5)
@given(st.integers(0, 999), st.sampled_from([0, 0.05]))
def test_forecasts_and_their_inputs_go_on_by_the_calendar(name, seed, lost):
    index = pd.DatetimeIndex(CALENDARS[name], freq=None)
    kept = np.random.default_rng(seed).random(len(index) - AHEAD) >= lost
    kept[[0, -1]] = True
    rows = np.flatnonzero(kept)
    trials = placed({"x": pd.Series(1.0, index[rows])})
    assert trials.rows[0].shared.tolist() == rows.tolist()
    assert future_times(trials.rows[0], AHEAD).tolist() == index[-AHEAD:].tolist()
    inputs = pd.Series(np.arange(len(index)), index).sample(frac=1, random_state=seed)
    ahead = ordered_inputs(
        inputs, AHEAD, trials.conventions._replace(n_inputs=1), "inputs", trials.rows[0].end
    )
    assert ahead.ravel().tolist() == list(range(len(kept), len(index)))


@pytest.mark.parametrize("rule", ["bh", "SME", offsets.CDay(holidays=["2024-01-03", "2024-01-15"])])
def test_a_short_index_is_taken_at_its_frequency(rule):
    index = pd.date_range("2024-01-01", periods=6 + AHEAD, freq=rule)
    trials = placed({"x": pd.Series(1.0, index[:6])})
    assert len(trials) == 6 and future_times(trials.rows[0], AHEAD).tolist() == index[6:].tolist()


@pytest.mark.parametrize(
    "index",
    [
        HOURS[:60].delete(range(18, 33)),  # one night's outage
        pd.date_range("2024-01-01", periods=40).delete([3, 11, 19]),
        (minutes := pd.date_range("2024-01-01 09:00", periods=1440 * 4 + 30, freq="min"))[minutes.hour == 9],
    ],
)
def test_outages_and_sessions_are_no_calendar(index):
    assert len(placed({"x": pd.Series(1.0, index)})) == (index[-1] - index[0]) / (index[1] - index[0]) + 1


def linear():
    return MMPLRNN({"x": "gaussian"}, 2, n_hidden=0, random_state=0, verbose=False, output="pandas")


@pytest.mark.filterwarnings("ignore::mmplrnn.FitWarning")
def test_a_saved_model_keeps_its_calendar_and_passes_over_closed_hours(tmp_path):
    index = CALENDARS["short Saturdays"]
    price = pd.DataFrame({"price": np.random.default_rng(0).normal(size=len(HOURS))}, HOURS)
    x = 3 * price.price[index] + np.random.default_rng(1).normal(0, 0.01, len(index))
    linear().fit({"x": x[:300]}, price.loc[index]).save(tmp_path / "shop.npz")
    model = load(tmp_path / "shop.npz")
    ahead = model.forecast({"x": x[300:305]}, 60, price, price)["x"]
    assert ahead.index.equals(index[305:365]) and np.allclose(ahead, x[305:365], atol=0.1)
    assert "from 09:00 to 17:00 on Mon Tue Wed Thu Fri Sat" in model.summary()
    with pytest.raises(ValueError, match="same kind of time"):
        model.forecast({"x": x[:9]}, 5, price, price.tz_localize("UTC"))


def test_a_file_counts_in_its_local_calendar(tmp_path, recwarn):
    index = CALENDARS["Sun Mon Tue Wed Thu"]
    pd.DataFrame({"day": index.tz_localize(None), "x": 1.0}).to_csv(path := tmp_path / "a.csv", index=False)
    found = read(path, {"x": "x"}, time="day", time_zone="Asia/Jerusalem", output="pandas")
    assert found["x"].index.tolist() == index.tolist() and not recwarn.list


@pytest.mark.filterwarnings("ignore:.*irregular")
@given(
    st.integers(0, 999),
    st.integers(30, 400),
    st.sampled_from([1, 3, 10]),
    st.sampled_from([None, "s", "h", "D"]),
)
def test_irregular_rows_keep_their_order_and_lie_near_their_times(seed, n_rows, shape, unit):
    times = np.random.default_rng(seed).gamma(shape, 7 / shape, n_rows).cumsum()
    index = pd.Timestamp("2024") + pd.to_timedelta(times, unit) if unit else pd.Index(times)
    trials = placed({"x": pd.Series(np.arange(n_rows), index)})
    steps, clock = trials.rows[0].shared, trials.conventions.clock
    step = clock.step / (pd.Timedelta(1, unit).total_seconds() if unit else 1)
    assert trials.values["x"][steps, 0].tolist() == list(range(n_rows)) and len(trials) < 20 * n_rows
    assert np.std(steps * step - times) < 0.2 * np.median(np.diff(times))


@pytest.mark.filterwarnings("error")
def test_a_pause_may_have_any_length():
    times = np.r_[0:50, 83.4 + np.arange(50)] / 30
    assert placed({"x": pd.Series(1.0, times)}).rows[0].shared.tolist() == [*range(50), *range(83, 133)]


def test_streams_that_share_no_step_meet_on_a_finer_one():
    days = pd.date_range("2024-01-01", periods=9)
    with pytest.warns(UserWarning, match="irregular.*43200 seconds"):
        trials = placed({"a": pd.Series(1.0, days), "b": pd.Series(1.0, days[:8] + pd.Timedelta("12h"))})
    assert trials.rows[0].of("b").tolist() == list(range(1, 16, 2))


def test_a_grid_past_the_limit_is_refused():
    rng = np.random.default_rng(0)
    bursts = (rng.uniform(0, 1e6, (40, 1)) + rng.random((40, 10))).ravel()
    with pytest.raises(ValueError, match="irregular.*limit is 1,000,000.*trials"):
        placed({"x": pd.Series(1.0, bursts)})


@pytest.mark.filterwarnings("ignore::mmplrnn.FitWarning")
def test_an_irregular_series_is_fitted_and_answered_at_its_own_times(tmp_path):
    rng = np.random.default_rng(0)
    times = rng.exponential(size=260).cumsum()
    x = pd.Series(np.sin(times / 2) + 0.1 * rng.normal(size=260), times)
    with pytest.warns(UserWarning, match="irregular.*step of 0.2"):
        linear().fit({"x": x.iloc[:200]}).save(tmp_path / "a.npz")
    model = load(tmp_path / "a.npz")
    cleaned, ahead = model.predict({"x": x})["x"], model.forecast({"x": x}, 30)["x"]
    assert cleaned.index.equals(x.index) and np.std(cleaned - np.sin(times / 2)) < 0.07
    assert ahead.index[0] == pytest.approx(times[-1] + 0.2) and np.allclose(
        ahead, np.sin(ahead.index / 2), atol=0.2
    )
    assert "One time step is 0.2. The times are irregular" in model.summary()
    with pytest.raises(ValueError, match="irregular.*model's step is 0.2"):
        model.predict({"x": pd.Series(1.0, times / 50)})


@pytest.mark.filterwarnings("ignore:.*(irregular|held)")
def test_irregular_inputs_are_held_until_their_next_row():
    times = np.random.default_rng(0).exponential(size=90).cumsum()
    inputs = pd.Series(np.arange(90.0), times)
    trials = placed({"x": pd.Series(1.0, times[:60])}, inputs)
    (rows,) = trials.rows
    assert (
        trials.inputs[rows.shared, 0].tolist() == list(range(60))
        and (np.diff(trials.inputs[:, 0]) >= 0).all()
    )
    ahead = ordered_inputs(inputs, 50, trials.conventions, "inputs", rows.end).ravel()
    assert np.abs(ahead - inputs.asof(future_times(rows, 50)).to_numpy()).mean() < 0.3
    later = ordered_inputs(inputs.iloc[65:], 50, trials.conventions, "inputs", rows.end, trials.inputs[-1])
    assert later[0] == 59 and later[-1] == pytest.approx(ahead[-1], abs=1)
    with pytest.raises(ValueError, match="no row"):
        ordered_inputs(inputs, 5000, trials.conventions, "inputs", rows.end)


def test_a_file_may_turn_irregular_late(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "SAMPLE", 20)
    times = np.r_[0:40, 40.5, 41.5]
    pd.DataFrame({"t": times, "x": times}).to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.warns(UserWarning, match="irregular.*step of 0.5.*events=True"):
        array, series = (read(path, {"x": "x"}, time="t", output=form)["x"] for form in ("arrays", "pandas"))
    assert np.flatnonzero(~np.isnan(array)).tolist() == (2 * times).tolist()
    assert series.index.tolist() == series.tolist() == times.tolist()
