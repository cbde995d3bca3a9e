"""All that `fit` does, step by step: prepare, search, fit, add the nonlinear term, calibrate."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mtot._arguments import check_flag
from mtot._compress.footprint import check_can_stream
from mtot._compress.moments import survey
from mtot._compress.response_scale import with_scaled_response
from mtot._data.hyperparameters import Options, check_candidate, check_options
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._data.splits import split_weights
from mtot._data.validation import check_sample_weight
from mtot._diagnostics.calibration import FoldErrors, calibrate
from mtot._diagnostics.leverage import LeverageErrors
from mtot._fit.assembly import DROPPED_ERROR
from mtot._fit.training_error import explained_shares, residual_squares
from mtot._gp.driver import add_nonlinear_term
from mtot._io.fitted import Fitted
from mtot._missing.filling import impute
from mtot._missing.masks import find_masks
from mtot._missing.response import fill_for_fold, fit_observed
from mtot._model.model import Model
from mtot._search.driver import search
from mtot._search.duplicates import warn_of_duplicates
from mtot._search.fold_building import SplitSamples, loaded_if_few
from mtot._search.settings import check_settings
from mtot._types import Array


def fit_at_given_ranks(
    schema: Schema, samples: Samples, sample_weight: Any, params: Mapping[str, Any]
) -> Fitted:
    options, candidate = check_options(params, schema), check_candidate(params, schema)
    samples, weights = _prepare(samples, sample_weight, options)
    check_can_stream(samples, [candidate.inputs], options)
    samples, imputers = impute(samples, weights, options)
    whole, _, subsample = survey(samples, weights)

    fit = fit_observed(samples, whole, {candidate: 1.0}, options)
    squares, correction = residual_squares(fit)
    errors = LeverageErrors(fit, squares, options.fit_intercept)
    return Fitted(
        schema,
        Model(fit.term, imputers),
        calibrate(schema, fit, [errors], subsample, 0.0, options),
        np.maximum(np.add(fit.losses, correction), 0) * whole.total_weight,
        fit.converged,
        explained_shares(fit),
        samples.n,
    ).in_own_units(samples.response_scale)


def search_and_fit(
    schema: Schema,
    samples: Samples,
    sample_weight: Any,
    groups: Any,
    params: Mapping[str, Any],
    tick: Callable[[], object],
) -> Fitted:
    nonlinear = check_flag(params["nonlinear"], "nonlinear")
    settings = check_settings(params, schema, samples, tick)
    gappy, weights = _prepare(samples, sample_weight, settings.options)
    splits = split_weights(params["cv"], samples.arrays[-1], groups, weights)
    gappy = loaded_if_few(gappy, splits, settings)
    samples, imputers = impute(gappy, weights, settings.options)
    whole, sides, subsample = survey(samples, weights, splits)

    fill = functools.partial(fill_for_fold, gappy) if samples.gaps else None
    data = SplitSamples(samples, splits, sides, subsample, fill)
    selection, record, options = search(schema, data, settings)
    if groups is None:
        warn_of_duplicates(samples, weights, splits, subsample)

    tolerance = DROPPED_ERROR * selection.held_out.total * (len(selection.shares) > 1)
    fit = fit_observed(samples, whole, selection.shares, options, tolerance)
    model, held_out, report = Model(fit.term, imputers), [selection.held_out], None
    if nonlinear:
        model, held_out, report = add_nonlinear_term(model, fit, selection, data, settings, options)

    errors = [FoldErrors(fit, own) for own in held_out]
    return Fitted(
        schema,
        model,
        calibrate(schema, fit, errors, subsample, selection.winner.alpha, options),
        np.maximum(fit.losses, 0) * whole.total_weight,
        fit.converged,
        explained_shares(fit),
        samples.n,
        record,
        report,
    ).in_own_units(samples.response_scale)


def _prepare(samples: Samples, sample_weight: Any, options: Options) -> tuple[Samples, Array]:
    weights = check_sample_weight(sample_weight, samples.n)
    if options.impute:
        samples, weights = find_masks(samples, weights)
    return with_scaled_response(samples, weights, options), weights
