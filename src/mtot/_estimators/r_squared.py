"""R² over all the entries of a response, block by block."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._exceptions import warn
from mtot._types import Array

# Each (n_entries,): the total weight of the observed values, their mean, SST and SSE.
_Sums = tuple[Array, Array, Array, Array]


def r_squared(
    samples: Samples,
    weights: Array,
    predict: Callable[[Block], Array],
    skip_missing: bool,
    per_entry: bool = False,
) -> Any:
    """1 - SSE / SST, with SST about each entry's own mean; by default both are summed."""
    samples, response = samples.ignoring(weights), len(samples.arrays) - 1

    def summarize(block: Block) -> _Sums:
        if not np.isfinite(block.arrays[response]).all():
            block.reject(response, nan_allowed=skip_missing)
        y = block.arrays[response].reshape(block.weights.shape[1], -1).astype(np.float64)
        error = y - predict(block).reshape(y.shape)
        counted = ~np.isnan(error) * block.weights[0][:, None]
        y, error, weight = np.nan_to_num(y), np.nan_to_num(error), counted.sum(axis=0)
        pivot = y[counted.argmax(axis=0), np.arange(y.shape[1])]  # makes a constant's mean exact
        mean = pivot + np.sum(counted * (y - pivot), axis=0) / np.where(weight, weight, 1)
        return weight, mean, np.sum(counted * (y - mean) ** 2, 0), np.sum(counted * error**2, 0)

    width = 2 * int(np.prod(samples.shapes[-1]))
    counted, _, total, error = samples.reduce(
        summarize, _merge, range(response + 1), weights[None], width
    )
    if np.count_nonzero(weights) < 2:
        undefined = getattr(sys.modules.get("sklearn.exceptions"), "UndefinedMetricWarning", None)
        warn("R² is not defined for fewer than two samples", undefined or UserWarning)
        return np.full(samples.shapes[-1], np.nan) if per_entry else math.nan
    if not counted.any():
        raise ValueError("y has no observed entry that the model predicts")
    if not per_entry:
        return float(_explained(error.sum(), total.sum()))
    return np.where(counted, _explained(error, total), np.nan).reshape(samples.shapes[-1])


def _explained(error: Array, total: Array) -> Array:
    """1 - SSE / SST. A constant response scores 1 if exact and else 0, as in scikit-learn."""
    return np.where(total, 1 - error / np.where(total, total, 1), error == 0)


def _merge(a: _Sums, b: _Sums) -> _Sums:
    """Chan's pairwise update: SST = SST_a + SST_b + (mean_b - mean_a)² w_a w_b / (w_a + w_b)."""
    weight, delta = a[0] + b[0], b[1] - a[1]
    fraction = b[0] / np.where(weight, weight, 1)
    return weight, a[1] + delta * fraction, a[2] + b[2] + delta**2 * a[0] * fraction, a[3] + b[3]
