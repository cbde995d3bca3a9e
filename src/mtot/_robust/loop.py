"""`robust=True`: fit, give no weight to the samples that are far out, and fit again.

A wild input has so much leverage that its own residual is small, so the values are screened first.
Responses are then judged by their errors under models that have not learned from them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._linalg import beyond_a_gap
from mtot._model.model import Model
from mtot._robust.screening import screen
from mtot._types import Array

_Fit = TypeVar("_Fit")

_MOST_FITS = 4
_FAR = 5.0  # times the upper quartile of the errors
_APART = 1.5  # times the next smaller error
_HARMLESS = 1e-3  # of the response's width
_FEWEST = 8  # samples, to have a quartile


class Errors(NamedTuple):
    """What a fit knows of the errors that its training samples would have as new ones."""

    model: Model
    rows: Array  # the samples that it has held out
    residuals: Array  # theirs, flat, with NaN where an entry does not count
    leverage: Callable[[list[Array]], Array] | None = None  # of other training samples' inputs


def without_outliers(
    schema: Schema, samples: Samples, weights: Array, fit: Callable[[Array], tuple[_Fit, Errors]]
) -> tuple[_Fit, Array]:
    """The fit, and the samples that it has set aside."""
    has_wild_value, bulk = screen(schema, samples, weights)
    weights, outliers = weights * ~has_wild_value, np.zeros(samples.n, bool)
    samples = samples.ignoring(weights)
    for fits_left in reversed(range(_MOST_FITS)):
        fitted, errors = fit(weights * ~outliers)
        found = (
            _far_out(samples, weights > 0, outliers, errors, bulk.width) if fits_left else outliers
        )
        if np.array_equal(found, outliers):
            break
        outliers = found
    return fitted, outliers | has_wild_value


def _far_out(
    samples: Samples, judged: Array, set_aside: Array, errors: Errors, widths: Array
) -> Array:
    """Errors in training are smaller than held-out ones, so each kind is compared with its own."""
    on_block = functools.partial(_sizes_and_leverage, errors, widths)
    sizes, leverage = samples.map(on_block, (2,), np.empty((samples.n, 2)), 2 * len(widths)).T
    sizes = np.where(set_aside, sizes, sizes / (1 - np.minimum(leverage, 0.9)))
    held_out = _sizes(errors.residuals, widths)
    rows = errors.rows[~np.isnan(held_out)]
    sizes[rows] = held_out[~np.isnan(held_out)]
    is_held_out = set_aside | np.isin(np.arange(samples.n), rows) | (not len(rows))

    found = np.zeros(samples.n, bool)
    for kind in is_held_out, ~is_held_out:
        own = np.where(kind & judged, sizes, np.nan)
        usual = own[~set_aside & ~np.isnan(own)]
        if len(usual) >= _FEWEST:
            found |= beyond_a_gap(
                own, max(_FAR * float(np.quantile(usual, 0.75)), _HARMLESS), _APART
            )
    return found


def _sizes_and_leverage(errors: Errors, widths: Array, block: Block) -> Array:
    inputs = [errors.model.filled(block, j) for j in range(len(block.arrays) - 1)]
    residuals = errors.model.predict(inputs) - block.arrays[len(inputs)]
    leverage = np.zeros(len(residuals)) if errors.leverage is None else errors.leverage(inputs)
    return np.column_stack([_sizes(residuals.reshape(len(residuals), -1), widths), leverage])


def _sizes(residuals: Array, widths: Array) -> Array:
    """Each row's root mean square, in widths; NaN if it has no entry."""
    squares = (residuals / widths) ** 2
    counts = np.sum(~np.isnan(squares), axis=1)
    return np.asarray(np.sqrt(np.nansum(squares, axis=1) / np.where(counts, counts, np.nan)))
