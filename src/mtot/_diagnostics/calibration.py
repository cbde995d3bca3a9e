"""The last step of a fit: from held-out errors and a subsample, to the model's `Diagnostics`.

The subsample is projected at once. Calibrating on it costs as much as a small fit, so that is
deferred until an interval, a diagnosis or a file needs it. Meanwhile the model holds the scores.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mtot._data.blocks import MEGABYTE
from mtot._data.hyperparameters import Options
from mtot._data.schema import Schema
from mtot._data.subsample import Subsample
from mtot._diagnostics.deferred import Deferred
from mtot._diagnostics.diagnostics import FEWEST_TO_CALIBRATE, Calibration, Diagnostics
from mtot._diagnostics.error_learning import (
    ErrorSummary,
    Studentizer,
    error_quantiles,
    rows_to_keep,
)
from mtot._diagnostics.input_rows import InputRows, input_rows, probes_of
from mtot._diagnostics.monitor_learning import learn_monitor
from mtot._diagnostics.noise import MeanVariance
from mtot._diagnostics.sparse_entries import with_sparse_entries
from mtot._diagnostics.uncertainty import Uncertainty, with_floor
from mtot._fit.driver import LinearFit
from mtot._kernels import VarianceFunction
from mtot._model.linear import LinearTerm
from mtot._search.validation import HeldOut
from mtot._types import Array

_MOST_HELD = 32 * MEGABYTE  # of scores; beyond that, calibrate at once and free them


class HeldOutErrors(Protocol):
    """A model's out-of-sample errors."""

    uncertainty: Uncertainty

    def summary(self, subsample: Subsample, inputs: Sequence[InputRows]) -> ErrorSummary:
        """The subsample's squared studentized residuals."""


class FoldErrors:
    """From cross-validation. `LeverageErrors` is the other kind."""

    def __init__(self, fit: LinearFit, held_out: HeldOut) -> None:
        self.residuals = held_out.residuals
        self.predictive_variances = held_out.predictive_variances
        self.variance = with_floor(held_out.variance, fit)  # of the residuals
        variance = with_floor(with_sparse_entries(self.variance, fit), fit)
        self.uncertainty = Uncertainty(variance, None, held_out.n_samples, held_out.amplitude)

    def summary(self, subsample: Subsample, inputs: Sequence[InputRows]) -> ErrorSummary:
        positions = np.flatnonzero(~np.isnan(self.residuals).all(axis=1))
        rows = slice(None) if len(positions) == len(self.residuals) else positions
        residuals, variance, dof = self.residuals[rows], self.variance, self.uncertainty.dof
        predicted = subsample.read(-1, rows).reshape(residuals.shape) + residuals
        if mean_variance := MeanVariance.learn(residuals, predicted, variance):
            factors = VarianceFunction(variance, mean_variance)(predicted)
            factors /= variance.reshape(-1)
            residuals = np.divide(residuals, np.sqrt(factors, out=factors), out=factors)
            dof = len(residuals)
        studentizer = Studentizer(variance, dof, len(self.residuals))
        ones = np.ones(len(residuals))
        zero, zero_rows = np.zeros((1, residuals.shape[1])), np.zeros(len(residuals), int)
        is_kept = rows_to_keep(*residuals.shape)
        summary = studentizer(positions, (residuals, [None], None), zero, ones, is_kept, zero_rows)
        return summary._replace(
            mean_variance=mean_variance, predictive_variances=self.predictive_variances
        )


def calibrate(
    schema: Schema,
    term: LinearTerm,
    n_samples: int,
    errors: Sequence[HeldOutErrors],
    subsample: Subsample,
    alpha: float,
    options: Options,
) -> Diagnostics:
    """`errors` are those of the linear term, and then of the whole model if that differs."""
    diagnostics = Diagnostics(tuple(held_out.uncertainty for held_out in errors), None)
    if subsample.n_held_out < FEWEST_TO_CALIBRATE:
        return diagnostics
    inputs = [
        input_rows(term, schema, subsample, n_samples, options, j)
        for j in range(len(schema.shapes))
    ]
    known = errors if diagnostics.has_intervals else []
    summaries = [(held_out.summary(subsample, inputs), held_out.uncertainty) for held_out in known]
    deferred = Deferred(
        functools.partial(_learn, inputs, summaries, subsample.folds, alpha, options.impute)
    )
    if sum(rows.scores.nbytes for rows in inputs) > _MOST_HELD:
        deferred.get()
    return Diagnostics(diagnostics.uncertainties, deferred)


def _learn(
    inputs: Sequence[InputRows],
    summaries: Sequence[tuple[ErrorSummary, Uncertainty]],
    owners: Array,
    alpha: float,
    imputes: bool,
) -> Calibration:
    """`owners` gives the fold that holds out each sample of the subsample."""
    monitor, scores = learn_monitor(inputs, owners, alpha)
    quantiles = tuple(error_quantiles(*pair, scores, owners) for pair in summaries)
    return Calibration(monitor, quantiles, probes_of(inputs) if imputes else None)
