"""Time indexes, column names, other libraries' tables, and units."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import QUICK, fit, rmse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from mmplrnn import MMPLRNN, PLRNN, FitWarning, load, metrics, plots, read
from mmplrnn._data.gathering import gather
from mmplrnn._data.trials import Layout
from mmplrnn.decoders import Gaussian
from mmplrnn.settings import EM, Auto, PaperEM

X = {"x": "gaussian"}
DAYS = pd.date_range("2020-01-01", periods=330)
INDEXES = {
    "days": DAYS,
    "local days": DAYS.tz_localize("Europe/Berlin"),
    "local hours": pd.date_range("2020-03-28", periods=330, freq="h", tz="Europe/Berlin"),
    "30 kHz": DAYS[0] + pd.to_timedelta(np.arange(330) / 30_000, "s"),
    "weeks": pd.date_range("2020-01-01", periods=330, freq="W"),
    "four weeks": pd.date_range("2020-01-01", periods=330, freq="28D"),
    **{
        name: pd.date_range("1900-01-01", periods=330, freq=name)
        for name in ("B", "MS", "ME", "BME", "QE", "YS")
    },
    "periods": pd.period_range("2000-01", periods=330, freq="M"),
    "dates": pd.Index(DAYS.date),
    "text": DAYS.strftime("%Y-%m-%d"),
    "durations": pd.to_timedelta(np.arange(330) * 4, "ms"),
    "rounded seconds": pd.Index(np.round(np.arange(330) / 30, 3)),
    "milliseconds at 256 Hz": pd.Index(np.round(np.arange(330) / 0.256).astype(int), name="ms"),
    "jitter": pd.Index(np.arange(330) + np.random.default_rng(0).uniform(-0.12, 0.12, 330)),
    "narrow numbers": pd.Index(np.arange(-165, 165, dtype="i2") * 190, name="tick"),
    "years as text": pd.Index(np.arange(900, 1230).astype(str), name="year"),
    "years": pd.Index(np.arange(1690, 2020), name="year"),
    "one subject": pd.MultiIndex.from_product([["s1"], DAYS]),
}


def placed(data, inputs=None):
    return gather(data, inputs, {name: Layout(1, flat=True) for name in data})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", INDEXES)
@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([0.4, 0.7, 1]))
def test_rows_in_any_order_land_on_their_own_steps(kind, seed, share):
    rng = np.random.default_rng(seed)
    kept = {name: rng.permutation(np.flatnonzero(rng.random(330) < share)) for name in "ab"}
    trials = placed({name: pd.Series(rows, INDEXES[kind][rows]) for name, rows in kept.items()})
    origin = min(rows.min() for rows in kept.values())
    for name, rows in kept.items():
        assert np.array_equal(trials.rows[0].of(name), rows - origin)
        assert np.array_equal(trials.values[name][rows - origin, 0], rows)
        assert np.isfinite(trials.values[name]).sum() == len(rows)


@pytest.mark.parametrize(
    "frequency", ["SME", "bh", "WOM-1MON", pd.offsets.CustomBusinessDay(holidays=["2020-01-08"])]
)
def test_any_frequency_of_pandas_is_regular(frequency):
    assert len(placed({"x": pd.Series(1.0, pd.date_range("2020-01-01", periods=40, freq=frequency))})) == 40


def test_zones_and_rates_may_differ():
    hours = pd.date_range("2020-01-01", periods=24, freq="h", tz="UTC")
    trials = placed(
        {"slow": pd.Series(1.0, hours[1::3].tz_convert("Asia/Tokyo")), "fast": pd.Series(1.0, hours)}
    )
    assert len(trials) == 24 and trials.rows[0].of("slow").tolist() == list(range(1, 24, 3))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (pd.Series(1.0, DAYS[[0, 1, 1, 2]]), "'b', by its index, is repeated at 2020-01-02"),
        (pd.Series(1.0, pd.DatetimeIndex([DAYS[0], None])), "'b' has no time in its index at row 1"),
        (pd.Series(1.0, DAYS[1:10].tz_localize("UTC")), "cannot be matched"),
        (pd.Series(1.0, np.arange(8.0)), "cannot be matched"),
        (np.ones(8), "'b' has 8 rows and no time index"),
    ],
)
def test_times_that_cannot_be_placed_are_refused(other, message):
    with pytest.raises(ValueError, match=message):
        placed({"a": pd.Series(1.0, DAYS[:9]), "b": other})


@pytest.mark.parametrize(
    ("index", "n_steps", "message"),
    [
        ([0, 1, 2, 5, 6], 7, "skips 2 steps.*reset the index"),
        ([1.5, 1.0, 0.5], 3, "falling index.*ages"),
        ([0.0, 1.0, 2.0, 3.0, 900.0], 901, "Check the times"),
    ],
)
def test_a_doubtful_index_is_named(index, n_steps, message):
    with pytest.warns(UserWarning, match=message):
        assert len(placed({"x": pd.Series(1.0, index)})) == n_steps


@pytest.mark.parametrize(
    ("index", "message"),
    [
        ([0, 1, 2, 0, 1], "repeat, fall or rise unevenly.*reset the index"),
        ([3, 0, 4, 1, 2], "repeat, fall or rise unevenly"),
        (pd.Index([7] * 5, name="subject"), "repeat, fall or rise unevenly"),
        (pd.Index([3, 0, 4, 1, 2], name="record_id"), "repeat, fall or rise unevenly"),
        ([7.0] * 5, "is repeated at 7.0"),
        (pd.MultiIndex.from_product([[0, 1], [0, 1, 2]]), "not one level"),
        (["01/02/2020", "02/02/2020", "04/02/2020"], "ISO dates"),
        (pd.Index([202311, 202312, 202401], name="month"), "YYYYMM"),
        (pd.Index([850, 855, 900, 905], name="clock"), "HHMM"),
    ],
)
def test_an_index_that_is_no_time_is_refused_until_it_is_reset(index, message):
    series = pd.Series(range(len(index)), index)
    with pytest.raises(ValueError, match=f"Modality 'x'.*{message}"):
        placed({"x": series})
    assert placed({"x": series.reset_index(drop=True)}).values["x"].ravel().tolist() == series.tolist()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("index", [list("cab"), pd.Index([0, 101, 202], name="ms"), ["01/02/2020"]])
def test_words_and_even_numbers_are_not_refused(index):
    series = pd.Series(range(len(index)), index)
    assert placed({"x": series}).values["x"].ravel().tolist() == series.tolist()


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (pd.RangeIndex(10, 340), pd.RangeIndex(330)),
        (pd.Index(np.arange(10, 340)), pd.RangeIndex(330)),
        (pd.RangeIndex(0, 660, 2), pd.RangeIndex(330)),
        (INDEXES["MS"], INDEXES["ME"]),
        (DAYS, DAYS + pd.Timedelta("12h")),
        (DAYS, INDEXES["local days"]),
        (DAYS, INDEXES["years"]),
        (np.arange(330.0), np.arange(330) + 0.5),
        (np.arange(330) * 2.0, pd.RangeIndex(330, name="scan")),
        (pd.RangeIndex(1, 331, name="scan"), pd.RangeIndex(330, name="row")),
    ],
)
def test_two_labels_for_the_same_rows_are_refused(one, other):
    for a, b in [(one, other), (other, one)]:
        with pytest.raises(ValueError, match="label their rows in different ways|cannot be matched"):
            placed({"a": pd.Series(range(330), a), "b": pd.Series(range(330), b)})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "index", [DAYS, np.arange(330), np.arange(330) * 0.1, INDEXES["years"], INDEXES["ME"]]
)
def test_equally_long_tables_a_step_apart_are_aligned(index):
    trials = placed({"a": pd.Series(1.0, index[:-1]), "b": pd.Series(1.0, index[1:])})
    assert len(trials) == 330 and trials.rows[0].of("b")[0] == 1


def test_times_of_day_run_on_past_midnight():
    hours = pd.date_range("2020-01-01 20:00", periods=60, freq="h")
    for index in (hours.time, hours.strftime("%H:%M:%S")):
        assert placed({"x": pd.Series(1.0, index)}).rows[0].shared.tolist() == list(range(60))
        assert placed({"x": pd.Series(1.0, index[[2, 0, 1]])}).rows[0].shared.tolist() == [2, 0, 1]


@pytest.mark.parametrize("gaps", [[1, 1.4, 0.6, 1] * 9, [0.85] * 20 + [1.15] * 20])
def test_misses_that_are_large_or_add_up_are_no_jitter(gaps):
    with pytest.warns(UserWarning, match="irregular"):
        assert len(placed({"x": pd.Series(1.0, np.cumsum(gaps))})) > 1.5 * len(gaps)


def test_inputs_are_held_over_steps_that_the_data_skip_too():
    days = DAYS[[0, 1, 4, 5, 6]]
    with pytest.warns(UserWarning, match="skips 2 steps, as the data do"):
        trials = placed({"x": pd.Series(1.0, days)}, pd.Series(range(5), days)[::-1])
    assert trials.inputs.ravel().tolist() == [0, 1, 1, 1, 2, 3, 4]


def test_a_shuffled_frame_with_gaps_fits_as_its_regular_twin(waves):
    y, true = waves
    rows = np.random.default_rng(1).permutation(np.r_[0, 299, np.arange(1, 299)[np.arange(298) % 9 > 1]])
    frame, twin = pd.DataFrame(y[rows], DAYS[rows]), np.full((300, 3), np.nan)
    twin[rows] = y[rows]
    model, plain = fit(X, {"x": frame}), fit(X, {"x": twin})
    assert np.array_equal(model.states_, plain.states_[rows]) and "86400 seconds" in model.summary()
    assert np.array_equal(model.predict(frame)["x"], plain.predict({"x": twin})["x"][rows])
    assert np.array_equal(model.infer(frame).cov, plain.infer({"x": twin}).cov[rows])
    assert rmse(model.forecast(frame, 30)["x"], true[300:]) < 0.06
    start = len(rows) - 8
    errors = metrics.forecast_mse(plain, {"x": twin}, "x", np.sort(rows)[start], 3)
    assert np.array_equal(metrics.forecast_mse(model, {"x": frame}, "x", start, 3), errors)
    assert np.allclose(
        metrics.horizon_mse(metrics.rolling_forecasts(model, {"x": frame}, "x", start, 3), frame, start),
        errors,
    )
    assert np.array_equal(
        metrics.n_step_mse(model, {"x": frame}, "x"), metrics.n_step_mse(plain, {"x": twin}, "x")
    )
    np.testing.assert_equal(plots.posterior(model, {"x": frame}, "x").lines[0].get_ydata(), twin[:, 0])


def test_each_modality_comes_back_at_its_own_rows_and_the_pace_is_remembered(waves, tmp_path):
    y, true = waves
    data = {"a": pd.DataFrame(y[:300, :2], DAYS[:300]), "b": pd.Series(y[10:310, 2], DAYS[10:310])}
    fit(dict.fromkeys(data, "gaussian"), data).save(tmp_path / "fit.npz")
    model = load(tmp_path / "fit.npz")
    both = model.predict(data)
    assert rmse(both["a"], true[:300, :2]) < 0.05 and rmse(both["b"], true[10:310, 2]) < 0.05
    assert len(model.infer(data).mean) == 310
    assert rmse(model.forecast({"a": data["a"][2::3]}, 30)["b"], true[300:, 2]) < 0.08
    with pytest.raises(ValueError, match="irregular.*86400 seconds"):
        model.predict({"b": pd.Series(y[:50, 2], INDEXES["local hours"][:50])})


@pytest.fixture(scope="module")
def oven(heated, tmp_path_factory):
    x, _, inputs = heated
    table = pd.DataFrame(inputs, DAYS, ["heat", "fan"])
    fit(X, {"x": pd.Series(x[:300], DAYS[:300])}, inputs=table[::-1]).save(
        path := tmp_path_factory.mktemp("oven") / "m"
    )
    return load(path), table


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        dict,
        lambda one: pd.DataFrame(one).to_records(False),
    ],
)
def test_inputs_are_matched_by_name_in_any_library(oven, heated, make):
    (model, _), (x, true, u) = oven, heated
    past, future = (
        make({"fan": part[:, 1], "spare": part[:, 0] ** 2, "heat": part[:, 0]}) for part in (u[:300], u[300:])
    )
    assert rmse(model.forecast({"x": x[:300]}, 30, past, future)["x"], true[300:]) < 0.05
    assert np.allclose(model.simulate(30, inputs=future)["x"], model.simulate(30, inputs=u[300:])["x"])


def test_inputs_are_matched_by_time(oven, heated):
    (model, table), (x, true, _) = oven, heated
    data, mixed = {"x": pd.Series(x[:300], DAYS[:300])}, table.sample(frac=1, random_state=0)
    assert rmse(model.forecast(data, 30, mixed, mixed)["x"], true[300:]) < 0.05
    for past, future, message in [
        (table.drop(DAYS[7]), table, "`inputs` of trial 0 has no row for 1 of 300.*step 7"),
        (table, table[301:], "`future_inputs` has no row.*step 0"),
        (table.rename(columns={"fan": "vent"}), table, r"lacks the columns \['fan'\]"),
        (table[["heat", "fan", "fan"]], table, "'fan' more than once"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.forecast(data, 20, past, future)
    with pytest.warns(UserWarning, match="taken in that order"):
        model.predict(data, table.add_prefix("new_"))


def test_future_inputs_at_other_times_are_refused(oven, heated):
    model, table = oven
    data = {"x": pd.Series(heated[0][:300], DAYS[:300])}
    for scenario, message in [(table[290:300], "no row.*pass arrays"), (table.iloc[[305] * 10], "repeated")]:
        with pytest.raises(ValueError, match=f"`future_inputs`.*{message}"):
            model.forecast(data, 10, table, scenario)


def test_rolling_forecasts_use_inputs_that_run_on_past_the_data(oven, heated):
    (model, table), (x, _, u) = oven, heated
    expected = model.forecast({"x": x[:299]}, 5, u[:299], u[299:304])["x"]
    for y, inputs in [(x[:300], u), (x[:300], table), (pd.Series(x[:300], DAYS[:300]), table)]:
        found = metrics.rolling_forecasts(model, {"x": y}, "x", 299, 5, inputs, context=np.inf)
        assert np.allclose(found.ravel(), expected)
        assert metrics.forecast_mse(model, {"x": y}, "x", 290, 5, inputs).max() < 0.05


@pytest.mark.parametrize("make", [pl.DataFrame, pa.table])
def test_other_libraries_columns_are_matched_by_name(cycle, side, make):
    a, b = cycle.observed.T
    labels = make({"side": [None, *side[1:].tolist()]})["side"]
    trials = [{"x": make({"a": a, "b": b}), "side": labels}, {"x": make({"b": b, "a": a})}]
    model = fit({"x": "gaussian", "side": "categorical"}, trials)
    assert rmse(model.predict(trials)[1]["x"], cycle.clean) < 0.15
    assert list(model.classes_["side"]) == ["left", "right"]


def test_an_enum_keeps_its_order(cycle):
    words = np.array(["low", "mid", "high"])[np.digitize(cycle.clean[:, 0], [-0.7, 0.7])]
    frame = pl.DataFrame(
        {"x": cycle.observed[:, 0], "r": pl.Series(words, dtype=pl.Enum(["low", "mid", "high"]))}
    )
    assert list(fit({"x": "gaussian", "r": "ordinal"}, frame).classes_["r"]) == ["low", "mid", "high"]


def test_sparse_counts_equal_dense_ones(cycle):
    counts = np.random.default_rng(0).poisson(np.exp(cycle.clean))
    model = fit({"n": "poisson"}, {"n": sparse.csr_matrix(counts)})
    assert model.score({"n": sparse.coo_array(counts)}) == fit({"n": "poisson"}, {"n": counts}).score(
        {"n": counts}
    )
    with pytest.raises(MemoryError, match="sparse matrix.*wider time bins"):
        model.predict({"n": sparse.coo_array((10**9, 10**5))})


METHODS = {name: {"n_latent": 4, "method": method} for name, method in QUICK.items()}
METHODS["scratch"]["random_state"] = 1  # with seed 0, two variants tie to within rounding
METHODS["shallow"] = {"n_latent": 2, "n_hidden": 4, "method": Auto(n_updates=400, n_restarts=1, n_variants=2)}


@pytest.mark.parametrize("method", METHODS)
def test_no_unit_matters(heated, method):
    x, true, inputs = (part[-150:] for part in heated)
    positive = np.random.default_rng(1).gamma(20, np.exp(true / 4) / 20)
    free = "paper" not in method  # the paper's model has no offsets

    def forecast(scales=(1, 1, 1, 1), shifts=(0, 0, 0)):
        """Fit in other units, and give the forecast in the first ones."""
        u, shift, factor = (inputs + shifts[:2]) * scales[:2], shifts[2] * free, scales[3] ** free
        data = {"x": (x[:140] + shift) * scales[2], "g": positive[:140] * factor}
        model = MMPLRNN({"x": "gaussian", "g": "gamma"}, verbose=False, **METHODS[method]).fit(data, u[:140])
        found = model.forecast(data, 10, u[:140], u[140:])
        return np.c_[found["x"] / scales[2] - shift, found["g"] / factor]

    expected = forecast()
    assert np.allclose(forecast((1e-15, 1e15, 1e-15, 1e15), (1e6, -1e3, -1e6)), expected, atol=5e-3)
    assert np.allclose(forecast((1e15, 1e-15, 1e15, 1e-15), (-1e3, 1e6, 1e6)), expected, atol=5e-3)


def test_the_papers_methods_say_that_they_need_centred_data(waves):
    with pytest.warns(FitWarning, match="Column 1 of 'x'.*no offsets"):
        fit(X, {"x": waves[0] + [0, 20, 0]}, "em-paper")


def test_a_constant_input_has_no_effect(heated):
    x, _, inputs = heated
    assert not fit(X, {"x": x}, inputs=np.c_[inputs, np.full(330, 0.1)]).dynamics_.F[:, 2].any()


@pytest.mark.parametrize("fixed", [("F",), ("h",), ("F", "h", "mu0")])
@pytest.mark.parametrize("method", [EM, lambda **options: PaperEM(n_starts=1, stages=((0.1, 8),), **options)])
def test_a_start_is_held_in_the_users_own_units(heated, method, fixed):
    x, true, inputs = heated
    start = PLRNN([0.8], [[0]], [-298], [[0.01, -0.003]], 0.01, mu0=[-290])
    kelvin, data = 100 * (inputs + [300, 0]), {"x": x + 10}
    thermometer = Gaussian()
    thermometer.weights = np.ones((1, 1))
    model = fit({"x": thermometer}, data, method(start=start, fixed=fixed), kelvin, n_latent=1)
    assert all(np.array_equal(getattr(model.dynamics_, name), getattr(start, name)) for name in fixed)
    assert np.corrcoef(model.simulate(330, inputs=kelvin)["x"][30:], true[30:])[0, 1] > 0.7


def test_a_file_may_count_in_nanoseconds(tmp_path):
    times = DAYS[0] + pd.to_timedelta(np.r_[0:20, 21:50] * 2500, "ns")
    pd.DataFrame({"t": times, "x": 1.0}).to_csv(tmp_path / "fast.csv", index=False)
    trial = read(tmp_path / "fast.csv", {"x": "x"}, time="t")
    assert np.flatnonzero(np.isnan(trial["x"])).tolist() == [20]
