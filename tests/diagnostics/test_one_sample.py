"""A few plain samples skip the reading in blocks, and are answered as those of a batch are."""

import copy

import numpy as np
import pytest

from mtot import MTOT, MTOTCV
from tests.helpers import assert_close

rng = np.random.default_rng(0)
X = {"curve": rng.normal(size=(150, 12)).cumsum(axis=1), "dose": rng.normal(size=150)}
y = np.sin(X["dose"])[:, None] * X["curve"][:, :5] + 0.2 * rng.normal(size=(150, 5))


def rows(part):
    return {name: x[part] for name, x in X.items()}


@pytest.fixture(scope="module", params=["fixed", "default", "nonlinear", "updated"])
def model(request):
    model = MTOT(missing="impute")
    if request.param != "fixed":
        model = MTOTCV(nonlinear=request.param == "nonlinear", missing="impute")
    model.fit(rows(slice(120)), y[:120])
    return model.update(rows(slice(120, 140)), y[120:140]) if request.param == "updated" else model


def test_alone_as_in_a_batch(model):
    batch = rows(slice(140, None))
    batch["curve"] = np.where(rng.random((10, 12)) < 0.2, np.nan, batch["curve"])
    batch["curve"][:3], batch["curve"][3:6, 4] = X["curve"][:3], np.nan
    batch["curve"][5] = batch["curve"][4] + 1  # the same gaps
    bounds, report = np.array(model.predict_interval(batch)), model.diagnose(batch, y[140:])
    for i in range(10):
        one = {name: x[i : i + 1] for name, x in batch.items()}
        assert_close(np.array(model.predict_interval(one))[:, 0], bounds[:, i])
        for name, found in model.diagnose(one, y[140 + i][None]).items():
            assert found[0] == pytest.approx(report[name][i])


def test_each_call_obeys_its_own_arguments_and_the_latest_update(model):
    model, one = copy.copy(model), rows(slice(1))

    def width(**arguments):
        return np.ptp(model.predict_interval(one, **arguments), axis=0).mean()

    assert width(level=0.5) < width(level=0.9) < width(level=0.9, band=True)
    assert model.diagnose(one, level=0.5)["t2"] > model.diagnose(one, level=0.99)["t2"]
    before = width()
    model.update(rows(slice(60)), y[:60] + 5 * rng.normal(size=(60, 5)))
    assert width() > 2 * before


def test_values_whose_squares_overflow_are_unusual(model):
    assert model.diagnose(rows(slice(1)) | {"dose": np.array([1e200])})["unusual"].all()
