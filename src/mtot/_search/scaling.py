"""Which inputs the search should try with their channels on one footing."""

from __future__ import annotations

import math

import numpy as np

from mtot._compress.components import is_table
from mtot._compress.moments import Moments
from mtot._data.hyperparameters import SHORTEST_SMOOTH_MODE, Options, ScaleRule
from mtot._data.schema import Schema
from mtot._fit.checks import Checks
from mtot._linalg import EPS_SINGLE

_UNLIKE = 5.0  # the ratio of two channels' spreads at which their units may well differ


def scaling_to_try(schema: Schema, checks: Checks, options: Options) -> tuple[ScaleRule, ...]:
    """For each input, the short mode whose channels differ most in spread, if they clearly do."""
    rules: list[ScaleRule] = []
    for j, shape in enumerate(schema.shapes):
        longest = math.inf if is_table(shape) or j in schema.encodings else SHORTEST_SMOOTH_MODE
        modes = [mode for mode, size in enumerate(shape) if 1 < size < longest]
        best, best_ratio = None, _UNLIKE
        if modes and isinstance(options.bases[j], str):
            x = checks.read(j, slice(None, None, math.ceil(len(checks.index) / 64)))
            moments = Moments.of_observed(x, np.ones(len(x)))
            varies = (moments.squares > (EPS_SINGLE * moments.mean) ** 2).reshape(shape)
            for mode in modes if varies.any() else ():
                spreads = moments.spreads(shape, [mode], True, EPS_SINGLE)[varies]
                if (ratio := spreads.max() / spreads.min()) > best_ratio:
                    best, best_ratio = (mode,), ratio
        rules.append(best)
    return tuple(rules)
