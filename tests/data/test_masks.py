"""A masked or null entry is a gap in every container, and never its fill value."""

import datetime

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mtot import MTOT, MTOTCV, baselines, metrics, tensor
from tests.helpers import assert_close, problem

X, y = problem()
GAPPY = np.where(np.random.default_rng(0).random(y.shape) < 0.02, np.nan, y)
MASKED = np.ma.masked_equal(np.nan_to_num(GAPPY, nan=-9999), -9999)


def netcdf(values, folder, request):
    file = netCDF4.Dataset(folder / f"{values.ndim}.nc", "w")
    request.addfinalizer(file.close)
    dims = [file.createDimension(f"d{k}", size) for k, size in enumerate(values.shape)]
    file.createVariable("v", values.dtype, dims)[:] = values
    return file["v"]


FORMS = {
    "list of samples": list,
    "nested lists": lambda m: [tuple(sample) for sample in m],
    "masked constants": lambda m: [[list(row) for row in sample] for sample in m],
    "dask": lambda m: da.from_array(m, (17, 4, 2)),
    "dask, partly masked": lambda m: da.concatenate(
        [m[:1].filled(np.nan), da.from_array(m[1:], 4)]
    ),
    "xarray on dask": lambda m: xr.DataArray(da.from_array(m, 20)),
    "pd.NA": lambda m: np.where(m.mask, pd.NA, m.data),
    "netcdf": None,
}


@pytest.fixture(params=FORMS)
def gappy(request, tmp_path):
    form = FORMS[request.param]
    return form(MASKED) if form else netcdf(MASKED, tmp_path, request)


def test_in_metrics_and_tensor_functions(gappy):
    assert metrics.mspe(gappy, y, missing="omit") == metrics.smspe(y, gappy, missing="omit") == 0
    with pytest.raises(ValueError, match="masked entries"):
        metrics.msee(gappy, y)
    assert_close(tensor.unfold(gappy, 1), tensor.unfold(GAPPY, 1))
    with pytest.raises(ValueError, match="t contains NaN"):
        tensor.hosvd(gappy)


def test_in_estimators(gappy):
    for model in MTOT(), MTOTCV(), baselines.PCR():
        with pytest.raises(ValueError, match="y contains NaN or masked"):
            model.fit(X, gappy)
    model = MTOT(missing="impute").fit({"y": y}, y)
    assert_close(model.predict({"y": gappy}), model.predict({"y": GAPPY}))
    assert_close(model.score({"y": y}, gappy), model.score({"y": y}, GAPPY))


def test_weights_and_groups_in_a_netcdf_file(tmp_path, request):
    weights = 1 + np.arange(60) % 6
    stored = netcdf(weights, tmp_path, request)
    assert metrics.mspe(y, 2 * y, sample_weight=stored) == metrics.mspe(
        y, 2 * y, sample_weight=weights
    )
    model = MTOTCV([2], [2], alphas=[0.1, 1])
    assert np.array_equal(
        model.fit(X, y, stored, stored).predict(X), model.fit(X, y, weights, weights).predict(X)
    )


@pytest.mark.parametrize(
    "groups",
    [
        pd.Series([*"abcde" * 11, *"abcd", pd.NA], dtype="string"),
        pd.array([*range(59), pd.NA]),
        pd.Categorical([*"abcde" * 11, *"abcd", None]),
        [*"abcde" * 11, *"abcd", np.nan],
        [*range(59), None],
        np.ma.masked_equal(np.arange(60), 59),
    ],
)
def test_a_missing_group(groups):
    with pytest.raises(ValueError, match="groups contains .*missing label, first in sample 59"):
        MTOTCV().fit(X, y, groups=groups)


@pytest.mark.parametrize(
    "date",
    [np.datetime64("2020"), datetime.date(2020, 1, 1), pd.Timestamp(0), np.timedelta64(1, "D")],
)
def test_a_date_among_objects(date):
    curve = X["curve"].astype(object)
    curve[3, 2] = date
    with pytest.raises(TypeError, match="X holds (date|time) data"):
        MTOT().fit(curve, y)
