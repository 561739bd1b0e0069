"""With output="pandas", results hold the same numbers, with times and names."""

import copy

import numpy as np
import pandas as pd
import pytest
from conftest import fit
from sklearn.base import clone

from mmplrnn import load, metrics, plots

FAMILIES = {"x": "gaussian", "side": "categorical", "on": "bernoulli", "grade": "ordinal"}


def tables(cycle, index):
    x = pd.DataFrame(cycle.observed[: len(index)], index, ["a", "b"])
    side = pd.Series(np.where(x["a"] > 0, "right", "left"), index, name="where")
    return {"x": x, "side": side, "on": (x["b"] > 0)[::2], "grade": x.round().clip(-1, 1)}


@pytest.fixture(scope="module")
def data(cycle):
    return tables(cycle, pd.date_range("2020", periods=301, name="day").delete(9))


@pytest.fixture(scope="module")
def labelled(data):
    return fit(FAMILIES, data, output="pandas")


def test_every_method_keeps_its_numbers_and_gains_labels(labelled, data):
    plain, index = copy.copy(labelled).set_params(output="arrays"), data["x"].index
    calls = {
        "predict": (data,),
        "predict_proba": (data,),
        "forecast": (data, 4),
        "sample_forecast": (data, 4),
        "simulate": (7,),
        "decode": (labelled.infer(data).mean,),
    }
    found = {method: getattr(labelled, method)(*arguments) for method, arguments in calls.items()}
    for method, arguments in calls.items():
        for name, array in getattr(plain, method)(*arguments).items():
            assert (
                isinstance(array, np.ndarray)
                and array.ravel().tolist() == found[method][name].to_numpy().ravel().tolist()
            )
    assert all(found["predict"][name].index.equals(table.index) for name, table in data.items())
    assert list(found["predict"]["x"]) == ["a", "b"] and found["predict"]["side"].name == "where"
    assert list(found["predict_proba"]["side"]) == ["left", "right"]
    assert np.allclose(found["predict_proba"]["grade"]["b"].sum(axis=1), 1)
    assert found["decode"]["x"].index.equals(index) and found["simulate"]["x"].index[6] == pd.Timedelta(
        days=6
    )
    assert found["sample_forecast"]["x"].loc[3].index.equals(found["forecast"]["x"].index)
    assert labelled.predict({"x": data["x"][::-1]})["side"].index.equals(index[::-1])
    assert labelled.predict({"x": data["x"][:5], "on": data["on"][3:5]})["side"].index.equals(
        index[[0, 1, 2, 3, 4, 6, 8]]
    )


@pytest.mark.parametrize(
    "index",
    [
        *(
            pd.date_range("2020-01-31", periods=45, freq=one, name="t")
            for one in ("ME", "QS", "B", "W", "250ms")
        ),
        pd.date_range("2021-02-16", periods=45, tz="Europe/Berlin"),
        pd.period_range("2020-01", periods=45, freq="M"),
        pd.timedelta_range(0, periods=45, freq="2s"),
        pd.Index(np.round(np.arange(45) * 0.1 + 3, 1), name="seconds"),
        pd.Index(range(1900, 2125, 5), name="year"),
        pd.RangeIndex(10, 55),
    ],
)
def test_forecasts_carry_future_times(cycle, index):
    past = pd.Series(cycle.observed[:40, 0], index[:40])
    future = fit({"x": "gaussian"}, past, n_latent=2, output="pandas").forecast([past], 5)[0]["x"]
    assert future.index.tolist() == index[40:].tolist() and future.index.name == index.name


def test_arrays_get_step_numbers_and_a_wrong_output_is_refused(model, cycle):
    twin = copy.copy(model).set_params(output="pandas")
    assert twin.forecast({"x": cycle.observed}, 2)["side"].index.tolist() == [300, 301]
    with pytest.raises(ValueError, match="'arrays' or 'pandas'"):
        clone(model).set_params(output="frames").fit({"x": cycle.observed})


def test_labels_survive_saving_and_disturb_no_plot_or_metric(labelled, data, tmp_path):
    labelled.save(tmp_path / "m.npz")
    pd.testing.assert_series_equal(
        load(tmp_path / "m.npz").forecast(data, 3)["side"], labelled.forecast(data, 3)["side"]
    )
    assert plots.posterior(labelled, data, "x").lines and plots.forecast(labelled, data, "x", 5).lines
    assert plots.latent_states(labelled.infer(data).mean, data["side"]).lines
    assert np.isfinite(metrics.n_step_mse(labelled, data, "x", 3)).all()


def test_jupyter_shows_a_table(labelled):
    page = labelled._repr_mimebundle_()["text/html"]
    assert (
        page == labelled._repr_html_()
        and "<td>left, right</td>" in page
        and "6 units" in page.replace("latent ", "")
    )
    assert "MMPLRNN(" in clone(labelled)._repr_html_()
