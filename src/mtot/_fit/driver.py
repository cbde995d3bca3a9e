"""A fit from end to end, for one candidate or a weighted average of several."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mtot._data.hyperparameters import Candidate, Options
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._fit.assembly import DROPPED_ERROR, with_blanks
from mtot._fit.calibration import calibrated_by_leverage
from mtot._fit.error_sizes import with_floor
from mtot._fit.imputation import all_imputers, complete, weighted_samples
from mtot._fit.leverage import from_leverage, residual_squares
from mtot._fit.regression import Regression
from mtot._fit.response_gaps import refill_until_settled
from mtot._fit.response_scale import with_scaled_response
from mtot._fit.witnesses import Witnesses
from mtot._kernels import sum_all
from mtot._linalg import inner
from mtot._model.fitted import FittedModel
from mtot._model.uncertainty import Uncertainty
from mtot._types import Array


def fit_candidate(
    schema: Schema, samples: Samples, sample_weight: Any, candidate: Candidate, options: Options
) -> FittedModel:
    """All that `MTOT.fit` does."""
    samples, weights = weighted_samples(samples, sample_weight, options)
    samples = with_scaled_response(samples, weights, options)
    witnesses = Witnesses(samples, weights)
    fitted = fit_model(schema, samples, weights, {candidate: 1.0}, options)
    shares = weights / sum_all(weights)
    witnesses.load()
    fitted = calibrated_by_leverage(fitted, witnesses, options, 1 / inner(shares, shares))
    return fitted.in_own_units(samples.response_scale)


def fit_model(
    schema: Schema,
    samples: Samples,
    sample_weight: Array,
    shares: Mapping[Candidate, float],
    options: Options,
    uncertainty: Uncertainty | None = None,
) -> FittedModel:
    """Fit the average of the candidates in `shares`.

    Without an `uncertainty` from held-out samples there must be just one, whose leverage is used.
    """
    total_weight = sum_all(sample_weight)
    weights = sample_weight / total_weight
    imputers, missing = None, None
    if options.impute:
        completed = complete(samples, weights, options)
        samples, missing = completed.samples, completed.missing
        imputers = all_imputers(completed, weights, options)

    tolerance = 0.0
    if uncertainty is not None and len(shares) > 1:
        tolerance = DROPPED_ERROR * float(np.nansum(uncertainty.variance))
    regression = Regression(samples, weights, shares, options, tolerance)
    solved = regression.solve()
    observed: Array | float = 1.0  # the share of the samples that was seen at each entry
    if samples.response_blank is not None:
        observed = 1.0 - samples.response_blank
    if missing is not None:
        solved = refill_until_settled(regression, solved, missing)
        observed = observed * np.tensordot(weights, ~missing, 1)

    model, losses = solved.model, solved.losses
    if uncertainty is None:
        squares, correction = residual_squares(solved, weights)
        losses = [loss + correction for loss in losses]
        n = 1 / inner(weights, weights)
        uncertainty = from_leverage(solved.members[0], squares, n, observed, options.fit_intercept)
    mean_total = sum_all(solved.totals) / solved.totals.size
    variance = with_floor(uncertainty.variance, model.output_mean, mean_total, model.single)
    if variance is not uncertainty.variance:
        uncertainty = replace(uncertainty, variance=variance)
    if options.impute:
        model = with_blanks(model, samples, np.equal(observed, 0))
    return FittedModel(
        schema,
        model,
        imputers,
        uncertainty,
        loss_curve=np.maximum(losses, 0) * total_weight,
        converged=solved.converged,
        shares=regression.explained_shares(solved),
        n_samples=samples.n,
    )
