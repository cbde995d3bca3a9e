"""The last step of a fit: from the checks, to what the model knows of when to trust it.

All that needs the user's arrays is done at once. The rest costs as much as a small fit, so it is
deferred until an interval, a diagnosis or a file asks for it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mtot._compress.components import is_table
from mtot._data.blocks import MEGABYTE
from mtot._data.hyperparameters import Options
from mtot._fit.checks import Checks
from mtot._fit.error_sizes import ErrorSummary, Residuals, Summarizer, error_sizes
from mtot._fit.monitor_learning import InputRows, learn_monitor
from mtot._kernels import matmul, project
from mtot._kernels.threads import current_budget, parallel_map, thread_budget
from mtot._linalg import column_squares, sketch_columns, spans, squared_norm
from mtot._model.deferred import Deferred
from mtot._model.fitted import FittedModel
from mtot._model.tucker_model import ranks_of
from mtot._model.uncertainty import Calibration, Uncertainty
from mtot._types import Array, Bases

_MOST_DEFERRED = 32 * MEGABYTE  # of scores, that a model may hold until it is asked
_PROBE_AXES, _PROBE_MIXES = 24, 8
_LEAST_OBSERVED, _LEAST_LEFT = 0.1, 0.02


def calibrated_by_leverage(
    fitted: FittedModel, checks: Checks, options: Options, n: float
) -> FittedModel:
    """A lone fit has only the residuals of its `n` samples, which leverage makes good."""
    if not checks.are_enough:
        return fitted
    inputs = _input_rows(fitted, checks, options)
    errors = (
        [(_training_errors(fitted, checks, inputs, n), fitted.uncertainty)]
        if fitted.has_intervals
        else []
    )
    return _with_calibration(fitted, checks, inputs, errors, 0.0)


def calibrated_by_splits(
    fitted: FittedModel,
    checks: Checks,
    options: Options,
    held_out: Sequence[Residuals],
    alpha: float,
) -> FittedModel:
    """`held_out` are those of the linear part, and then of the whole if that differs."""
    if not checks.are_enough or any(np.isnan(own.values).all() for own in held_out):
        return fitted
    errors = []
    for residuals, model in zip(held_out, (fitted.linear_part(), fitted), strict=False):
        own = model.uncertainty
        errors.append((Summarizer(own.variance, own.dof, len(checks.index))(residuals), own))
    return _with_calibration(fitted, checks, _input_rows(fitted, checks, options), errors, alpha)


def _with_calibration(
    fitted: FittedModel,
    checks: Checks,
    inputs: Sequence[InputRows],
    errors: Sequence[tuple[ErrorSummary, Uncertainty]],
    alpha: float,
) -> FittedModel:
    arguments = inputs, checks.owners, errors, alpha, fitted.imputers is not None, current_budget()
    calibration = Deferred(functools.partial(_calibrate, *arguments))
    if sum(rows.scores.nbytes for rows in inputs) > _MOST_DEFERRED:
        calibration.get()
    return replace(fitted, calibration=calibration)


def _calibrate(
    inputs: Sequence[InputRows],
    owners: Array,
    errors: Sequence[tuple[ErrorSummary, Uncertainty]],
    alpha: float,
    imputes: bool,
    n_threads: int | None,
) -> Calibration:
    with thread_budget(n_threads):
        monitor, novelty = learn_monitor(inputs, owners, alpha)
        sizes = tuple(error_sizes(*pair, novelty, owners) for pair in errors)
        return Calibration(monitor, sizes, _probes(inputs) if imputes else None)


def _input_rows(fitted: FittedModel, checks: Checks, options: Options) -> list[InputRows]:
    model, m, inputs = fitted.tucker, len(checks.index), []
    for j, (mean, scale) in enumerate(zip(model.means, model.input_scales, strict=True)):
        table = is_table(mean.shape) or j in fitted.schema.encodings
        bases: Bases = [None] * mean.ndim
        if isinstance(options.bases[j], str) and not (table or options.impute):
            bases = _if_unbiased(model.input_bases[j], mean, fitted.n_samples)
        scores = np.empty((m, math.prod(ranks_of(mean.shape, bases))))
        inputs.append(InputRows(mean, scale, bases, scores, np.zeros(m), np.ones(m), table))

    def fill_in(chunk: slice) -> None:
        for j, rows in enumerate(inputs):
            x = checks.read(j, chunk)
            if fitted.imputers is not None:
                n_gaps = np.isnan(x).reshape(len(x), -1).sum(axis=1)
                size = max(np.count_nonzero(~np.isnan(rows.mean)), 1)
                rows.observed[chunk] = np.maximum(1 - n_gaps / size, _LEAST_OBSERVED)
                x = fitted.imputers[j].fill(x)
            centred = project(x, [None] * rows.mean.ndim, rows.mean, rows.scale)
            rows.scores[chunk] = scores = project(centred, rows.bases).reshape(len(x), -1)
            if scores.size < centred.size:
                whole, kept = (
                    np.einsum("ij,ij->i", a, a) for a in (centred.reshape(len(x), -1), scores)
                )
                rows.outside[chunk] = np.maximum(whole - kept, 0)

    parallel_map(fill_in, checks.chunks())
    return inputs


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
    mixed, positions = matmul(scores, model.mixing), np.arange(len(scores))
    summarizer = Summarizer(uncertainty.variance, uncertainty.dof, len(scores))

    def summarize(chunk: slice) -> ErrorSummary:
        residuals = model.respond(mixed[chunk], model.output_mean)
        residuals -= checks.read(len(inputs), chunk)
        flat = residuals.reshape(len(residuals), -1)
        return summarizer(Residuals(positions[chunk], flat), (1 + 1 / n) / left[chunk])

    summaries = parallel_map(summarize, checks.chunks())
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
