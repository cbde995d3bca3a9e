"""Fit statistics: error variances, the loss curve and the explained variance.

No prediction needs them, and they take a good part of a small fit's time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mtot._data.hyperparameters import Options
from mtot._data.schema import Schema
from mtot._data.subsample import Subsample
from mtot._diagnostics.calibration import FoldErrors, HeldOutErrors, calibrate
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.leverage import LeverageErrors
from mtot._fit.driver import LinearFit
from mtot._fit.training_error import expected_r_squared, explained_fractions, residual_squares
from mtot._model.frozen import Frozen
from mtot._search.validation import HeldOut
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class FitStatistics(Frozen):
    diagnostics: Diagnostics
    loss_curve: Array
    shares: Array  # each input's fraction of the explained variance
    r_squared: float | None  # out of sample
    linear_r_squared: float | None  # likewise, of the linear term alone


def statistics_by_leverage(
    schema: Schema, fit: LinearFit, subsample: Subsample, options: Options
) -> FitStatistics:
    """For a single candidate, which has no cross-validation errors."""
    squares, correction = residual_squares(fit)
    fit = replace(fit, losses=[loss + correction for loss in fit.losses])
    errors = LeverageErrors(fit, squares, subsample, options.fit_intercept)
    return _deferred_statistics(schema, fit, subsample, options, [errors], 0.0)()


def statistics_by_folds(
    schema: Schema,
    fit: LinearFit,
    subsample: Subsample,
    options: Options,
    held_outs: Sequence[HeldOut],
    alpha: float,
) -> Callable[[], FitStatistics]:
    """`held_outs` are those of the linear term, and then of the whole model if that differs."""
    errors = [FoldErrors(fit, held_out) for held_out in held_outs]
    return _deferred_statistics(schema, fit, subsample, options, errors, alpha)


def _deferred_statistics(
    schema: Schema,
    fit: LinearFit,
    subsample: Subsample,
    options: Options,
    errors: Sequence[HeldOutErrors],
    alpha: float,
) -> Callable[[], FitStatistics]:
    """The closure does not hold the fit, whose designs may be far larger than the samples."""
    term, n_samples, scale = fit.term, fit.samples.n, fit.samples.response_scale
    loss_curve = np.maximum(fit.losses, 0) * fit.subset.total_weight
    fractions = explained_fractions(fit)
    r_squared, linear_r_squared = (
        expected_r_squared(fit, errors[k].uncertainty.variance) for k in (-1, 0)
    )

    def compute_statistics() -> FitStatistics:
        diagnostics = calibrate(schema, term, n_samples, errors, subsample, alpha, options)
        if scale is not None:
            diagnostics = diagnostics.in_original_units(scale)
        return FitStatistics(diagnostics, loss_curve, fractions, r_squared, linear_r_squared)

    return compute_statistics
