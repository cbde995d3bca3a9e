"""Validation of the goals of `invert`: targets, limits and weights."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from mtot._data.broadcasting import Layout, broadcast
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._kernels import max_abs
from mtot._types import Array


class Goals(NamedTuple):
    """Each of shape (n_samples, n_entries), or (1, n_entries) if it is the same for all."""

    low: Array  # the interval that costs nothing: the limits, or a target within them
    high: Array
    weights: Array
    at_least: Array | None  # the limits; None if neither is given
    at_most: Array | None

    def of_sample(self, i: int) -> Goals:
        """Each of shape (n_entries,)."""
        return Goals._make([None if x is None else x[i % len(x)] for x in self])


def check_goals(
    schema: Schema,
    samples: Samples,
    is_predicted: Array,
    target: Any,
    at_least: Any,
    at_most: Any,
    weights: Any,
) -> Goals:
    layout = Layout(samples.n, samples.index, schema.output_shape, schema.output_labels)

    def read(value: Any, name: str, default: float) -> Array:
        if value is None:
            return _constant(default, is_predicted.size)
        values = broadcast(value, name, layout).reshape(-1, is_predicted.size)
        if max_abs(values) < np.inf:
            return values
        if (np.isinf(values) & (values != default)).any():
            raise ValueError(f"{name} must be finite, or NaN where any value will do")
        return np.where(np.isnan(values), 0.0 if name == "weights" else default, values)

    has_limits = at_least is not None or at_most is not None
    if target is None and not has_limits:
        raise ValueError("invert needs a target, at_least or at_most")
    least, most = read(at_least, "at_least", -np.inf), read(at_most, "at_most", np.inf)
    if has_limits and np.count_nonzero(least > most):
        raise ValueError("at_least is above at_most")
    aim = np.minimum(np.maximum(read(target, "target", np.nan), least), most)
    low, high = np.fmax(least, aim), np.fmin(most, aim)
    if np.count_nonzero((weights := read(weights, "weights", 1.0)) < 0):
        raise ValueError("weights must not be negative")
    weights = weights * (((low > -np.inf) | (high < np.inf)) & is_predicted.reshape(-1))
    return Goals(low, high, weights, *((least, most) if has_limits else (None, None)))


@functools.lru_cache(4)
def _constant(value: float, size: int) -> Array:
    """Read-only, and of shape (1, size)."""
    return np.broadcast_to(value, (1, size))
