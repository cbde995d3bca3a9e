"""The last step of a fit: from held-out errors and a subsample, to the model's `Diagnostics`.

The subsample is measured at once. Learning from that costs as much as a small fit, so it waits
until an interval, a diagnosis or a file asks for it. Meanwhile the model holds the scores.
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
from mtot._diagnostics.error_learning import ErrorSummary, Summarizer, error_quantiles
from mtot._diagnostics.input_rows import InputRows, input_rows, probes_of
from mtot._diagnostics.monitor_learning import learn_monitor
from mtot._diagnostics.noise import MeanVariance
from mtot._diagnostics.uncertainty import Uncertainty, with_floor
from mtot._fit.driver import LinearFit
from mtot._kernels import VarianceFunction
from mtot._model.linear import LinearTerm
from mtot._search.validation import HeldOut
from mtot._types import Array

_MOST_HELD = 32 * MEGABYTE


class HeldOutErrors(Protocol):
    """The errors that a model makes on samples which it has not learned from."""

    uncertainty: Uncertainty

    def summary(self, subsample: Subsample, inputs: Sequence[InputRows]) -> ErrorSummary:
        """Those of the subsample, over their variances."""


class FoldErrors:
    """From cross-validation. `LeverageErrors` is the other kind."""

    def __init__(self, fit: LinearFit, held_out: HeldOut) -> None:
        self.residuals, self.predictive_variances = (
            held_out.residuals,
            held_out.predictive_variances,
        )
        self.uncertainty = Uncertainty(with_floor(held_out.variance, fit), None, held_out.n_samples)

    def summary(self, subsample: Subsample, inputs: Sequence[InputRows]) -> ErrorSummary:
        positions = np.flatnonzero(~np.isnan(self.residuals).all(axis=1))
        rows = slice(None) if len(positions) == len(self.residuals) else positions
        values, own, dof = self.residuals[rows], self.uncertainty, self.uncertainty.dof
        predicted = subsample.read(-1, rows).reshape(values.shape) + values
        if law := MeanVariance.learn(values, predicted, own.variance):
            factors = VarianceFunction(own.variance, law)(predicted)
            factors /= own.variance.reshape(-1)
            values, dof = np.divide(values, np.sqrt(factors, out=factors), out=factors), len(values)
        summarizer, ones = Summarizer(own.variance, dof, len(self.residuals)), np.ones(len(values))
        zero, each = np.zeros((1, values.shape[1])), np.zeros(len(values), int)
        found = summarizer(positions, (values, [None], None), zero, ones, each)
        return found._replace(by_level=law, predictive_variances=self.predictive_variances)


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
    diagnostics = Diagnostics(tuple(own.uncertainty for own in errors), None)
    if subsample.n_held_out < FEWEST_TO_CALIBRATE:
        return diagnostics
    inputs = [
        input_rows(term, schema, subsample, n_samples, options, j)
        for j in range(len(schema.shapes))
    ]
    known = errors if diagnostics.has_intervals else []
    summaries = [(own.summary(subsample, inputs), own.uncertainty) for own in known]
    deferred = Deferred(
        functools.partial(_learn, inputs, summaries, subsample.owners, alpha, options.impute)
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
    monitor, located = learn_monitor(inputs, owners, alpha)
    quantiles = tuple(error_quantiles(*pair, located, owners) for pair in summaries)
    return Calibration(monitor, quantiles, probes_of(inputs) if imputes else None)
