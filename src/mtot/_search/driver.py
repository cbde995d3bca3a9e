"""The paper's choice of ranks by cross-validation, from end to end."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mtot._data.hyperparameters import Candidate, Options, candidate_params, scale_argument
from mtot._data.schema import Schema
from mtot._search.fold_building import SplitSamples, build_folds
from mtot._search.scaling import helpful_scaling
from mtot._search.scorer import Scorer
from mtot._search.selection import Selection, explore, select
from mtot._search.settings import Settings


def search(
    schema: Schema, data: SplitSamples, settings: Settings
) -> tuple[Selection, dict[str, Any], Options]:
    """What to fit, the record that the estimator shows, and the options to fit it with."""
    # Put the channels of an input on one footing, if that helps.
    options, shared = settings.options, dict(settings.shared)
    if settings.tries_scaling and (rules := helpful_scaling(schema, data, settings)):
        options = replace(options, scaled_inputs=rules)
        shared["scale_inputs"] = schema.by_input(list(map(scale_argument, rules)))

    # Compress both sides of each split, on bases that its training side alone has given.
    folds = build_folds(data, settings.space, options)
    scorer = Scorer(folds, data.splits.n_held, options, settings.tick)

    # Find the held-out error of every candidate, or of those along a stepwise path.
    space = settings.space.clipped(folds)
    strategy = explore(space, scorer, settings.strategy)

    # Take the least error, and those that may well be as good.
    selection = select(space, scorer, settings, data.subsample)

    best = candidate_params(selection.winner, schema) | shared
    results = _results(scorer, selection.shares, schema)
    return selection, {"search": strategy, "best": best, "results": results}, options


def _results(scorer: Scorer, shares: Mapping[Candidate, float], schema: Schema) -> dict[str, Any]:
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
