"""The search from end to end: split, compress, score, average and refit."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mtot._arguments import check_choice, check_flag
from mtot._data.hyperparameters import Candidate, candidate_params, check_options
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._extras import import_extra
from mtot._fit.driver import fit_model
from mtot._fit.imputation import weighted_samples
from mtot._kernels.threads import thread_budget
from mtot._model.fitted import FittedModel
from mtot._model.uncertainty import Uncertainty
from mtot._search.averaging import averaging_shares
from mtot._search.errors import Scorer
from mtot._search.folds import build_folds
from mtot._search.small_entries import harmless_shares
from mtot._search.space import Space, check_space
from mtot._search.splits import split_weights
from mtot._search.stepwise import StepwiseSearch

_SMALL_GRID, _LARGEST_GRID = 1000, 1_000_000
_SHARED_PARAMS = ("input_basis", "fit_intercept", "solver", "missing", "tol", "max_iter")


def search_and_fit(
    schema: Schema, samples: Samples, sample_weight: Any, groups: Any, params: Mapping[str, Any]
) -> FittedModel:
    """Choose among the candidates that the arguments of `MTOTCV` allow, and fit the best."""
    options, average = check_options(params, schema), check_flag(params["average"], "average")
    strategy = check_choice(params["search"], "search", ("auto", "grid", "stepwise"))
    with thread_budget(params["n_threads"]), _progress(params["progress"]) as tick:
        samples, weights = weighted_samples(samples, sample_weight, options)
        train, held = split_weights(params["cv"], samples.arrays[-1], groups, weights)
        space = check_space(params, schema, samples)
        folds = build_folds(samples, train, held, space.envelope(), options)

        n_held = float(held.sum() ** 2 / np.sum(held.sum(axis=0) ** 2))
        space, scorer = space.clipped(folds), Scorer(folds, n_held, options, tick)
        strategy, stages = _run(strategy, space, scorer)

        def choose(admitted: list[Candidate]) -> dict[Candidate, float]:
            if average:
                return averaging_shares(scorer, admitted, space.plainest(), stages)
            return {scorer.ranked(admitted)[0]: 1.0}

        if params["output_ranks"] is None or isinstance(params["smoothing"], str):
            admitted, shares = harmless_shares(scorer, space, choose)
        else:  # the user has said how the entries are to be mixed
            admitted, shares = list(scorer.errors), choose(list(scorer.errors))
        winner = scorer.ranked(admitted)[0]

        uncertainty = Uncertainty(scorer.entry_errors({winner: 1.0}), None, n_held)
        results = _results(scorer, shares, schema)
        folds.clear()  # to make room for the final fit
        fitted = fit_model(schema, samples, weights, shares, options, uncertainty)
    best = candidate_params(winner, schema) | {name: params[name] for name in _SHARED_PARAMS}
    return replace(fitted, search={"search": strategy, "best": best, "results": results})


def _run(search: str, space: Space, scorer: Scorer) -> tuple[str, list[int]]:
    """The search that ran, and how many candidates each of its stages scored."""
    size = space.size()
    if search == "stepwise" or (search == "auto" and size > _SMALL_GRID):
        return "stepwise", StepwiseSearch(space, scorer).run()
    if size > _LARGEST_GRID:
        raise ValueError(f"search='grid' would try {size:,} candidates: give fewer, or use 'auto'")
    scorer.score(space.grid())
    return "grid", [size]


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
