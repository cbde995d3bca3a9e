"""`robust=True`: fit, give the outliers zero weight, and fit again.

An outlying input has so much leverage that its residual is small, so the values are screened first.
Responses are then judged by their held-out errors, or by leverage-corrected residuals. The
constants were chosen on splits within the training sets of the public data.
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
# An error is outlying at 5 times the upper quartile if it is also separated from the rest, as a
# heavy tail is not; and at 20 times in any case.
_FAR, _VERY_FAR = 5.0, 20.0
_ILL_FITTED = 2.0  # times the upper quartile of the training errors
_SEPARATION = 1.5  # times the next smaller error
_LEAST_QUARTILE = 1e-4  # floor on the upper quartile, in interdecile ranges of the response
_FEWEST = 8  # samples, to have a quartile


class Errors(NamedTuple):
    """A fit's estimates of its training samples' out-of-sample errors."""

    model: Model
    rows: Array  # the samples that it has held out
    residuals: Array  # theirs, flat, with NaN where an entry does not count
    leverage: Callable[[list[Array]], Array] | None = None  # of other training samples' inputs


def without_outliers(
    schema: Schema, samples: Samples, weights: Array, fit: Callable[[Array], tuple[_Fit, Errors]]
) -> tuple[_Fit, Array]:
    """The last fit, and a mask of the samples that it gave no weight."""
    screened_out, distances, bulk = screen(schema, samples, weights)
    weights = weights * ~screened_out
    # Among few samples, outlying responses spoil every fit and so mask each other. Those far from
    # the median therefore start excluded, and come back if they are well predicted.
    distances = np.where(weights, distances, np.nan)
    outliers = _are_far(distances, _upper_quartile(distances))
    samples = samples.ignoring(weights)
    for fits_left in reversed(range(_MOST_FITS)):
        fitted, errors = fit(weights * ~outliers)
        flagged = (
            _flag_outliers(samples, weights > 0, outliers, errors, bulk.width)
            if fits_left
            else outliers
        )
        if np.array_equal(flagged, outliers):
            break
        outliers = flagged
    return fitted, outliers | screened_out


def _flag_outliers(
    samples: Samples, judged: Array, excluded: Array, errors: Errors, widths: Array
) -> Array:
    """The next mask of outliers, (n_samples,). Training residuals are divided by 1 - leverage.

    A sample in the fit needs a large training error, and not only a large held-out one. Otherwise
    it belongs to a regime that only its fold holds, and that the model can learn.
    """
    on_block = functools.partial(_sizes_and_leverage, errors, widths)
    sizes, leverage = samples.map(on_block, (2,), np.empty((samples.n, 2)), 2 * len(widths)).T
    sizes[~judged] = np.nan
    held_out = np.where(excluded, sizes, np.nan)
    held_out[errors.rows] = _sizes(errors.residuals, widths)
    sizes[~excluded] /= 1 - np.minimum(leverage[~excluded], 0.9)

    in_training = np.where(excluded, np.nan, sizes)
    usual = usual_held_out = _upper_quartile(in_training)
    is_far = _are_far(in_training, usual)
    if len(errors.rows):
        usual_held_out = _upper_quartile(held_out[~excluded])
        is_far |= _are_far(held_out, usual_held_out) & (sizes > _ILL_FITTED * usual)
    return np.asarray((is_far | excluded) & ~(held_out <= _FAR * usual_held_out))


def _upper_quartile(sizes: Array) -> float:
    known = sizes[~np.isnan(sizes)]
    return (
        max(float(np.quantile(known, 0.75)), _LEAST_QUARTILE) if len(known) >= _FEWEST else np.inf
    )


def _are_far(sizes: Array, usual: float) -> Array:
    return beyond_a_gap(sizes, _FAR * usual, _SEPARATION) | (sizes > _VERY_FAR * usual)


def _sizes_and_leverage(errors: Errors, widths: Array, block: Block) -> Array:
    """Each sample's scaled RMS residual and its leverage: (n_samples, 2)."""
    inputs = [errors.model.filled(block, j) for j in range(len(block.arrays) - 1)]
    residuals = errors.model.predict(inputs) - block.arrays[len(inputs)]
    leverage = np.zeros(len(residuals)) if errors.leverage is None else errors.leverage(inputs)
    return np.column_stack([_sizes(residuals.reshape(len(residuals), -1), widths), leverage])


def _sizes(residuals: Array, widths: Array) -> Array:
    """Each row's root mean square, in interdecile ranges; NaN if it has no entry."""
    squares = (residuals / widths) ** 2
    counts = np.sum(~np.isnan(squares), axis=1)
    return np.asarray(np.sqrt(np.nansum(squares, axis=1) / np.where(counts, counts, np.nan)))
