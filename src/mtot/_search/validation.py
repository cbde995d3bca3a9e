"""The held-out rows of each split, and the errors of any model's predictions for them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mtot._data.samples import Samples
from mtot._data.subsample import Subsample
from mtot._linalg import column_squares
from mtot._search.rows import Rows
from mtot._types import Array

_EXACT = 1e-6  # of the null model's error: below this, no further search is worth its time


class HeldOut(NamedTuple):
    """What intervals need of a model's held-out errors."""

    variance: Array  # the mean square at each entry; NaN where no held-out sample has it
    residuals: Array  # a flat row for each sample of the subsample; NaN where it does not count
    n_samples: float  # the effective sample size of the held-out samples
    # `Term.predictive_variance` of each sample of the subsample, while it was held out.
    predictive_variances: Array | None = None
    amplitude: float = 0.0  # what that tends to far from the data

    def with_residuals(self, residuals: Array) -> HeldOut:
        """Those of another model, which is known on the subsample alone."""
        is_known = ~np.isnan(residuals)
        counts = is_known.sum(axis=0).reshape(self.variance.shape)
        squares = column_squares(residuals if is_known.all() else np.nan_to_num(residuals))
        variance = squares.reshape(counts.shape) / np.maximum(counts, 1)
        variance = np.where(counts > 1, variance, self.variance)
        return HeldOut(variance, residuals, min(float(counts.max()), self.n_samples))


class ValidationSet:
    """One split's held-out rows, about its training mean. Predictions are weighted as they are."""

    def __init__(self, rows: Rows, samples: Samples, in_training: Array) -> None:
        """`in_training` flags the split's training samples."""
        self.sqrt_weights, self.index, self.rest = rows.intercept, rows.sample, rows.rest
        self.observed = rows.response.reshape(-1, *samples.shapes[-1])
        # Which values count, if not all: those that are observed here, and in training too.
        self.counted = None if samples.response_mask is None else ~samples.response_mask.reshape(-1)
        if samples.missing_response is not None:
            missing = samples.missing_response.reshape(samples.n, -1)
            # With under half its part of an entry's values, a split says little of the final fit.
            is_learned = (~missing[in_training]).mean(axis=0) > (~missing).mean(axis=0) / 2
            is_known = ~missing[self.index] & is_learned
            self.counted = is_known if self.counted is None else is_known & self.counted
        counted = np.ones(len(self.rest)) if self.counted is None else self.counted
        squares = self.sqrt_weights**2
        self.entry_weights = squares @ counted if counted.ndim == 2 else squares.sum() * counted

    def residuals(self, predicted: Array | float) -> Array:
        residuals = (predicted - self.observed).reshape(len(self.observed), -1)
        return residuals if self.counted is None else residuals * self.counted

    def squares(self, predicted: Array | float) -> Array:
        """The weighted sum of squared errors at each entry, flat."""
        return column_squares(self.residuals(predicted)) + self.rest


class Validation:
    """All the test sets. A model's predictions are an array for each, shaped like `observed`."""

    def __init__(self, sets: Sequence[ValidationSet], n_held: float) -> None:
        self.sets, self.n_held = sets, n_held
        self.entry_weights = np.array([test.entry_weights for test in sets])
        if not self.entry_weights.any():
            raise ValueError("y has no entry that is observed on both sides of a split")
        null = self.squares([0.0] * len(sets))
        self.null_squares, self.variance = null.sum(axis=1), np.nan_to_num(self.by_entry(null))

    def squares(self, predictions: Iterable[Array | float]) -> Array:
        """The sums of squared errors, of shape (n_splits, n_entries)."""
        return np.array([test.squares(p) for test, p in zip(self.sets, predictions, strict=True)])

    def by_entry(self, squares: Array) -> Array:
        """From those, the mean squared error at each entry; NaN where none is held out."""
        weights = self.entry_weights.sum(axis=0)
        return np.asarray(squares.sum(axis=0) / np.where(weights, weights, np.nan))

    def errors(self, predictions: Iterable[Array]) -> Array:
        return self.by_entry(self.squares(predictions))

    def is_exact(self, squares: Array) -> bool:
        return bool(squares.sum() <= _EXACT * self.null_squares.sum())

    def held_out(self, predictions: Iterable[Array], subsample: Subsample) -> HeldOut:
        """A sample that several splits hold out gets its residual from the first."""
        residuals = np.full((len(subsample.index), self.entry_weights.shape[1]), np.nan)
        squares, is_new = [], np.ones(len(residuals), bool)
        for test, predicted in zip(self.sets, predictions, strict=True):
            split_residuals = test.residuals(predicted)
            squares.append(column_squares(split_residuals) + test.rest)
            if test.counted is not None:
                split_residuals = np.where(test.counted, split_residuals, np.nan)
            positions = subsample.index.searchsorted(test.index).clip(max=len(residuals) - 1)
            [rows] = ((subsample.index[positions] == test.index) & is_new[positions]).nonzero()
            is_new[positions[rows]] = False
            residuals[positions[rows]] = split_residuals[rows] / test.sqrt_weights[rows, None]
        variance = self.by_entry(np.array(squares)).reshape(self.sets[0].observed.shape[1:])
        return HeldOut(variance, residuals, self.n_held)
