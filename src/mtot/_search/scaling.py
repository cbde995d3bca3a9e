"""Whether the search should put the channels of some inputs on one footing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mtot._compress.moments import Moments, survey
from mtot._data.hyperparameters import SHORTEST_SMOOTH_MODE, Options, ScaleRule
from mtot._data.schema import Schema
from mtot._data.splits import Splits
from mtot._data.subsample import Subsample, blocks_of
from mtot._linalg import EPS_SINGLE
from mtot._search.fold_building import SplitSamples, build_folds
from mtot._search.scorer import Scorer
from mtot._search.screening import screen_of, sketch_of
from mtot._search.settings import Settings
from mtot._search.walk import Walk

_UNLIKE = 5.0  # the ratio of two channels' spreads at which their units may well differ
_TRIAL_SAMPLES, _GAIN = 200, 0.99


def helpful_scaling(
    schema: Schema, data: SplitSamples, settings: Settings
) -> tuple[ScaleRule, ...] | None:
    """The rules for the inputs, if they lower the error of plain ridge on part of the subsample."""
    subsample, space, options = data.subsample, settings.space, settings.options
    rules = _unlike_modes(schema, subsample, options)
    positions = np.arange(len(subsample.index))[:: math.ceil(len(subsample.index) / _TRIAL_SAMPLES)]
    blocks = [b for b in blocks_of(subsample.owners[positions]) if len(b) < len(positions) - 1]
    if not (any(rules) and blocks):
        return None
    some = data.samples.replaced([subsample.read(j, positions) for j in range(len(rules) + 1)])
    held = np.array([np.bincount(block, minlength=len(positions)) for block in blocks])
    splits = Splits(1 - held, held, np.ones(some.n))
    trial = SplitSamples(some, splits, *survey(some, np.ones(some.n), splits)[1:])
    plainest = replace(space, inputs=[replace(own, ranks=own.ranks[:1]) for own in space.inputs])

    def least_error(options: Options) -> float:
        scorer = Scorer(build_folds(trial, plainest, options), some.n, options, lambda: None)
        screen = screen_of(scorer, sketch_of(scorer.folds[0]))
        walk = Walk(space, screen, space.plainest().as_ridge())
        walk.scan_alpha()
        return 0.0 if screen.is_exact(walk.best) else screen.errors[walk.best]

    if least_error(replace(options, scaled_inputs=rules)) < _GAIN * least_error(options):
        return rules
    return None


def _unlike_modes(schema: Schema, subsample: Subsample, options: Options) -> tuple[ScaleRule, ...]:
    """For each input, the short or named mode whose channels' spreads differ most, if clearly."""
    rules: list[ScaleRule] = []
    for j, shape in enumerate(schema.shapes):
        is_named = [named or schema.is_table(j) for named in schema.named_modes(j)]
        modes = [
            m
            for m, size in enumerate(shape)
            if size > 1 and (is_named[m] or size < SHORTEST_SMOOTH_MODE)
        ]
        best, best_ratio = None, _UNLIKE
        if modes and isinstance(options.bases[j], str):
            x = subsample.read(j, slice(None, None, math.ceil(len(subsample.index) / 64)))
            moments = Moments.of_observed(x, np.ones(len(x)))
            varies = (moments.squares > (EPS_SINGLE * moments.mean) ** 2).reshape(shape)
            for mode in modes if varies.any() else ():
                spreads = moments.spreads(shape, [mode], True, EPS_SINGLE)[varies]
                if (ratio := spreads.max() / spreads.min()) > best_ratio:
                    best, best_ratio = (mode,), ratio
        rules.append(best)
    return tuple(rules)
