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
# Times the upper quartile of the errors: far if it stands apart, and far in any case.
_FAR, _VERY_FAR = 5.0, 20.0
_ILL_FITTED = 2.0
_APART = 1.5  # times the next smaller error
_HARMLESS = 1e-4  # of the response's width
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
    has_wild_value, distances, bulk = screen(schema, samples, weights)
    weights = weights * ~has_wild_value
    # Among few samples, wild responses spoil every fit and so hide each other. The likely ones
    # therefore start outside, and come back if they are well predicted.
    distances = np.where(weights, distances, np.nan)
    outliers = _are_far(distances, _upper_quartile(distances))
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
    """A sample that the fit has learned from must be ill fitted too, and not only ill predicted.

    Otherwise it is one of a regime that its fold alone holds, and that the model can learn.
    """
    on_block = functools.partial(_sizes_and_leverage, errors, widths)
    sizes, leverage = samples.map(on_block, (2,), np.empty((samples.n, 2)), 2 * len(widths)).T
    sizes[~judged] = np.nan
    held_out = np.where(set_aside, sizes, np.nan)
    held_out[errors.rows] = _sizes(errors.residuals, widths)
    sizes[~set_aside] /= 1 - np.minimum(leverage[~set_aside], 0.9)

    in_training = np.where(set_aside, np.nan, sizes)
    usual = usual_held_out = _upper_quartile(in_training)
    is_far = _are_far(in_training, usual)
    if len(errors.rows):
        usual_held_out = _upper_quartile(held_out[~set_aside])
        is_far |= _are_far(held_out, usual_held_out) & (sizes > _ILL_FITTED * usual)
    return np.asarray((is_far | set_aside) & ~(held_out <= _FAR * usual_held_out))


def _upper_quartile(sizes: Array) -> float:
    known = sizes[~np.isnan(sizes)]
    return max(float(np.quantile(known, 0.75)), _HARMLESS) if len(known) >= _FEWEST else np.inf


def _are_far(sizes: Array, usual: float) -> Array:
    return beyond_a_gap(sizes, _FAR * usual, _APART) | (sizes > _VERY_FAR * usual)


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
