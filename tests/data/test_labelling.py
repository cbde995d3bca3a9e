import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import mtot
from mtot import MTOT
from tests.helpers import FIXTURES

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=30, name="time")
FRAME = pd.DataFrame(RNG.normal(size=(30, 3)), DAYS, list("abc"))
VALUES = FRAME.to_numpy() @ RNG.normal(size=(3, 6))  # exact, so predictions equal y
MAP = xr.DataArray(
    VALUES.reshape(30, 2, 3),
    {
        "time": DAYS,
        "lead": pd.to_timedelta([6, 12], "h"),
        "site": ("site", ["north", "east", "south"], {"long_name": "weather station"}),
        "height": (("lead", "site"), np.arange(6.0).reshape(2, 3)),
        "issued": np.datetime64("2023-12-31", "ns"),
    },
    ("time", "lead", "site"),
    name="wind",
    attrs={"units": "m/s"},
)


def predicted(y, tmp_path, X=FRAME):
    MTOT().fit(X[:20], y[:20]).save(tmp_path / "model")
    return mtot.load(tmp_path / "model").predict(X[20:], labels=True)


@pytest.mark.parametrize(
    "columns",
    [
        pd.Index(list("uvwxyz"), name="gauge"),
        pd.Index([0.5, 1, 2, 4, 8, 16]),
        pd.date_range("2000", periods=6),
        pd.MultiIndex.from_product([["x", "y"], [1, 2, 3]], names=["axis", "point"]),
    ],
    ids=["text", "numbers", "dates", "levels"],
)
def test_a_dataframe(columns, tmp_path):
    y = pd.DataFrame(VALUES, DAYS, columns)
    pd.testing.assert_frame_equal(predicted(y, tmp_path), y[20:], check_freq=False)


def test_a_series_and_other_tables(tmp_path):
    y = pd.Series(VALUES[:, 0], DAYS, name="yield")
    pd.testing.assert_series_equal(predicted(y, tmp_path), y[20:])
    columns = {"u": VALUES[:, 0], "v": VALUES[:, 1]}
    for y in pl.DataFrame(columns), pa.table(columns), pl.Series("u", VALUES[:, 0]):
        found = predicted(y, tmp_path)
        assert type(found) is type(y)
        np.testing.assert_allclose(np.asarray(found), np.asarray(y)[20:])
    assert (found.name, predicted(pl.DataFrame(columns), tmp_path).columns) == ("u", ["u", "v"])


@pytest.mark.parametrize("y", [MAP, MAP.stack(point=["lead", "site"])], ids=["plain", "stacked"])
def test_a_data_array(y, tmp_path):
    found = predicted(y, tmp_path)
    xr.testing.assert_allclose(found, y[20:])
    assert (found.name, found.attrs, found.site.attrs) == (y.name, y.attrs, y.site.attrs)
    assert found.indexes[y.dims[1]].equals(y.indexes[y.dims[1]])


def test_the_samples_labels_come_from_x_alone(tmp_path):
    assert "time" not in predicted(MAP, tmp_path, FRAME.to_numpy()).coords
    X = xr.DataArray(FRAME.to_numpy(), {"time": DAYS}, ("time", "sensor")).chunk(time=5)
    lazy = predicted(MAP, tmp_path, X)
    assert isinstance(lazy.data, da.Array)
    xr.testing.assert_allclose(lazy, MAP[20:])


def test_without_labels_it_says_what_is_needed():
    old = mtot.load(FIXTURES / "format1_fixed.npz")
    for model in MTOT().fit(FRAME, VALUES), old:
        with pytest.raises(ValueError, match="labels=True needs a refit with y as a DataFrame"):
            model.predict(FRAME, labels=True)
    with pytest.raises(ValueError, match="cannot go with out"):
        MTOT().fit(FRAME, MAP).predict(FRAME, out=np.empty(MAP.shape), labels=True)
    with pytest.raises(TypeError, match="labels must be True or False"):
        old.predict(FRAME, labels="yes")
