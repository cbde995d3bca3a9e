"""Fits, searches and predictions on the paper's studies."""

import functools
import itertools
import warnings

import numpy as np

from mtot import MTOT, MTOTCV, ConvergenceWarning, datasets, metrics

from .common import (
    RANKS,
    OnStudies,
    Quick,
    Slow,
    allocated,
    fixed_rank_model,
    in_units,
    read_study,
)

warnings.simplefilter("ignore", ConvergenceWarning)


def error_from_signal(model, study):
    """The SMSPE. Below this floor it is rounding, whose ratios would look like regressions."""
    return max(metrics.smspe(study.signal_test, model.predict(study.X_test)), 1e-10)


@functools.cache
def fitted(name):
    study = read_study(name)
    return fixed_rank_model(name).fit(study.X_train, study.y_train)


class Fit(OnStudies):
    """At fixed ranks. The solver "bcd" is the paper's Algorithm 1."""

    params, param_names = (list(RANKS), ["joint", "bcd"]), ["study", "solver"]

    def fit(self, name, solver):
        return fixed_rank_model(name, solver=solver).fit(self.study.X_train, self.study.y_train)

    def time_fit(self, name, solver):
        self.fit(name, solver)

    @in_units("bytes")
    def track_allocated(self, name, solver):
        return allocated(lambda: self.fit(name, solver))

    @in_units("SMSPE")
    def track_error(self, name, solver):
        return error_from_signal(self.fit(name, solver), self.study)


class TinyFit(Quick):
    """All of it is overhead."""

    def setup(self):
        self.x = np.random.default_rng(0).normal(size=(20, 4, 3))

    def time_fit(self):
        MTOT(2, 2).fit(self.x, self.x)


class Predict(OnStudies):
    def setup(self, name):
        super().setup(name)
        self.model, self.one = fitted(name), {key: x[:1] for key, x in self.study.X_test.items()}

    def time_one_sample(self, _):
        self.model.predict(self.one)

    def time_batch(self, _):
        self.model.predict(self.study.X_test)

    @in_units("bytes")
    def track_allocated(self, _):
        return allocated(lambda: self.model.predict(self.study.X_train))


@functools.cache
def _updated_scanner():
    study = datasets.make_lithography(seed=0)
    model = MTOT(None, [4, 4, 2], alpha=1e-4).fit(study.X_train, study.y_train)
    run = {key: x[-1:] for key, x in study.X_test.items()}, study.y_test[-1:]
    return model.update(study.X_test, study.y_test), run


class Loop(Quick):
    def setup(self):
        self.model, self.run = _updated_scanner()
        self.measured = itertools.cycle([self.run[1], self.run[1] + 0.1])  # repeats are skipped

    def time_update(self):
        self.model.update(self.run[0], next(self.measured))

    def time_invert(self):
        self.model.invert(self.run[0], "corrections", 0.0, bounds=(-5, 5))

    def time_invert_within_limits(self):
        self.model.invert(self.run[0], "corrections", 0.0, at_least=-30.0, at_most=30.0)


class Search(Slow, OnStudies):
    params = [*RANKS, "noisy wafer"]
    make_model = MTOTCV

    def fit(self):
        return self.make_model().fit(self.study.X_train, self.study.y_train)

    def time_fit(self, _):
        self.fit()

    @in_units("bytes")
    def track_allocated(self, _):
        return allocated(self.fit)

    @in_units("SMSPE")
    def track_error(self, _):
        return error_from_signal(self.fit(), self.study)


class Nonlinear(Search):
    params = ["cone", "jump", "curves"]
    make_model = functools.partial(MTOTCV, nonlinear=True)


class PaperSearch(Slow, OnStudies):
    params, param_names = (["waveform", "jump"], ["auto", "bcd"]), ["study", "solver"]

    def time_fit(self, _, solver):
        MTOTCV.paper(solver=solver).fit(self.study.X_train, self.study.y_train)


class Trust(OnStudies):
    params = ["waveform", "jump"]

    def setup(self, name):
        super().setup(name)
        self.model = fitted(name)
        self.model.diagnose(self.study.X_test)  # which finishes the calibration

    def time_fit_and_calibrate(self, name):
        model = fixed_rank_model(name).fit(self.study.X_train, self.study.y_train)
        model.diagnose(self.study.X_test)

    def time_diagnose(self, _):
        self.model.diagnose(self.study.X_test, self.study.y_test)

    def time_band(self, _):
        self.model.predict_interval(self.study.X_test, band=True)


def timeraw_import():
    return "import mtot"


timeraw_import.rounds, timeraw_import.repeat = 1, 5
