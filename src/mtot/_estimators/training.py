"""The steps of `fit`: prepare, search, fit, add the nonlinear term, compute fit statistics."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mtot._arguments import is_integer
from mtot._compress.footprint import check_can_stream
from mtot._compress.moments import measure, survey
from mtot._compress.response_scale import with_scaled_response
from mtot._data.blocks import MEGABYTE
from mtot._data.hyperparameters import Candidate, Options, check_candidate, check_options
from mtot._data.matching import in_row_order
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._data.splits import split_weights
from mtot._data.validation import check_sample_weight
from mtot._diagnostics.deferred import Deferred
from mtot._diagnostics.leverage import training_leverage
from mtot._diagnostics.statistics import FitStatistics, statistics_by_folds, statistics_by_leverage
from mtot._fit.driver import LinearFit
from mtot._gp.driver import add_nonlinear_term
from mtot._io.fitted import Fitted
from mtot._missing.filling import fill_missing, impute
from mtot._missing.masks import find_masks
from mtot._missing.response import fill_for_fold, fill_response, fit_observed
from mtot._model.model import Model
from mtot._robust.loop import Errors, without_outliers
from mtot._robust.screening import warn_of_outliers
from mtot._search.default import default_search
from mtot._search.driver import runs_default_search, search
from mtot._search.duplicates import warn_of_duplicates
from mtot._search.record import Record
from mtot._search.row_order import are_rows_sorted
from mtot._search.rows import SplitSamples
from mtot._search.selection import Selection
from mtot._search.settings import Settings, check_settings
from mtot._search.small_entries import droppable_error
from mtot._types import Array

_CHEAP_TO_COPY = 2 * MEGABYTE
_SHARED_WITH_RIDGE = "cv", "scale_inputs", "scale_output", "fit_intercept", "missing"
_RIDGE = {
    **{"input_ranks": None, "output_ranks": [None], "alphas": "auto", "input_weights": "auto"},
    **{"smoothing": 0.0, "input_smoothing": 0.0, "l1": 0.0, "group_l1": 0.0, "cv": 5},
    **{"input_basis": "hosvd", "solver": "hosvd", "search": "auto", "tol": 0.0, "max_iter": 1},
    **{"nonlinear": False, "average": False, "robust": False, "align": None},
}


def fit_at_given_ranks(
    schema: Schema, samples: Samples, sample_weight: Any, params: Mapping[str, Any]
) -> Fitted:
    options, candidate = check_options(params, schema), check_candidate(params, schema)
    check_can_stream(samples, [candidate.inputs], options)
    fit = functools.partial(_fit_candidate, schema, candidate, options)
    return _fit_with_weights(schema, samples, sample_weight, options, fit)


def search_and_fit(
    schema: Schema,
    samples: Samples,
    sample_weight: Any,
    groups: Any,
    params: Mapping[str, Any],
    tick: Callable[[], object],
) -> Fitted:
    settings = check_settings(params, schema, samples, tick)
    groups = in_row_order(groups, samples.index, "groups")
    fit = functools.partial(_search_and_fit, schema, groups, settings)
    return _fit_with_weights(schema, samples, sample_weight, settings.options, fit)


def ridge_error(
    schema: Schema, raw: Samples, sample_weight: Any, groups: Any, params: Mapping[str, Any]
) -> float:
    """The least held-out error of plain ridge, on the folds of `params` if it has any."""
    shared = {name: params[name] for name in _SHARED_WITH_RIDGE if name in params}
    settings = check_settings(_RIDGE | shared, schema, raw, lambda: None)
    weights = check_sample_weight(sample_weight, raw.n, raw.index)
    incomplete, weights = _prepare(raw, weights, settings.options)
    groups = in_row_order(groups, raw.index, "groups")
    splits = split_weights(settings.cv, raw.arrays[-1], groups, weights)
    samples = fill_missing(incomplete, weights, settings.options)[0]
    data = SplitSamples(samples, splits, *survey(samples, weights, splits))
    return default_search(data, settings).error


def _fit_with_weights(
    schema: Schema,
    samples: Samples,
    sample_weight: Any,
    options: Options,
    fit: Callable[[Samples, Array], tuple[Fitted, Errors]],
) -> Fitted:
    """Only a fit to a copy can defer its statistics, as the caller may change the samples."""
    weights = check_sample_weight(sample_weight, samples.n, samples.index)
    if is_copied := samples.in_memory and samples.nbytes <= _CHEAP_TO_COPY:
        samples.detach()

    def fit_with(weights: Array) -> tuple[Fitted, Errors]:
        fitted, errors = fit(samples, weights)
        if not is_copied:
            fitted.statistics.get()
        return fitted, errors

    if not options.robust:
        return fit_with(weights)[0]
    fitted, outliers = without_outliers(schema, samples, weights, fit_with)
    return replace(fitted, outliers=outliers.tobytes())


def _fit_candidate(
    schema: Schema, candidate: Candidate, options: Options, samples: Samples, weights: Array
) -> tuple[Fitted, Errors]:
    samples, weights = _prepare(samples, weights, options)
    samples, imputers = impute(samples, weights, options)
    whole, subsample = survey(samples, weights)
    if not options.robust:
        warn_of_outliers(schema, samples, whole, subsample)

    fit = fit_observed(samples, whole, {candidate: 1.0}, options)
    compute_statistics = functools.partial(statistics_by_leverage, schema, fit, subsample, options)
    fitted = _finish(schema, Model(fit.term, imputers), fit, compute_statistics)

    def leverage(inputs: list[Array]) -> Array:
        uncertainty = fitted.diagnostics.uncertainty
        return training_leverage(fitted.model.linear, uncertainty, whole.weights, inputs)

    return fitted, Errors(fitted.model, np.empty(0, int), np.empty((0, fit.totals.size)), leverage)


def _search_and_fit(
    schema: Schema, groups: Any, settings: Settings, raw: Samples, weights: Array
) -> tuple[Fitted, Errors]:
    incomplete, weights = _prepare(raw, weights, settings.options)
    splits = split_weights(settings.cv, raw.arrays[-1], groups, weights)
    samples, imputers = impute(incomplete, weights, settings.options)
    data = SplitSamples(samples, splits, *survey(samples, weights, splits))
    if not settings.options.robust:
        warn_of_outliers(schema, samples, data.whole, data.subsample)
    if groups is None:
        columns = data.subsample.some_columns()
        if is_integer(settings.cv) and are_rows_sorted(columns):
            splits = split_weights(settings.cv, None, None, weights, shuffle=True)
            data = SplitSamples(samples, splits, *survey(samples, weights, splits))
            columns = data.subsample.some_columns()
        warn_of_duplicates(columns, splits, data.subsample)
    subsample = data.subsample

    if runs_default_search(samples, settings):
        widest = settings.space.plainest().inputs
        filled = fill_response(samples, weights, widest, settings.options)
        if filled is not samples:
            data = data._replace(samples=filled, whole=measure(filled, [weights])[0])
    refill = functools.partial(fill_for_fold, incomplete) if samples.missing else None
    selection = search(data, settings, refill)
    held_out, options = selection.held_out, selection.options
    fit = selection.fit() if selection.fit else _refit(data, selection)
    selection = selection._replace(fit=None)  # it holds copies of the samples
    model, held_outs, report = Model(fit.term, imputers), [held_out], None
    if settings.nonlinear:
        model, held_outs, report = add_nonlinear_term(schema, model, fit, selection, data, settings)

    record = Record.of(selection, settings.shared, schema)
    compute_statistics = statistics_by_folds(
        schema, fit, subsample, options, held_outs, selection.winner.alpha
    )
    fitted = replace(
        _finish(schema, model, fit, compute_statistics), search=record, nonlinear=report
    )
    scale = 1.0 if samples.response_scale is None else samples.response_scale.reshape(-1)
    return fitted, Errors(fitted.model, subsample.index, held_outs[-1].residuals * scale)


def _refit(data: SplitSamples, selection: Selection) -> LinearFit:
    """The average of the selected candidates, on all the samples."""
    weights = selection.weights
    tolerance = droppable_error(selection.held_out.variance) if len(weights) > 1 else 0.0
    fit = fit_observed(data.samples, data.whole, weights, selection.options, tolerance)
    return replace(fit, members={})  # each may be as large as the response


def _prepare(samples: Samples, weights: Array, options: Options) -> tuple[Samples, Array]:
    samples = samples.ignoring(weights)
    if options.impute:
        samples, weights = find_masks(samples, weights)
    return with_scaled_response(samples, weights, options), weights


def _finish(
    schema: Schema, model: Model, fit: LinearFit, compute_statistics: Callable[[], FitStatistics]
) -> Fitted:
    if (scale := fit.samples.response_scale) is not None:
        model = model.in_original_units(scale)
    variances = [moments.squares for moments in fit.subset.moments[:-1]]
    return Fitted(
        schema, model, Deferred(compute_statistics), fit.converged, fit.samples.n, variances
    )
