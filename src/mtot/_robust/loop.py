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
_UNUSUAL, _EXPLAINED = 3.0, 0.25  # a response's distance in upper quartiles; its error over that
_MANY, _HARM = 0.1, 1.2  # a fraction of the samples; and the growth of the others' errors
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
    screening = screen(schema, samples, weights)
    weights = weights * ~screening.absurd
    samples, judged, widths = samples.ignoring(weights), weights > 0, screening.widths
    # Among few samples, outlying responses spoil every fit and so mask each other. Those far from
    # the median therefore start excluded, and come back if they are well predicted.
    distances = np.where(judged, screening.distances, np.nan)
    usual = _upper_quartile(np.where(screening.suspects | (distances == 0), np.nan, distances))
    suspects, isolated = screening.suspects & judged, screening.isolated & judged
    outliers = suspects | _are_far(np.where(suspects, np.nan, distances), usual)
    # A far input that explains a far response is a rare recipe, which obeys the law of the others.
    explained = np.where(distances > _UNUSUAL * usual, _EXPLAINED * distances, np.nan)

    def flag(excluded: Array, errors: Errors) -> tuple[Array, Array]:
        flagged, sizes = _flag_outliers(samples, judged, distances > 0, excluded, errors, widths)
        return (flagged | (isolated & excluded)) & ~(suspects & (sizes < explained)), sizes

    fitted, errors = fit(weights * ~outliers)
    flagged, sizes = flag(outliers, errors)
    if np.count_nonzero(flagged & suspects) > _MANY * np.count_nonzero(judged):
        # So many may be a second regime. It is one if the others lose nothing by its presence.
        rival, rival_errors = fit(weights * (suspects | ~outliers))
        rival_flagged, rival_sizes = flag(outliers & ~suspects, rival_errors)
        if _upper_quartile(rival_sizes[~outliers]) < _HARM * _upper_quartile(sizes[~outliers]):
            fitted, flagged, outliers = rival, rival_flagged, outliers & ~suspects
    for fits_left in reversed(range(_MOST_FITS - 1)):
        if np.array_equal(flagged, outliers):
            break
        outliers = flagged
        fitted, errors = fit(weights * ~outliers)
        flagged = flag(outliers, errors)[0] if fits_left else outliers
    return fitted, outliers | screening.absurd


def _flag_outliers(
    samples: Samples,
    judged: Array,
    is_varied: Array,
    excluded: Array,
    errors: Errors,
    widths: Array,
) -> tuple[Array, Array]:
    """The next mask of outliers, and each sample's error; both (n_samples,).

    Training residuals are divided by 1 - leverage. A sample in the fit needs a large training
    error, and not only a large held-out one. Otherwise it belongs to a regime that only its fold
    holds, and that the model can learn.

    A response that is mostly one value is easily predicted there, so the usual error is that of
    the samples that differ from it, `is_varied`, where these are enough.
    """

    def usual_of(sizes: Array) -> float:
        of_varied = _upper_quartile(sizes[is_varied & ~excluded])
        return of_varied if of_varied < np.inf else _upper_quartile(sizes[~excluded])

    on_block = functools.partial(_sizes_and_leverage, errors, widths)
    sizes, leverage = samples.map(on_block, (2,), np.empty((samples.n, 2)), 2 * len(widths)).T
    sizes[~judged] = np.nan
    held_out = np.where(excluded, sizes, np.nan)
    held_out[errors.rows] = _sizes(errors.residuals, widths)
    sizes[~excluded] /= 1 - np.minimum(leverage[~excluded], 0.9)

    in_training = np.where(excluded, np.nan, sizes)
    usual = usual_held_out = usual_of(sizes)
    is_far = _are_far(in_training, usual)
    if len(errors.rows):
        usual_held_out = usual_of(held_out)
        is_far |= _are_far(held_out, usual_held_out) & (sizes > _ILL_FITTED * usual)
    return np.asarray((is_far | excluded) & ~(held_out <= _FAR * usual_held_out)), sizes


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
