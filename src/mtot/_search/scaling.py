"""Whether the search should put the channels of some inputs on one footing."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mtot._compress.components import is_table
from mtot._compress.moments import Moments
from mtot._data.hyperparameters import SHORTEST_SMOOTH_MODE, Options, ScaleRule
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._fit.witnesses import Witnesses, blocks_of
from mtot._linalg import EPS_SINGLE
from mtot._search.errors import Scorer
from mtot._search.fold_building import build_folds
from mtot._search.space import Space

_UNLIKE = 5.0  # the ratio of two channels' spreads at which their units may well differ
_TRIAL_SAMPLES, _GAIN = 200, 0.99


def helpful_scaling(
    schema: Schema, samples: Samples, witnesses: Witnesses, space: Space, options: Options
) -> tuple[ScaleRule, ...] | None:
    """The rules for the inputs, if they lower the error of plain ridge on some of the witnesses."""
    rules = _unlike_modes(schema, witnesses, options)
    if not (any(rules) and witnesses.are_enough):
        return None
    positions = np.arange(len(witnesses.index))[:: math.ceil(len(witnesses.index) / _TRIAL_SAMPLES)]
    some = samples.replaced([witnesses.read(j, positions) for j in range(len(samples.arrays))])
    blocks = [b for b in blocks_of(witnesses.owners[positions]) if len(b) < len(positions)]
    held = np.array([np.bincount(block, minlength=len(positions)) for block in blocks], float)
    ridges = [space.plainest()._replace(alpha=alpha) for alpha in space.alpha]

    def least_error(options: Options) -> float:
        own_witnesses = Witnesses(some, np.ones(some.n), held)
        folds = build_folds(some, 1 - held, held, [ridges[0].inputs], options, own_witnesses)
        scorer = Scorer(folds, some.n, options, lambda: None)
        scorer.score(ridges)
        best = scorer.ranked(ridges)[0]
        return 0.0 if scorer.is_exact(best) else scorer.errors[best]

    if blocks and least_error(replace(options, scaled_inputs=rules)) < _GAIN * least_error(options):
        return rules
    return None


def _unlike_modes(schema: Schema, witnesses: Witnesses, options: Options) -> tuple[ScaleRule, ...]:
    """For each input, the short mode whose channels differ most in spread, if they clearly do."""
    rules: list[ScaleRule] = []
    for j, shape in enumerate(schema.shapes):
        longest = math.inf if is_table(shape) or j in schema.encodings else SHORTEST_SMOOTH_MODE
        modes = [mode for mode, size in enumerate(shape) if 1 < size < longest]
        best, best_ratio = None, _UNLIKE
        if modes and isinstance(options.bases[j], str):
            x = witnesses.read(j, slice(None, None, math.ceil(len(witnesses.index) / 64)))
            moments = Moments.of_observed(x, np.ones(len(x)))
            varies = (moments.squares > (EPS_SINGLE * moments.mean) ** 2).reshape(shape)
            for mode in modes if varies.any() else ():
                spreads = moments.spreads(shape, [mode], True, EPS_SINGLE)[varies]
                if (ratio := spreads.max() / spreads.min()) > best_ratio:
                    best, best_ratio = (mode,), ratio
        rules.append(best)
    return tuple(rules)
