"""Whether the rows are in sorted or grid order, or in the order of time.

Time series need contiguous folds, as neighbours share what the inputs do not show. But contiguous
folds of a sweep each lack a whole range of its settings. The rows count as sorted if some columns,
the *keys*, are in order beyond chance, and neighbours are no more alike than those explain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mtot._linalg import inner, squared_norm
from mtot._types import Array

_LEAST_EVIDENCE = math.log(1e6)  # the odds against so much order by chance
_DEGREE = 6  # of the trend in each key


def are_rows_sorted(arrays: Sequence[Array]) -> bool:
    """`arrays` has some columns of each input, and then of the response."""
    values = np.hstack(arrays)
    steps, is_tie, keys = np.diff(values, axis=0), np.ones(len(values) - 1, bool), []
    while (key := _next_key(steps, is_tie)) is not None:
        keys.append(key)
        is_tie &= steps[:, key] == 0
    # Where the keys often tie, a column that stays while they do is explained by them.
    is_free = np.asarray(steps[is_tie if is_tie.mean() > 0.5 else slice(None)].any(axis=0))
    is_free[keys] = False
    n_inputs = values.shape[1] - arrays[-1].shape[1]
    if not keys or not is_free[:n_inputs].any():
        return bool(keys)

    values = (values - values.mean(axis=0)) / np.where(is_free, values.std(axis=0), 1)
    trends = np.hstack([_polynomials(values[:, key]) for key in keys])
    inputs, response = (x[:, x.any(axis=0)] for x in np.hsplit(values * is_free, [n_inputs]))
    regressors = np.hstack([trends, inputs[:, :: math.ceil(10 * inputs.shape[1] / len(inputs))]])
    return not (_is_autocorrelated(inputs, trends) or _is_autocorrelated(response, regressors))


def _next_key(steps: Array, is_tie: Array) -> int | None:
    """A column that only rises or only falls within each run of ties, where that is no chance."""
    starts = np.r_[0, np.flatnonzero(~is_tie)]
    rises, falls = (
        np.logical_or.reduceat(m & is_tie[:, None], starts) for m in (steps > 0, steps < 0)
    )
    for column in np.flatnonzero(~(rises & falls).any(axis=0) & (rises | falls).any(axis=0)):
        directions = len(starts) if rises[:, column].any() and falls[:, column].any() else 1
        orders = _log_orders(is_tie) - _log_orders(is_tie & (steps[:, column] == 0))
        if orders - directions * math.log(2) > _LEAST_EVIDENCE:
            return int(column)
    return None


def _log_orders(is_tie: Array) -> float:
    """The log of the number of ways to reorder the rows within their runs of ties."""
    return sum(math.lgamma(n + 1) for n in np.bincount(np.r_[0, np.cumsum(~is_tie)]).tolist())


def _polynomials(key: Array) -> Array:
    ranks = np.unique(key, return_inverse=True)[1]
    return np.polynomial.chebyshev.chebvander(2 * ranks / ranks.max() - 1, _DEGREE)


def _is_autocorrelated(values: Array, regressors: Array) -> bool:
    """Whether the least-squares residuals have a lag-1 autocorrelation above 2.5 / sqrt(n)."""
    residuals = values - regressors @ np.linalg.lstsq(regressors, values, rcond=1e-10)[0]
    total = squared_norm(residuals) + 0.01 * squared_norm(values)
    return inner(residuals[1:], residuals[:-1]) > total * 2.5 / math.sqrt(len(residuals))
