"""Every kind of fitted model, for the calls that must work on them all."""

import functools
import pickle

import numpy as np
import pandas as pd

from mtot import MTOT, MTOTCV
from tests.helpers import curved_problem, each, problem, rows


def _masked():
    X, y = problem(100)
    X["image"][:, 0, 0] = y[:, 0, :2] = np.nan
    return X, y


def _offset():
    X, y = problem(100)
    return each(lambda x: 1e6 + x / 3, X), 1e6 + y * np.geomspace(0.01, 100, 5)


def _warped():
    rng = np.random.default_rng(0)
    table = np.c_[10 ** rng.uniform(-1, 1, 100), rng.uniform(-1, 1, 100)]
    y = np.sin(2 * np.log(table[:, :1]) + np.arange(3)) + table[:, 1:] ** 2
    return {"table": table}, y + 0.01 * rng.normal(size=y.shape)


def _scalars():
    rng = np.random.default_rng(0)
    dose = rng.normal(size=100)
    return {"dose": dose * 7.3}, np.sin(dose) + 0.1 * rng.normal(size=100)


def _updated(model, X, y):
    drift = 1 + np.multiply.outer(
        next(iter(X.values())).reshape(len(y), -1)[:, 1], np.ones(y.shape[1:])
    )
    return model.update(X, y + drift)


KINDS = {
    "fixed ranks": (lambda: MTOT(2, 2), lambda: problem(100)),
    "lasso": (lambda: MTOT(3, 2, l1=0.01), lambda: problem(100)),
    "searched": (MTOTCV, lambda: problem(100)),
    "three modes": (lambda: MTOT(3, 2), lambda: problem(100, (4, 3, 5))),
    "scaled": (lambda: MTOT(3, 2, scale_inputs=True, scale_output=True), _offset),
    "scalars": (lambda: MTOT(scale_inputs=True, scale_output=True), _scalars),
    "masked": (lambda: MTOTCV(missing="impute"), _masked),
    "nonlinear": (lambda: MTOTCV(nonlinear=True), curved_problem),
    "nonlinear, scaled": (lambda: MTOTCV(nonlinear=True, scale_output=True), curved_problem),
    "nonlinear, masked": (lambda: MTOTCV(nonlinear=True, missing="impute"), _masked),
    "nonlinear, scalars": (lambda: MTOTCV(nonlinear=True), _scalars),
    "warped": (lambda: MTOTCV(nonlinear=True), _warped),
}
NAMES = [*KINDS, "updated searched", "updated nonlinear", "loaded updated nonlinear"]


@functools.cache
def model_and_data(name):
    """The model, and 30 samples that it has not been fitted to."""
    step, _, rest = name.partition(" ")
    if step in ("updated", "loaded"):
        model, X, y = model_and_data(rest)
        model = pickle.loads(pickle.dumps(model))
        return _updated(model, X, y) if step == "updated" else model, X, y
    make, data = KINDS[name]
    X, y = data()
    return make().fit(rows(X, slice(30, None)), y[30:]), rows(X, slice(30)), y[:30]


def plant(n=200):
    """A table with two categorical columns, a column of text, and a response of three entries."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "tool": rng.choice(["b", "a", "c"], n),
            "dose": rng.normal(size=n),
            "slot": pd.Categorical(rng.choice([1, 2, 10], n)),
        }
    )
    shift = rng.choice(["day", "night"], n)
    y = (
        3.0 * (table["tool"] == "c")
        + table["dose"]
        + 0.1 * table["slot"].astype(int)
        + (shift == "day")
    )
    return {"table": table, "shift": shift}, np.outer(y, [1, 2, 3]) + 0.1 * rng.normal(size=(n, 3))
