"""The size and the quantiles of a model's latest errors, which intervals and limits follow.

Each squared error is divided by the variance that the fit expects of it. So a noisy tool, or a high
level of the response, is not counted a second time.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mtot._arguments import check_count
from mtot._kernels import clipped_means, log_errors, next_profile
from mtot._model.array_fields import read_array, read_squares
from mtot._types import Array

_LOGGED, _PICKS = 200, 16  # the latest runs that are logged, and the entries of each
_MEMORY, _LONG_MEMORY = 20, 100  # in runs
_LEEWAY = 1.25  # the scale is the long mean, which is steadier, but within this of the recent one
# At first, runs of the size that the fit expects stand in: in the scale, and in the quartile.
_PRIOR_RUNS, _FEWEST = 2, 10
# A mean square over 10 times the recent upper quartile is an outlier, and counts as 3 times that.
_OUTLIER, _CLIPPED = 10.0, 3.0
# The columns of the log; each run's picks follow. The first two, and those, are over the `scale`.
MEAN, LARGEST, FROZEN, UPDATED, ERROR, CORRECTION, _N_COLUMNS = range(7)


class ErrorTracker:
    """An entry's recent variance is the fit's, times the `scale` and its `profile`."""

    def __init__(self, size: int, n_predicted: int) -> None:
        self.n_runs, self._log = 0, np.zeros((_LOGGED, _N_COLUMNS + min(_PICKS, n_predicted)))
        # The rest is replaced, never written to.
        self.profile = np.ones(size)
        self.means = np.ones(_PRIOR_RUNS)  # of the latest runs' squares
        self.scales: tuple[float, ...] = (1.0,)  # after each of the last `delay` runs

    def copy(self) -> ErrorTracker:
        other = object.__new__(ErrorTracker)
        vars(other).update(vars(self), _log=self._log.copy())
        return other

    @property
    def scale(self) -> float:
        return self.scales[-1]

    @property
    def log(self) -> Array:
        """A row for each of the latest runs, oldest first."""
        return self._log[np.arange(max(self.n_runs - _LOGGED, 0), self.n_runs) % _LOGGED]

    @property
    def picks(self) -> Array:
        return self.log[:, _N_COLUMNS:].reshape(-1)

    def add(self, frozen: Array, error: Array, precision: Array, delay: int) -> float:
        """Take in one run; return the factor that clips its squares, which is 1 but for an outlier.

        The arrays are flat: the errors before and after their correction, with NaN where they were
        not measured, and one over their expected variance. Constant entries do not count.
        """
        row = self._log[self.n_runs % _LOGGED]
        ratios = log_errors(frozen, error, precision, self.profile, row, self.n_runs)
        if ratios is None:
            return 1.0
        mean, recent = max(float(row[MEAN]), 1e-12), self.means[-_MEMORY:].tolist()
        recent = sorted(recent + [1.0] * (_FEWEST - len(recent)))
        quartile = recent[3 * len(recent) // 4]
        most, clipped = _OUTLIER * quartile, _CLIPPED * quartile
        for squares in row[:FROZEN], row[_N_COLUMNS:]:
            if mean > most:
                squares.clip(max=most, out=squares)
            squares /= self.scales[0]  # as it was when this run was predicted
        self.n_runs += 1

        self.means = np.concatenate((self.means[1 - _LONG_MEMORY :], (mean,)))
        short, long = clipped_means(self.means, most, clipped, 1 - 1 / _MEMORY)
        self.scales = (*self.scales, min(max(long, short / _LEEWAY), short * _LEEWAY))[-delay:]
        if mean > most:
            return float(clipped / mean)
        self.profile = next_profile(self.profile, ratios, mean, 1 / _LONG_MEMORY, _OUTLIER)
        return 1.0

    def to_fields(self) -> dict[str, Any]:
        arrays = {"log": self._log, "profile": self.profile, "means": self.means}
        return arrays | {"scales": np.array(self.scales), "count": self.n_runs}

    def read_fields(self, tree: dict[str, Any]) -> None:
        self._log[...] = read_array(tree["log"], "the log of errors", self._log.shape)
        self.n_runs = check_count(tree["count"], "count", 0)
        self.profile = read_squares(tree["profile"], "profile", self.profile.shape).astype(float)
        self.means = read_squares(tree["means"], "means", (None,)).astype(float)
        self.scales = tuple(read_squares(tree["scales"], "scales", (None,)).tolist())
        if min(*self.means, *self.scales, self.profile.min()) <= 0:
            raise ValueError("a scale of the recent errors is zero")
