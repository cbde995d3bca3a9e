"""The last step of a fit: from the witnesses, to what the model knows of when to trust it.

That costs as much as a small fit, so it is deferred until an interval, a diagnosis or a file asks
for it. Meanwhile the model holds a copy of the witnesses, or only their scores if they are large.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtot._data.blocks import MEGABYTE
from mtot._data.hyperparameters import Options
from mtot._fit.error_sizes import ErrorSummary, Residuals, Summarizer, error_sizes
from mtot._fit.input_rows import InputRows, input_rows, probes_of
from mtot._fit.leverage import training_errors
from mtot._fit.monitor_learning import learn_monitor
from mtot._fit.witnesses import Witnesses
from mtot._kernels.threads import current_budget, thread_budget
from mtot._model.deferred import Deferred
from mtot._model.fitted import FittedModel
from mtot._model.uncertainty import Calibration, Uncertainty
from mtot._types import Array

_CHEAP_TO_COPY, _MOST_HELD = 2 * MEGABYTE, 32 * MEGABYTE


class _Measurements(NamedTuple):
    inputs: Sequence[InputRows]
    errors: Sequence[tuple[ErrorSummary, Uncertainty]]


def calibrated_by_leverage(
    fitted: FittedModel, witnesses: Witnesses, options: Options, n: float
) -> FittedModel:
    """A lone fit has only the residuals of its `n` samples, which leverage makes good."""

    def measure() -> _Measurements:
        inputs = input_rows(fitted, witnesses, options)
        if not fitted.has_intervals:
            return _Measurements(inputs, [])
        errors = training_errors(fitted, witnesses, inputs, n)
        return _Measurements(inputs, [(errors, fitted.uncertainty)])

    return _calibrated(fitted, witnesses, measure, 0.0)


def calibrated_by_splits(
    fitted: FittedModel,
    witnesses: Witnesses,
    options: Options,
    held_out: Sequence[Residuals],
    alpha: float,
) -> FittedModel:
    """`held_out` are those of the linear part, and then of the whole if that differs."""

    def measure() -> _Measurements:
        errors = []
        for residuals, model in zip(held_out, (fitted.linear_part(), fitted), strict=False):
            own = model.uncertainty
            summarizer = Summarizer(own.variance, own.dof, len(witnesses.index))
            errors.append((summarizer.of_held_out(residuals), own))
        return _Measurements(input_rows(fitted, witnesses, options), errors)

    if any(np.isnan(residuals.values).all() for residuals in held_out):
        return fitted
    return _calibrated(fitted, witnesses, measure, alpha)


def _calibrated(
    fitted: FittedModel, witnesses: Witnesses, measure: Callable[[], _Measurements], alpha: float
) -> FittedModel:
    if not witnesses.are_enough:
        return fitted
    if witnesses.nbytes <= _CHEAP_TO_COPY:
        witnesses.detach()
        measured, held_bytes = Deferred(measure), witnesses.nbytes
    else:
        measured = Deferred.of(measure())
        held_bytes = sum(rows.scores.nbytes for rows in measured.get().inputs)
    arguments = measured, witnesses.owners, alpha, fitted.imputers is not None, current_budget()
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
        return Calibration(monitor, sizes, probes_of(inputs) if imputes else None)
