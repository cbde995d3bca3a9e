"""The distribution of a held-out statistic, as quantiles at fixed exceedance probabilities."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mtot._model.array_fields import read_squares
from mtot._types import Array

_LOG_ODDS = np.linspace(7, -14, 85)  # part of the file format
_PROBABILITIES = 1 / (1 + np.exp(-_LOG_ODDS))

_LARGEST = 1e298  # so that the tail stays finite
_SURE_COUNT = 2  # values beyond a quantile; with fewer, one outlier could set it
_CLIP = 5.0  # cap on a log excess, in medians; an exponential tail passes it once in 32


def tabulate(values: Array, sure_count: int = _SURE_COUNT, inflation: float = 1.0) -> Array:
    """The upper quantiles of some non-negative values, one for each of `_PROBABILITIES`.

    Of m exchangeable values and a new one, the new one exceeds the k-th largest with probability
    ``k / (m + 1)``, whatever their distribution. Further out, a power law is fitted to the largest
    2√m by a clipped Hill estimator. An `inflation` above 1 divides each probability, and widens the
    tail for the error in its slope.
    """
    ordered, m = np.sort(np.minimum(values, _LARGEST)), len(values)
    beyond = _PROBABILITIES / inflation * (m + 1)
    counted = np.maximum(beyond, min(sure_count, max(m / 4, 1)))
    table: Array = np.interp(m - counted, np.arange(m), ordered)
    positive = ordered[ordered > 0]
    if len(positive) < 2:
        return table
    count = min(round(2 * math.sqrt(m)), len(positive) - 1)
    threshold = positive[-count - 1]
    excesses = np.log(positive[-count:]) - np.log(threshold)
    slope = np.minimum(excesses, _CLIP * np.median(excesses)).mean()
    log_ratio = np.log((count + 1) / beyond)
    if inflation > 1:  # the predictive distribution, given a slope from `count` excesses
        log_ratio = count * np.expm1(log_ratio / count)
    tail = threshold * np.exp(np.clip(slope * log_ratio, 0, 20))
    return np.where(beyond < counted, np.maximum(table, tail), table)


def exceeded_with(table: Array, probability: float) -> float:
    """The value exceeded with this probability, interpolated in log odds."""
    log_odds = math.log(max(probability, 1e-300)) - math.log(max(1 - probability, 1e-300))
    return float(np.interp(-log_odds, -_LOG_ODDS, table))


def read_table(value: Any, *rows: int) -> Array:
    return read_squares(value, "a table of quantiles", (*rows, len(_PROBABILITIES)))
