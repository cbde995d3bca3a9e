"""The calls of a production loop, and searches that grow: for asv, and for `benchmarks`."""

import functools
import tracemalloc

import numpy as np

from mtot import MTOT, MTOTCV

from .common import RANKS, SMALL, make_study

MODELS = {
    "MTOT": lambda: MTOT(*RANKS["waveform"]),
    "MTOTCV": MTOTCV,
    "nonlinear": lambda: MTOTCV(nonlinear=True),
}
CALLS = {
    "predict": lambda model, X, y: model.predict(X),
    "predict_interval": lambda model, X, y: model.predict_interval(X),
    "diagnose": lambda model, X, y: model.diagnose(X),
    "diagnose with y": lambda model, X, y: model.diagnose(X, y),
}


@functools.cache
def _waveform_model(name):
    study = make_study("waveform")
    X = {key: x[:1] for key, x in study.X_test.items()}
    return MODELS[name]().fit(study.X_train, study.y_train), X, study.y_test[:1]


def one_sample(model, call):
    """A function that makes the call for one sample of the waveform study, whose y is 60 x 40."""
    function = functools.partial(CALLS[call], *_waveform_model(model))
    function()  # which finishes the calibration
    return function


@functools.cache
def _curved_model(n=100 if SMALL else 1000):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 40)
    factors, settings = rng.normal(size=(2, n, 4))
    waves = np.sin(np.pi * np.arange(1, 5)[:, None] * grid)
    X = {"curve": factors @ waves + 0.05 * rng.normal(size=(n, 40)), "settings": settings}
    y = (np.sin(factors) * settings) @ waves[:, ::2] + 0.1 * rng.normal(size=(n, 20))
    train, test = ({key: x[part] for key, x in X.items()} for part in np.split(np.arange(n), 2))
    return MTOTCV(nonlinear=True, missing="impute").fit(train, y[: n // 2]), test


def intervals_with_gaps(share):
    """A function that bounds 500 samples of a nonlinear model, with gaps in their curve."""
    model, X = _curved_model()
    is_missing = np.random.default_rng(1).random(X["curve"].shape) < share
    X = X | {"curve": np.where(is_missing, np.nan, X["curve"])}
    model.predict_interval(X)
    return functools.partial(model.predict_interval, X)


@functools.cache
def wafer_model():
    study = make_study("wafer")
    return MTOT(*RANKS["wafer"]).fit(study.X_train, study.y_train), study.X_train


def wafer_batch(n_threads, reuses=False):
    """A function that predicts 500 wafers: into a new array, or into the same one each time."""
    model, X = wafer_model()
    out = model.predict(X) if reuses else None
    return lambda: model.set_params(n_threads=n_threads).predict(X, out=out)


def many_inputs(count, n=500):
    """Curves of 20 points, of which five matter, and a response of 10."""
    rng = np.random.default_rng(0)
    X = {f"x{j}": rng.normal(size=(n, 20)).cumsum(axis=1) for j in range(count)}
    y = sum(x @ rng.normal(size=(20, 10)) for x in list(X.values())[:5])
    return X, y + 0.3 * y.std() * rng.normal(size=y.shape)


def many_levels(count, n=5000):
    """One category and two numbers, and a response of 10."""
    rng = np.random.default_rng(0)
    codes, numbers = rng.integers(count, size=n), rng.normal(size=(n, 2))
    y = rng.normal(size=(count, 10))[codes] + numbers @ rng.normal(size=(2, 10))
    return {"tool": np.char.add("tool ", codes.astype(str)), "settings": numbers}, y + rng.normal(
        size=y.shape
    )


def many_samples(n):
    """A curve of 100 points, and a response of 10."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 100))
    return x, x @ rng.normal(size=(100, 10)) + rng.normal(size=(n, 10))


def peak_of_search(X, y):
    """The most bytes that the default search has allocated at once."""
    tracemalloc.start()
    MTOTCV().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


GROWING = {
    "inputs": (many_inputs, (30, 100, 300)),
    "levels": (many_levels, (100, 1000)),
    "samples": (many_samples, (60_000, 600_000)),
}
