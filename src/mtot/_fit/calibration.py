"""The last step of a fit: from the checks, to what the model knows of when to trust it.

That costs as much as a small fit, so it is deferred until an interval, a diagnosis or a file asks
for it. Meanwhile the model holds a copy of the checks, or only their scores if they are large.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtot._compress.components import is_table
from mtot._data.blocks import MEGABYTE
from mtot._data.hyperparameters import Options
from mtot._fit.checks import Checks
from mtot._fit.error_sizes import ErrorSummary, Residuals, Summarizer, error_sizes
from mtot._fit.monitor_learning import InputRows, learn_monitor
from mtot._kernels import matmul, project, project_with_rest
from mtot._kernels.threads import current_budget, parallel_map, thread_budget
from mtot._linalg import column_squares, sketch_columns, spans, squared_norm
from mtot._model.deferred import Deferred
from mtot._model.fitted import FittedModel
from mtot._model.uncertainty import Calibration, Uncertainty
from mtot._types import Array, Bases

_CHEAP_TO_COPY, _MOST_HELD = 2 * MEGABYTE, 32 * MEGABYTE
_PROBE_AXES, _PROBE_MIXES = 24, 8
# A cut keeps the output directions in which the noise chanced to be large, so it takes more of it.
_SELECTION = 1.25
_LEAST_OBSERVED, _LEAST_LEFT = 0.1, 0.02


class _Measurements(NamedTuple):
    inputs: Sequence[InputRows]
    errors: Sequence[tuple[ErrorSummary, Uncertainty]]


def calibrated_by_leverage(
    fitted: FittedModel, checks: Checks, options: Options, n: float
) -> FittedModel:
    """A lone fit has only the residuals of its `n` samples, which leverage makes good."""

    def measure() -> _Measurements:
        inputs = _input_rows(fitted, checks, options)
        if not fitted.has_intervals:
            return _Measurements(inputs, [])
        return _Measurements(
            inputs, [(_training_errors(fitted, checks, inputs, n), fitted.uncertainty)]
        )

    return _calibrated(fitted, checks, measure, 0.0)


def calibrated_by_splits(
    fitted: FittedModel,
    checks: Checks,
    options: Options,
    held_out: Sequence[Residuals],
    alpha: float,
) -> FittedModel:
    """`held_out` are those of the linear part, and then of the whole if that differs."""

    def measure() -> _Measurements:
        errors = []
        for residuals, model in zip(held_out, (fitted.linear_part(), fitted), strict=False):
            own = model.uncertainty
            summarizer = Summarizer(own.variance, own.dof, len(checks.index))
            errors.append((summarizer.of_held_out(residuals), own))
        return _Measurements(_input_rows(fitted, checks, options), errors)

    if any(np.isnan(residuals.values).all() for residuals in held_out):
        return fitted
    return _calibrated(fitted, checks, measure, alpha)


def _calibrated(
    fitted: FittedModel, checks: Checks, measure: Callable[[], _Measurements], alpha: float
) -> FittedModel:
    if not checks.are_enough:
        return fitted
    if checks.nbytes <= _CHEAP_TO_COPY:
        checks.detach()
        measured, held_bytes = Deferred(measure), checks.nbytes
    else:
        measured = Deferred.of(measure())
        held_bytes = sum(rows.scores.nbytes for rows in measured.get().inputs)
    arguments = measured, checks.owners, alpha, fitted.imputers is not None, current_budget()
    calibration = Deferred(functools.partial(_calibrate, *arguments))
    if held_bytes > _MOST_HELD:
        calibration.get()
    return replace(fitted, calibration=calibration)


def _calibrate(
    measured: Deferred[_Measurements],
    owners: Array,
    alpha: float,
    imputes: bool,
    n_threads: int | None,
) -> Calibration:
    with thread_budget(n_threads):
        inputs, errors = measured.get()
        monitor, novelty = learn_monitor(inputs, owners, alpha)
        sizes = tuple(error_sizes(*pair, novelty, owners) for pair in errors)
        return Calibration(monitor, sizes, _probes(inputs) if imputes else None)


def _input_rows(fitted: FittedModel, checks: Checks, options: Options) -> list[InputRows]:
    return [_rows_of(fitted, checks, options, j) for j in range(len(fitted.schema.shapes))]


def _rows_of(fitted: FittedModel, checks: Checks, options: Options, j: int) -> InputRows:
    mean, scale = fitted.tucker.means[j], fitted.tucker.input_scales[j]
    table = is_table(mean.shape) or j in fitted.schema.encodings
    bases: Bases = [None] * mean.ndim
    if isinstance(options.bases[j], str) and not (table or options.impute):
        bases = _if_unbiased(fitted.tucker.input_bases[j], mean, fitted.n_samples)

    def measure(chunk: slice) -> tuple[Array, Array, Array]:
        x = checks.read(j, chunk)
        observed = np.ones(len(x))
        if fitted.imputers is not None:
            size = max(np.count_nonzero(~np.isnan(mean)), 1)
            observed -= np.isnan(x).reshape(len(x), -1).sum(axis=1) / size
            x = fitted.imputers[j].fill(x)
        return *project_with_rest(x, bases, mean, scale), np.maximum(observed, _LEAST_OBSERVED)

    scores, outside, observed = map(
        np.concatenate, zip(*parallel_map(measure, checks.chunks(j)), strict=True)
    )
    return InputRows(mean, scale, bases, scores, outside, observed, table)


def _if_unbiased(bases: Bases, mean: Array, n: int) -> Bases:
    """The model's bases, if they are too few numbers to lean towards the samples that gave them.

    They take about twice their share of all the n * size values from Q, whose own relative spread
    is at least sqrt(2 / size).
    """
    count = sum(basis.size for basis in bases if basis is not None)
    return bases if count <= 0.15 * n * math.sqrt(mean.size) else [None] * mean.ndim


def _training_errors(
    fitted: FittedModel, checks: Checks, inputs: Sequence[InputRows], n: float
) -> ErrorSummary:
    model, uncertainty, parts = fitted.tucker, fitted.uncertainty, []
    for rows, bases in zip(inputs, model.input_bases, strict=True):
        if rows.bases is bases:
            parts.append(rows.scores)
        else:
            centred = rows.scores.reshape(-1, *rows.mean.shape)
            parts.append(project(centred, bases).reshape(len(centred), -1))
    scores = np.hstack(parts)
    # The degrees of freedom that the fit took, it took from each residual by its leverage.
    leverage = uncertainty.growth(scores) - 1 + 1 / n
    left = np.maximum(1 - (1 - uncertainty.dof / n) * leverage / leverage.mean(), _LEAST_LEFT)
    if any(basis is not None for basis in model.output_bases):
        left **= _SELECTION
    mixed, positions = matmul(scores, model.mixing), np.arange(len(scores))
    summarizer = Summarizer(uncertainty.variance, uncertainty.dof, len(scores))

    def summarize(chunk: slice) -> ErrorSummary:
        predicted = model.output_cores(mixed[chunk]), model.output_bases, model.output_mean
        return summarizer(
            positions[chunk], predicted, checks.read(-1, chunk), (1 + 1 / n) / left[chunk]
        )

    summaries = parallel_map(summarize, checks.chunks(-1))
    return ErrorSummary(*map(np.concatenate, zip(*summaries, strict=True)))


def _probes(inputs: Sequence[InputRows]) -> tuple[Array, ...]:
    """Of inputs that are not projected."""
    centred = [
        (rows.scores - rows.scores.mean(axis=0)) / len(rows.scores) ** 0.5 for rows in inputs
    ]
    joined = np.hstack([x / (squared_norm(x) ** 0.5 or 1) for x in centred])
    sketch = sketch_columns(joined.T, _PROBE_AXES, _PROBE_MIXES).T if joined.any() else joined[:1]
    probes = []
    for rows, x, columns in zip(inputs, centred, spans([x.shape[1] for x in centred]), strict=True):
        # Each position gets its exact variance, in its own units.
        found = column_squares(sketch[:, columns])
        own = sketch[:, columns] * np.sqrt(column_squares(x) / np.where(found, found, 1))
        probes.append(own.reshape(-1, *rows.mean.shape) * (1 if rows.scale is None else rows.scale))
    return tuple(probes)
