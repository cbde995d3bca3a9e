"""The search from end to end: split, compress, score, average and refit."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mtot._arguments import check_choice, check_flag
from mtot._data.hyperparameters import (
    Candidate,
    Options,
    candidate_params,
    check_options,
    scale_argument,
)
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._extras import import_extra
from mtot._fit.calibration import calibrated_by_splits
from mtot._fit.driver import fit_model
from mtot._fit.imputation import weighted_samples
from mtot._fit.response_scale import with_scaled_response
from mtot._fit.witnesses import MOST_BLOCKS, Witnesses
from mtot._kernels.threads import thread_budget
from mtot._model.fitted import FittedModel
from mtot._model.uncertainty import Uncertainty
from mtot._search.errors import Scorer
from mtot._search.fold_building import build_folds
from mtot._search.folds import Fold
from mtot._search.landmarks import Landmarks
from mtot._search.nonlinear import add_nonlinear_members, with_report
from mtot._search.scaling import helpful_scaling
from mtot._search.selection import Selector
from mtot._search.space import check_space
from mtot._search.splits import split_weights
from mtot._search.twins import look_for_twins

_SHARED_PARAMS = (
    "input_basis",
    "scale_inputs",
    "scale_output",
    "fit_intercept",
    "solver",
    "missing",
    "tol",
    "max_iter",
)


def search_and_fit(
    schema: Schema, samples: Samples, sample_weight: Any, groups: Any, params: Mapping[str, Any]
) -> FittedModel:
    """Choose among the candidates that the arguments of `MTOTCV` allow, and fit the best."""
    shared = {name: params[name] for name in _SHARED_PARAMS}
    if tries_scaling := isinstance(shared["scale_inputs"], str):
        check_choice(shared["scale_inputs"], "scale_inputs", ["auto"])
        shared["scale_inputs"] = False
    options, selector = check_options(shared, schema), Selector.of(params)
    nonlinear = check_flag(params["nonlinear"], "nonlinear")
    with thread_budget(params["n_threads"]), _progress(params["progress"]) as tick:
        samples, weights = weighted_samples(samples, sample_weight, options)
        splits = split_weights(params["cv"], samples.arrays[-1], groups, weights)
        samples = with_scaled_response(samples, weights, options)
        space = check_space(params, schema, samples)
        joined = splits.at_most(MOST_BLOCKS)
        witnesses = Witnesses(samples, weights, joined.held)

        def folds_with(options: Options) -> list[Fold]:
            needs_scores = space.is_sparse or options.solver == "bcd"
            return build_folds(samples, *splits, space.envelope(), options, witnesses, needs_scores)

        folds = folds_with(options)
        if tries_scaling and (rules := helpful_scaling(schema, samples, witnesses, space, options)):
            del folds
            options = replace(options, scaled_inputs=rules)
            shared["scale_inputs"] = schema.by_input(list(map(scale_argument, rules)))
            folds = folds_with(options)
        scorer = Scorer(folds, splits.n_held, options, tick)
        selection = selector.select(space.clipped(folds), scorer)
        best = candidate_params(selection.winner, schema) | shared
        results = _results(scorer, selection.shares, schema)
        is_exact = scorer.is_exact(selection.winner)
        del folds, scorer  # to make room for the final fit

        warn_of_twins = (
            look_for_twins(samples, weights, joined, witnesses) if groups is None else None
        )
        uncertainty = Uncertainty(selection.entry_errors, None, splits.n_held)
        fitted = fit_model(schema, samples, weights, selection.shares, options, uncertainty)
        fitted = replace(
            fitted, search={"search": selection.strategy, "best": best, "results": results}
        )
        if warn_of_twins:
            warn_of_twins()
        held_out = [selection.residuals]
        if nonlinear and is_exact:
            fitted = with_report(fitted, {"linear": (selection.error, 1.0)})
        elif nonlinear:
            rows = Landmarks(
                samples, weights, splits, space.plainest().inputs, fitted, options, witnesses
            )
            fitted, held_out = add_nonlinear_members(fitted, selection, rows, space, selector, tick)
        fitted = calibrated_by_splits(fitted, witnesses, options, held_out, selection.winner.alpha)
        return fitted.in_own_units(samples.response_scale)


def _results(scorer: Scorer, shares: dict[Candidate, float], schema: Schema) -> dict[str, Any]:
    rows = [candidate_params(candidate, schema) for candidate in scorer.errors]
    results: dict[str, Any] = {name: [row[name] for row in rows] for name in rows[0]}
    for name in "alpha", "l1", "group_l1":
        results[name] = np.array(results[name])
    results["mean_error"] = np.array(list(scorer.errors.values()))
    entries = np.where(scorer.entries, scorer.entries, np.nan)
    for i, errors in enumerate((np.array(list(scorer.squares.values())) / entries).T):
        results[f"split{i}_error"] = errors
    results["rank"] = results["mean_error"].argsort(kind="stable").argsort() + 1
    results["weight"] = np.array([shares.get(candidate, 0.0) for candidate in scorer.errors])
    return results


@contextlib.contextmanager
def _progress(show: Any) -> Iterator[Callable[[], object]]:
    """A function to call each time that a choice of inputs has been scored on a fold."""
    if not check_flag(show, "progress"):
        yield lambda: None
        return
    with import_extra("tqdm.auto", "progress", "progress=True").tqdm(
        desc="MTOTCV", unit=" fits"
    ) as bar:
        yield bar.update
