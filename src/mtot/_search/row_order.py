"""Whether the rows are in sorted or grid order, or in the order of time.

Time series need contiguous folds, as neighbours share what the inputs do not show. But contiguous
folds of a sweep each lack a whole range of its settings. The rows count as sorted if some columns,
the *keys*, are in order beyond chance, and neighbours are no more alike than those explain.
"""

from __future__ import annotations

import math

import numpy as np

from mtot._data.samples import Samples
from mtot._data.subsample import Subsample
from mtot._kernels import matmul
from mtot._linalg import inner, leading_vectors, numerical_rank, squared_norm, thin_svd
from mtot._types import Array

_COLUMNS = 64  # of each array
_RUNS, _RUN_LENGTH = 50, 20  # of neighbouring samples
_LEAST_EVIDENCE = math.log(1e6)  # the odds against so much order by chance
_DEGREE = 6  # of the trend in each key


def are_rows_sorted(samples: Samples, weights: Array, subsample: Subsample) -> bool:
    entries = [_spaced(math.prod(shape), _COLUMNS) for shape in samples.shapes]
    sampled = np.hstack([subsample.columns(j, columns) for j, columns in enumerate(entries)])
    if _next_key(sampled, np.zeros(len(sampled), int)) is None:
        return False

    rows = np.flatnonzero(weights)
    if len(rows) > _RUNS * _RUN_LENGTH:
        rows = rows[np.add.outer(_spaced(len(rows), _RUNS), np.arange(_RUN_LENGTH)).ravel()]
    arrays = samples.take(rows, range(len(entries)), lambda xs: list(map(_columns, xs, entries)))
    values = np.hstack(arrays).astype(float)
    runs, keys = np.zeros(len(rows), int), []
    while (key := _next_key(values, runs)) is not None:
        keys.append(key)
        runs = np.r_[0, np.cumsum((np.diff(runs) != 0) | (np.diff(values[:, key]) != 0))]

    # An input is explained if it is a key, or if the keys tie and it never changes while they do.
    owners = np.repeat(np.arange(len(arrays)), [x.shape[1] for x in arrays])
    changes = np.diff(values, axis=0) != 0
    is_free = (
        changes[np.diff(runs) == 0].any(axis=0) if 2 * runs[-1] < len(runs) else changes.any(axis=0)
    )
    is_free[keys] = False
    is_input = owners < len(arrays) - 1
    if not keys or not (is_free & is_input).any():
        return bool(keys)
    values = (values - values.mean(axis=0)) / np.where(is_free, values.std(axis=0), 1)
    trends = np.hstack([_polynomials(values[:, key]) for key in keys])
    inputs = values[:, is_free & is_input]
    leading = matmul(inputs, leading_vectors(inputs, 1, max(1, len(rows) // 10))[1])
    return not any(
        _is_autocorrelated(
            values[:, is_free & (owners == j)],
            np.hstack([trends, leading * (j == len(arrays) - 1)]),
        )
        for j in np.unique(owners[is_free])
    )


def _spaced(size: int, count: int) -> Array:
    return np.arange(min(size, count)) * size // min(size, count)


def _columns(array: Array, entries: Array) -> Array:
    return array.reshape(len(array), -1)[:, entries]


def _next_key(values: Array, runs: Array) -> int | None:
    """A column that only rises or only falls within each run of rows, where that is no chance."""
    steps = np.diff(values, axis=0) * (np.diff(runs) == 0)[:, None]
    starts = np.flatnonzero(np.diff(runs, prepend=-1))
    steps = np.vstack([steps, np.zeros(values.shape[1])])
    rises, falls = (np.logical_or.reduceat(moves, starts) for moves in (steps > 0, steps < 0))
    for column in np.flatnonzero(~(rises & falls).any(axis=0) & (rises | falls).any(axis=0)):
        ties = np.r_[0, np.cumsum((np.diff(runs) != 0) | (steps[:-1, column] != 0))]
        directions = 1 if not (rises[:, column].any() and falls[:, column].any()) else len(starts)
        orders = _log_orders(runs) - _log_orders(ties) - directions * math.log(2)
        if orders > _LEAST_EVIDENCE:
            return int(column)
    return None


def _log_orders(labels: Array) -> float:
    """The log of the number of ways to reorder the rows that share a label."""
    return sum(math.lgamma(count + 1) for count in np.bincount(labels).tolist())


def _polynomials(key: Array) -> Array:
    ranks = np.unique(key, return_inverse=True)[1]
    return np.polynomial.chebyshev.chebvander(2 * ranks / ranks.max() - 1, _DEGREE)


def _is_autocorrelated(values: Array, regressors: Array) -> bool:
    """Whether the least-squares residuals have a lag-1 autocorrelation above 2.5 / sqrt(n)."""
    q, s, _ = thin_svd(regressors)
    q = q[:, : numerical_rank(s, 1 << 20)]
    residuals = values - matmul(q, matmul(q.T, values))
    total = squared_norm(residuals) + 0.01 * squared_norm(values)
    return inner(residuals[1:], residuals[:-1]) / total > 2.5 / math.sqrt(len(residuals))
