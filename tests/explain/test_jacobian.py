"""`jacobian` is the derivative of `predict`."""

import dask.array as da
import numpy as np
import pytest

from mtot import MTOT, MTOTCV, _machine
from tests.helpers import assert_close, curved_problem, each, problem, rows
from tests.models import NAMES, model_and_data, plant


def central_differences(model, X, name, step):
    x, columns = X[name], []
    for move in step * np.eye(x[0].size).reshape(-1, *x.shape[1:]):
        above, below = (model.predict(X | {name: x + sign * move}) for sign in (1, -1))
        columns.append((above - below) / (2 * step))
    return np.stack(columns, axis=-1).reshape(*columns[0].shape, *x.shape[1:])


@pytest.mark.parametrize("kind", NAMES)
def test_it_agrees_with_central_differences(kind):
    model, X, _ = model_and_data(kind)
    # A short step magnifies the rounding in `predict`, but the warp's curvature needs one.
    fraction = 1e-3 if kind == "warped" else 1e-2
    for name, x in X.items():
        step = fraction * np.nanmin(x.std(axis=0))
        assert_close(model.jacobian(X, name), central_differences(model, X, name, step), 1e-4)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_an_observed_entry_also_acts_through_the_imputed_ones(nonlinear):
    X, y = curved_problem()
    model, X = MTOTCV(missing="impute", nonlinear=nonlinear).fit(X, y), rows(X, slice(4))
    X["curve"][1, 3:12] = X["curve"][2, ::4] = X["table"][3, 0] = np.nan
    found = model.jacobian(X, "curve")
    assert_close(found, central_differences(model, X, "curve", 1e-4), 1e-5)
    assert abs(found[1, ..., 3:12]).max() < 1e-12


def test_categories_have_their_places_in_the_coefficient():
    X, y = plant()
    model = MTOT(alpha=1e-3).fit(X, y)
    assert_close(model.jacobian(X, 0)[5], model.coefficient("table").T)


def test_float32_dask_and_no_samples():
    X, y = problem()
    single = each(np.float32, X)
    model = MTOT(2, 2).fit(single, np.float32(y))
    expected = model.jacobian(X, "image")
    assert (expected.dtype, model.jacobian(single, "image").dtype) == (np.float64, np.float32)
    assert_close(model.jacobian(single, "image"), expected, 1e-5)
    assert_close(
        model.jacobian(each(lambda x: da.from_array(x, 25), X), "image").compute(), expected
    )
    assert model.jacobian(rows(X, slice(0)), "dose").shape == (0, 6, 5)


def test_refusals(monkeypatch):
    model, X, _ = model_and_data("searched")
    with pytest.raises(ValueError, match="wrt must be one of .*'dose'.* got 'focus'"):
        model.jacobian(X, "focus")
    with pytest.raises(ValueError, match=r"X\['dose'\] contains NaN"):
        model.jacobian(X | {"dose": X["dose"] * np.nan}, "image")
    monkeypatch.setattr(_machine, "memory_limit", lambda: 10**8)
    with pytest.raises(ValueError, match=r"a Jacobian of shape \(30000, 6, 5, 5, 4\) would take"):
        model.jacobian(each(lambda x: x.repeat(1000, axis=0), X), "image")
