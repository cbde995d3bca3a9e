"""Each feature on a problem that needs it. A new feature adds a case to `CASES`, or a class."""

import functools
import os
import tempfile

import numpy as np
import pandas as pd

import mtot
from mtot import MTOT, MTOTCV, metrics

from .common import SMALL, Quick, Slow, allocated, in_units

N = 80 if SMALL else 1000  # samples, of which the first half is for training
TRAIN, TEST = slice(N // 2), slice(N // 2, N)


def process():
    """Four traces of 100 steps and six settings; a 20 x 30 map of them, with and without noise."""
    rng = np.random.default_rng(0)
    traces, settings = rng.normal(size=(N, 4, 100)).cumsum(axis=2) / 10, rng.normal(size=(N, 6))
    causes = np.column_stack([traces[:, :2, 20:40].mean(axis=2), settings[:, :2]])
    rows, columns = (np.cos(np.outer(range(4), np.linspace(0, 3, size))) for size in (20, 30))
    signal = np.einsum("nk,ki,kj->nij", causes, rows, columns)
    X = {"traces": traces, "settings": settings}
    return X, signal + 0.5 * rng.normal(size=signal.shape), signal


def lasso(X, y, rng):
    return MTOT([(4, 12), None], 5, l1=3e-3, group_l1=3e-3, max_iter=1000), X


def align(X, y, rng):
    runs = [
        run[:, :length] for run, length in zip(X["traces"], rng.integers(60, 101, N), strict=True)
    ]
    return MTOTCV(align="auto"), X | {"traces": runs}


def robust(X, y, rng):
    y[::20] += 30
    return MTOTCV(robust=True), X


def missing(X, y, rng):
    for array in X["traces"], y:
        array[rng.random(array.shape) < 0.1] = np.nan
    return MTOTCV(missing="impute"), X


def sampling_plan(X, y, rng):
    unmeasured = 0.5 if SMALL else 0.9  # a site that is never measured has no error to track
    y[rng.random(y.shape) < unmeasured] = np.nan
    return MTOTCV(missing="impute"), X


def table(X, y, rng):
    frame = pd.DataFrame(X["settings"] * np.logspace(-2, 3, 6), columns=list("abcdef"))
    frame["tool"] = pd.Categorical(rng.choice(list("PQRSTUVW"), N))
    return MTOTCV(), X | {"settings": frame}


def named_scalars(X, y, rng):
    columns = np.hstack([X["settings"], X["traces"][:, :, ::2].reshape(N, -1)[:, :194]])
    return MTOTCV(), {f"x{j}": column for j, column in enumerate(columns.T.copy())}


def surrogate(X, y, rng):
    settings = np.hstack([np.exp(X["settings"]), rng.random((N, 14))])
    causes = X["traces"][:, :2, 20:40].mean(axis=2)
    return MTOTCV(nonlinear=True), {"settings": np.hstack([causes, settings])}


def own_grid(X, y, rng):
    ranks = {"traces": [(4, 4), (4, 16)], "settings": [None]}
    fixed = {"smoothing": 0, "input_smoothing": 0, "input_weights": None}
    return MTOTCV(ranks, [2, 4, 8], alphas=[1e-3, 1e-2, 0.1], **fixed), X


# Each returns an estimator and its inputs, and may spoil the response in place.
CASES = {
    case.__name__: case
    for case in (
        lasso,
        align,
        robust,
        missing,
        sampling_plan,
        table,
        named_scalars,
        surrogate,
        own_grid,
    )
}


@functools.cache
def problem(name):
    X, y, signal = process()
    model, X = CASES[name](X, y, np.random.default_rng(1))
    train, test = ({key: x[rows] for key, x in X.items()} for rows in (TRAIN, TEST))
    return functools.partial(model.fit, train, y[TRAIN]), test, signal[TEST]


@functools.cache
def fitted(name):
    return problem(name)[0]()


class Fit(Slow):
    params, param_names = list(CASES), ["feature"]

    def setup(self, name):
        self.fit, self.X_test, self.signal = problem(name)

    def time_fit(self, _):
        self.fit()

    @in_units("bytes")
    def track_allocated(self, _):
        return allocated(self.fit)

    @in_units("SMSPE")
    def track_error(self, _):
        return metrics.smspe(self.signal, self.fit().predict(self.X_test))


class Predict(Quick):
    params, param_names = ["align", "missing", "table"], ["feature"]

    def setup(self, name):
        self.model, self.X_test = fitted(name), problem(name)[1]

    def time_batch(self, _):
        self.model.predict(self.X_test)


class LongTable(Quick):
    def setup(self):
        traces = process()[0]["traces"][:100].transpose(2, 0, 1)
        steps, wafers = np.indices(traces.shape[:2]).reshape(2, -1)
        self.log = pd.DataFrame(traces.reshape(-1, 4)).assign(wafer=wafers, step=steps)

    def time_split_runs(self):
        mtot.split_runs(self.log, "wafer", "step")


class Files(Quick):
    def setup(self):
        self.folder, self.model = tempfile.TemporaryDirectory(), fitted("table")
        self.path = os.path.join(self.folder.name, "model.npz")
        self.model.save(self.path)

    def teardown(self):
        self.folder.cleanup()

    def time_save(self):
        self.model.save(self.path)

    def time_load(self):
        mtot.load(self.path)

    @in_units("bytes")
    def track_allocated(self):
        return allocated(lambda: mtot.load(self.path).save(self.path))
