"""Labels in another order are followed, and other labels warn."""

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
    for rows in [3, 1], slice(None, None, -1):
        assert_close(model.predict(Inputs(backwards)[rows]), model.predict(CURVE[rows]))
    assert_close(
        model.score(backwards, table(later, y[:, 0, ::-1], "edcba")), model.score(CURVE, y[:, 0])
    )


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
    assert_close(model.predict(change(square)), model.predict(square))
    assert model.score(square, change(square)) == pytest.approx(model.score(square, square))
    assert metrics.mspe(square, change(square)) == 0


@pytest.mark.parametrize(
    "ticks", [DAYS[:7], pd.to_timedelta(range(7), "h"), list("abcdefg"), 1.7e9 + np.arange(7)]
)
def test_every_kind_of_coordinate(ticks, fit):
    curve = xr.DataArray(CURVE, {"step": ticks}, ("sample", "step"))
    model = fit(curve, y)
    assert_close(model.predict(curve), model.predict(CURVE))
    assert_close(model.predict(curve[:, ::-1]), model.predict(CURVE))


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


def test_repeated_labels_in_another_order_are_refused():
    frame = pd.DataFrame(CURVE, columns=list("aabcdef"))
    model = MTOT().fit(frame, y)
    assert_close(model.predict(frame), model.predict(CURVE))
    with pytest.raises(ValueError, match="some repeat"):
        model.predict(frame.iloc[:, ::-1])


def test_rows_that_were_dropped_apart_warn_but_a_lag_does_not():
    frame, series = pd.DataFrame(CURVE, index=DAYS), pd.Series(y[:, 0, 0], index=DAYS)
    with pytest.warns(UserWarning, match="share only some of their sample labels.*row 10"):
        MTOT().fit(frame.drop(DAYS[10]), series.drop(DAYS[40]))
    MTOT().fit(frame[:-1], series[1:])


def test_the_index_that_pandas_leaves_in_an_arrow_table_is_no_column():
    frame = pd.DataFrame(CURVE, columns=list("abcdefg")).sample(frac=1, random_state=0)
    model = MTOT().fit(pa.Table.from_pandas(frame), y[frame.index])
    assert_close(model.predict(CURVE), MTOT().fit(CURVE, y).predict(CURVE))


def test_a_column_with_an_array_in_each_row():
    tensors = pa.FixedShapeTensorArray.from_numpy_ndarray(IMAGE)
    for column, plain in [
        (tensors, IMAGE),
        (pa.array(CURVE.tolist()), CURVE),
        (pl.DataFrame({"curve": CURVE.tolist()}), CURVE),
        (pl.DataFrame({"curve": CURVE}), CURVE),
    ]:
        assert_close(MTOT().fit(column, y).predict(column), MTOT().fit(plain, y).predict(plain))
    with pytest.raises(TypeError, match="column 'curve' of X holds an array in each row"):
        MTOT().fit(pl.DataFrame({"curve": CURVE, "dose": X["dose"]}), y)
