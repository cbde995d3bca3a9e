"""Validation of the goals of `invert`: targets, limits and weights."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mtot._control.naming import (
    broadcast,
    by_label,
    columns_of,
)
from mtot._data.labels import check_labels, labels_of
from mtot._data.schema import Schema
from mtot._kernels import max_abs
from mtot._types import Array


class Goals(NamedTuple):
    """Each of shape (n_samples, n_entries). A target is an interval of no width."""

    low: Array
    high: Array
    weights: Array


def check_goals(
    schema: Schema,
    n: int,
    is_predicted: Array,
    target: Any,
    at_least: Any,
    at_most: Any,
    weights: Any,
) -> Goals:
    shape = n, is_predicted.size

    def read(value: Any, name: str, default: float) -> Array | float:
        if value is None:
            return default
        value = by_label(value, columns_of(schema.output_labels), name)
        check_labels(labels_of(value), schema.output_labels, name, "at fit")
        values = broadcast(value, name, (n, *schema.output_shape)).reshape(shape)
        if max_abs(values) < np.inf:
            return values
        if (np.isinf(values) & (values != default)).any():
            raise ValueError(f"{name} must be finite, or NaN where any value will do")
        return np.where(np.isnan(values), 0.0 if name == "weights" else default, values)

    if target is None and at_least is None and at_most is None:
        raise ValueError("invert needs a target, at_least or at_most")
    low, high = read(at_least, "at_least", -np.inf), read(at_most, "at_most", np.inf)
    if np.count_nonzero(low > high):
        raise ValueError("at_least is above at_most")
    aim = np.minimum(np.maximum(read(target, "target", np.nan), low), high)
    low, high = np.fmax(low, aim, out=np.empty(shape)), np.fmin(high, aim, out=np.empty(shape))
    if np.count_nonzero((weights := read(weights, "weights", 1.0)) < 0):
        raise ValueError("weights must not be negative")
    is_limited = (low > -np.inf) | (high < np.inf)
    return Goals(low, high, weights * (is_limited & is_predicted.reshape(-1)))
