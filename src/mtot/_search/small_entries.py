"""Protection for the low-variance entries of the response.

A search minimises the error summed over all entries, in which they hardly count. Left at that, it
would smooth a column in large units into its neighbours, or lower the rank to that column alone. So
its choice is compared with plain ridge, at the penalty that is best for standardized entries.
"""

from __future__ import annotations

import numpy as np

from mtot._types import Array

_VAR_RATIO = 100.0  # of two entries' variances, at which the smaller may go unnoticed
_MARGIN = 0.1  # of an entry's R²: a smaller loss is no harm, and may well be chance
_DROPPED_FRACTION = 2e-3  # of the held-out error
_CONSTANT = 1e-24  # of the largest variance: an entry below this holds only rounding


def are_unlike(variance: Array) -> bool:
    return bool(variance.any() and variance.max() > _VAR_RATIO * variance[_varies(variance)].min())


def standardizing(variance: Array) -> Array:
    """For each entry, the factor that gives it unit variance; or zero if it is constant."""
    return np.asarray(_varies(variance) / np.sqrt(np.where(_varies(variance), variance, 1)))


def does_harm(errors: Array, baseline: Array, variance: Array) -> bool:
    """Whether the entries lose more R² on average than the fraction of the error that is gained."""
    varies, gain = _varies(variance), 1 - np.nansum(errors) / (np.nansum(baseline) or 1)
    losses = np.nan_to_num(errors - baseline)[varies] / variance[varies]
    return bool(np.maximum(losses - _MARGIN, 0).mean() > max(gain, 0))


def droppable_error(errors: Array) -> float:
    """The mean square that truncating a model may cost, where its entries have these errors.

    Large entries are capped, or that would exceed all that there is to the small ones.
    """
    errors = np.nan_to_num(errors)
    least = errors.min(where=_varies(errors), initial=np.inf)
    return _DROPPED_FRACTION * float(np.minimum(errors, _VAR_RATIO * least).sum())


def _varies(variance: Array) -> Array:
    return np.asarray(variance > _CONSTANT * variance.max())
