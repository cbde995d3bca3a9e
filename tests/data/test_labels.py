"""Labels in another order are refused, other labels warn, and neither changes an answer."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import mtot
from mtot import MTOT, Inputs, baselines, metrics
from tests.helpers import assert_close, problem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, y = problem(output=(5, 5))
CURVE, IMAGE = X["curve"], X["image"]
TABLES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}
DAYS = pd.date_range("2020-01-01", periods=60)


def table(kind, values, names="abcdefg"):
    return TABLES[kind](dict(zip(names, values.T, strict=False)))


def field(values, lat=(10.1, 20.2, 30.3, 40.4, 50.5)):
    coords = {"time": DAYS, "lat": np.array(lat), "lon": np.arange(values.shape[2])}
    return xr.DataArray(values, coords, ("time", "lat", "lon"))


@pytest.fixture(params=["fitted", "loaded", "baseline"])
def fit(request, tmp_path):
    def fitted(X, y):
        if request.param == "baseline":
            return pickle.loads(pickle.dumps(baselines.PCR(1.0).fit(X, y)))
        model = MTOT().fit(X, y)
        model.save(tmp_path / "model")
        return model if request.param == "fitted" else mtot.load(tmp_path / "model")

    return fitted


@pytest.mark.parametrize("at_fit", TABLES)
@pytest.mark.parametrize("later", TABLES)
def test_columns_of_every_kind_of_table(at_fit, later, fit):
    model = fit(table(at_fit, CURVE), table(at_fit, y[:, 0]))
    assert_close(model.predict(table(later, CURVE)), model.predict(CURVE))
    backwards = table(later, CURVE[:, ::-1], "gfedcba")
    for inputs in backwards, Inputs(backwards)[[3, 1]], Inputs(backwards)[::-1]:
        with pytest.raises(ValueError, match="columns.* of X.*another order"):
            model.predict(inputs)
    with pytest.raises(ValueError, match="columns of y.*another order"):
        model.score(CURVE, table(later, y[:, 0, ::-1], "edcba"))


def test_other_labels_only_warn(fit):
    model = fit([table("polars", CURVE), field(IMAGE)], table("pandas", y[:, 0]))
    expected = model.score([CURVE, IMAGE], y[:, 0])
    cases = [
        ([table("polars", CURVE, "tuvwxyz"), IMAGE], y[:, 0], r"columns of X\[0\].*unseen \['t'"),
        ([CURVE, field(IMAGE, range(5))], y[:, 0], r"'lat' coordinates of X\[1\]"),
        ([CURVE, IMAGE], table("arrow", y[:, 0], "bcdef"), "columns of y.*by position"),
    ]
    for inputs, response, message in cases:
        with pytest.warns(UserWarning, match=message) as caught:
            assert model.score(inputs, response) == pytest.approx(expected)
        assert [warning.filename for warning in caught] == [__file__]


CHANGES = {
    "reversed": lambda x: x.sortby("lat", ascending=False),
    "rolled": lambda x: x.roll(lon=2, roll_coords=True),
    "reversed float32": lambda x: x.assign_coords(lat=x.lat.astype("f4"))[:, ::-1],
    "transposed": lambda x: x.transpose("time", "lon", "lat"),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_coordinates_in_another_order(change, fit):
    square = field(y)
    model = fit(square, square)
    assert model.score(square.assign_coords(lat=square.lat.astype("f4")), square) > 0.99
    calls = [
        lambda: model.predict(change(square)),
        lambda: model.score(square, change(square)),
        lambda: metrics.mspe(square, change(square)),
        lambda: mtot.plot.prediction(square, change(square)),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="another order"):
            call()


@pytest.mark.parametrize(
    "ticks", [DAYS[:7], pd.to_timedelta(range(7), "h"), list("abcdefg"), 1.7e9 + np.arange(7)]
)
def test_every_kind_of_coordinate(ticks, fit):
    curve = xr.DataArray(CURVE, {"step": ticks}, ("sample", "step"))
    model = fit(curve, y)
    assert_close(model.predict(curve), model.predict(CURVE))
    with pytest.raises(ValueError, match="'step' coordinates of X.*another order"):
        model.predict(curve[:, ::-1])


def test_samples_in_another_order(fit):
    frame, series = pd.DataFrame(CURVE, index=DAYS), pd.Series(y[:, 0, 0], index=DAYS)
    model = fit(frame, series)
    model.score(frame, series.reset_index(drop=True))  # other labels say nothing of the order
    calls = [
        lambda: fit(frame, series[::-1]),
        lambda: fit(Inputs({"a": field(IMAGE), "b": series[::-1]}), y),
        lambda: model.score(frame[::-1], series),
        lambda: metrics.smspe(series, series[::-1]),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="sample labels of .* in another order"):
            call()


def test_time_that_is_not_the_first_dimension():
    cases = field(IMAGE).transpose("lat", "lon", "time"), xr.DataArray(y, dims=("y", "x", "time"))
    for array in cases:
        with pytest.warns(UserWarning, match=r"transpose\('time'"):
            MTOT().fit(array, array.values)
    MTOT().fit(xr.DataArray(CURVE, dims=("wafer", "time")), y)
    MTOT().fit(field(IMAGE).transpose("lat", "lon", "time").rename(lat="sample"), np.arange(5))


def test_a_dataset_gives_the_variables_that_have_samples():
    data = xr.Dataset(
        {
            "height": (("row", "column"), np.ones((70, 70))),
            "lat_bnds": (("lat", "side"), np.ones((5, 2))),
            "crs": ((), 0),
            "image": field(IMAGE),
            "time_bnds": (("time", "side"), np.column_stack([DAYS, DAYS])),
            "curve": (("step", "time"), CURVE.T),
        }
    )
    plain = {"image": IMAGE, "curve": CURVE}
    model, expected = MTOT().fit(data, y), MTOT().fit(plain, y).predict(plain)
    assert list(model.input_ranks_) == ["image", "curve"]
    assert_close(model.predict(data), expected)
    assert_close(model.predict(data.isel(time=[4])), expected[4:5])
    assert Inputs(data.drop_vars("height")).names == ("image", "curve")
