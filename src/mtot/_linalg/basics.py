"""Norms, inner products and slices of arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mtot._kernels import column_products, max_abs, permuted
from mtot._kernels import inner as inner
from mtot._types import Array

EPS = float(np.finfo(np.float64).eps)
EPS_SINGLE = float(np.finfo(np.float32).eps)


def rounding_of(single: bool) -> float:
    """The relative rounding error of data that is stored in float32, or in float64."""
    return EPS_SINGLE if single else EPS


def resolution_of(single: bool) -> float:
    """The relative standard deviation up to which an entry is constant, but for rounding.

    A float64 value has often been computed, as gross less tare is, at the cost of a few digits. In
    float32 there are none to spare.
    """
    return 4 * EPS_SINGLE if single else 1024 * EPS


def is_constant(stds: Array, means: Array, single: bool) -> Array:
    """Which entries do not vary. This is the one rule, for the fit and all that follows it."""
    return np.asarray(stds <= resolution_of(single) * np.abs(means))


def squared_norm(array: Array) -> float:
    return inner(array, array)


def column_squares(array: Array) -> Array:
    return column_products(array, array)


def sqrt_weights(weights: Array) -> Array | float:
    """sqrt(weights) as a column (n, 1); or, if all are equal, as a scalar, which is faster."""
    if len(weights) and not max_abs(weights - weights[0]):
        return math.sqrt(weights[0])
    return np.sqrt(weights)[:, None]


def count_above(descending: Array, threshold: float) -> int:
    """How many of these values, which are in descending order, are above the threshold."""
    return (
        len(descending)
        if descending[-1] > threshold
        else int(np.count_nonzero(descending > threshold))
    )


def beyond_a_gap(sizes: Array, threshold: float, ratio: float) -> Array:
    """Flag as outliers the sizes, (n,), from the first jump in their sorted order on; never NaN.

    A jump is a step by over `ratio` times that ends above `threshold`. A heavy tail has none, but
    contamination does. If over a sixth of the sizes, and over two, lie beyond it, they are more
    likely another regime, and the jump must be ten times as large.
    """
    ordered = np.sort(sizes[~np.isnan(sizes)])
    are_many = np.arange(len(ordered) - 1, 0, -1) > max(len(ordered) / 6, 2)
    is_apart = (ordered[1:] > threshold) & (ordered[1:] > ratio * 10**are_many * ordered[:-1])
    return np.asarray(sizes >= (ordered[1:][is_apart][0] if is_apart.any() else np.nan))


def fibres(tensor: Array, mode: int) -> Array:
    """The transposed unfolding: one row for each fibre along `mode`."""
    axes = [axis for axis in range(tensor.ndim) if axis != mode]
    return permuted(tensor, [*axes, mode], (tensor.size // tensor.shape[mode], tensor.shape[mode]))


def concatenated(blocks: Sequence[Array], axis: int = 0) -> Array:
    """As `numpy.concatenate`, but a single block is not copied."""
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis)


def slices_of(sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of these sizes, such as those of each input among all the scores."""
    slices, first = [], 0
    for size in sizes:
        slices.append(slice(first, first + size))
        first += size
    return slices
