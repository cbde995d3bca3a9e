"""The paper's choice of ranks by cross-validation, from end to end."""

from __future__ import annotations

from dataclasses import replace

from mtot._data.hyperparameters import Options, scale_argument
from mtot._data.schema import Schema
from mtot._search.fold_building import SplitSamples, build_folds, many_levels
from mtot._search.held_out import HeldOut, held_out_errors
from mtot._search.record import Record
from mtot._search.scaling import helpful_scaling
from mtot._search.scorer import Scorer
from mtot._search.selection import Selection, explore, select
from mtot._search.settings import Settings


def search(
    schema: Schema, data: SplitSamples, settings: Settings
) -> tuple[Selection, HeldOut, Record, Options]:
    """What to fit, its held-out errors, the search's record, and the options to fit it with."""
    # Put the channels of an input on one footing, if that helps.
    options, shared = settings.options, dict(settings.shared)
    if settings.tries_scaling and (rules := helpful_scaling(schema, data, settings)):
        options = replace(options, scaled_inputs=rules)
        shared["scale_inputs"] = schema.by_input(list(map(scale_argument, rules)))

    # Compress both sides of each split, on bases that its training side alone has given.
    levels = many_levels(schema, data.samples, settings.space, options)
    folds = build_folds(data, settings.space, options, levels)
    scorer = Scorer(folds, data.splits.n_held, options, settings.tick)

    # Find the held-out error of every candidate, or of those along a stepwise path.
    space = settings.space.clipped(folds)
    strategy = explore(space, scorer, settings.strategy)

    # Take the least error, and those that may well be as good.
    selection = select(space, scorer, settings)
    held_out = held_out_errors(scorer, selection.shares, data.subsample)
    return selection, held_out, Record.of(strategy, scorer, selection, shared, schema), options
