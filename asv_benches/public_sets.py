"""The default search on real data. Where that is absent, asv skips these."""

import functools

import numpy as np

from .common import SMALL, Slow, in_units
from .public_data import HISTORIES, PUBLIC_SETS, AbsentError, fit_default, load_set, squared_error

NAMES = PUBLIC_SETS + [f"process/{name}" for name in HISTORIES]


class Linear(Slow):
    params, param_names = ["tecator"] if SMALL else NAMES, ["set"]
    repeat, nonlinear = (1, 5, 0.3), False

    def setup(self, name):
        try:
            train, self.test = load_set(name)
        except AbsentError as error:
            raise NotImplementedError(error) from None
        self.fit = functools.partial(fit_default, name, train, nonlinear=self.nonlinear)

    def time_fit(self, _):
        self.fit()

    @in_units("sum of squares")
    def track_error(self, _):
        return float(squared_error(self.fit(), self.test))

    @in_units("interval score")
    def track_interval_score(self, _):
        """Of 90% intervals: width + 20 * distance outside (Gneiting and Raftery, 2007)."""
        low, high = self.fit().predict_interval(self.test.X, 0.9)
        outside = np.maximum(low - self.test.y, 0) + np.maximum(self.test.y - high, 0)
        return float(np.nanmean(high - low + 20 * outside))


class Nonlinear(Linear):
    nonlinear = True
