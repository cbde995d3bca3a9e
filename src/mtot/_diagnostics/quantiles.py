"""A held-out statistic, kept as the values that a new sample exceeds with some fixed chances."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mtot._model.array_fields import read_squares
from mtot._types import Array

_LOG_ODDS = np.linspace(7, -14, 85)  # part of the file format
_CHANCES = 1 / (1 + np.exp(-_LOG_ODDS))

_LARGEST = 1e298  # so that the tail stays finite
_SURE_COUNT = 2  # values beyond a quantile; with fewer, one outlier could set it
_WILD = 5.0  # times the median excess, which an exponential tail passes once in 32


def tabulate(values: Array, sure_count: int = _SURE_COUNT, caution: float = 1.0) -> Array:
    """The quantiles of some values that are not negative.

    Of m exchangeable values and a new one, the new one exceeds the k-th largest with a chance of
    k / (m + 1), whatever their distribution. For chances too small for that, a power law is fitted
    to the largest 2 sqrt(m). A `caution` divides each chance, and allows for that fit's error.
    """
    ordered, m = np.sort(np.minimum(values, _LARGEST)), len(values)
    beyond = _CHANCES / caution * (m + 1)
    counted = np.maximum(beyond, min(sure_count, max(m / 4, 1)))
    table: Array = np.interp(m - counted, np.arange(m), ordered)
    positive = ordered[ordered > 0]
    if len(positive) < 2:
        return table
    count = min(round(2 * math.sqrt(m)), len(positive) - 1)
    threshold = positive[-count - 1]
    excesses = np.log(positive[-count:]) - np.log(threshold)
    slope = np.minimum(excesses, _WILD * np.median(excesses)).mean()
    reach = np.log((count + 1) / beyond)
    if caution > 1:  # the law of a new value, given a slope from only `count` excesses
        reach = count * np.expm1(reach / count)
    tail = threshold * np.exp(np.clip(slope * reach, 0, 20))
    return np.where(beyond < counted, np.maximum(table, tail), table)


def exceeded_with(table: Array, chance: float) -> float:
    log_odds = math.log(max(chance, 1e-300)) - math.log(max(1 - chance, 1e-300))
    return float(np.interp(-log_odds, -_LOG_ODDS, table))


def read_table(value: Any, *rows: int) -> Array:
    return read_squares(value, "a table of quantiles", (*rows, len(_CHANCES)))
