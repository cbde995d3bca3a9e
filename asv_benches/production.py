"""The calls of a production loop."""

import functools

import numpy as np

from mtot import MTOT, MTOTCV

from .common import RANKS, SMALL, OnStudies, Quick, make_study, read_study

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
    study = read_study("wafer")
    return MTOT(*RANKS["wafer"]).fit(study.X_train, study.y_train), study.X_train


def wafer_batch(n_threads, reuses=False):
    """A function that predicts 500 wafers: into a new array, or into the same one each time."""
    model, X = wafer_model()
    out = model.predict(X) if reuses else None
    return lambda: model.set_params(n_threads=n_threads).predict(X, out=out)


class OneSample(Quick):
    params = list(MODELS), list(CALLS)
    param_names = ["model", "call"]

    def setup(self, model, call):
        self.call = one_sample(model, call)

    def time_call(self, *_):
        self.call()


class IntervalsWithGaps(Quick):
    params, param_names = [0.0, 0.1], ["missing"]

    def setup(self, share):
        self.call = intervals_with_gaps(share)

    def time_call(self, _):
        self.call()


class WaferBatch(OnStudies):
    params, param_names = ([1, 2], [False, True]), ["threads", "out"]

    def setup(self, n_threads, reuses):
        self.call = wafer_batch(n_threads, reuses)

    def time_call(self, *_):
        self.call()


class Decisions(Quick):
    """On 40 samples of the waveform study."""

    calls = {
        "sample": lambda model, X: model.sample(X, 20, random_state=0),
        "jacobian": lambda model, X: model.jacobian(X, "curve"),
        "importance": lambda model, X: model.importance(X),
        "to_onnx": lambda model, X: model.to_onnx(),
    }
    params, param_names = (["MTOTCV", "nonlinear"], list(calls)), ["model", "call"]

    def setup(self, model, call):
        if not hasattr(MTOT, call):
            raise NotImplementedError  # which makes asv skip an older release
        self.call = functools.partial(
            self.calls[call], _waveform_model(model)[0], make_study("waveform").X_test
        )
        self.call()

    def time_call(self, *_):
        self.call()
