"""The final fit with a category of many levels, which need not factor them either.

Truncation and smoothing only mix the columns of ridge's coefficients. So on a basis that spans
those of all the averaged candidates, the ordinary fit finds the very same model.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from mtot._compress.moments import Subset
from mtot._data.hyperparameters import Candidate, Options
from mtot._data.schema import Schema
from mtot._linalg import orthonormalize
from mtot._search.fold_building import SplitSamples, build_folds, many_levels
from mtot._search.space import Space
from mtot._search.systems import Systems


def with_level_basis(
    schema: Schema,
    data: SplitSamples,
    whole: Subset,
    candidates: Iterable[Candidate],
    space: Space,
    options: Options,
) -> Options:
    """Options with such a basis for that category's input; or else the very same object."""
    ridges = list(dict.fromkeys(candidate.as_ridge() for candidate in candidates))
    levels = many_levels(schema, data.samples, space, options)
    if levels is None or data.samples.response_gaps is not None:
        return options
    if 2 * len(ridges) * len(whole.moments[-1].mean) > len(levels.columns):
        return options
    everything = data._replace(sides=[(whole, data.sides[0][1])], refill=None)
    [fold] = build_folds(everything, space, options, levels)
    systems, solutions = Systems(fold), []
    for ridge in ridges:
        system = systems.system(ridge.inputs)
        if not (ridge.alpha and system.hides_rounding(ridge.alpha)):
            return options
        solution = system.root(ridge.alpha).solve(system.target(fold.train.flat))
        solutions.append(solution[system.owners == levels.input])
    basis = orthonormalize(np.hstack(solutions))[np.argsort(np.r_[levels.columns, levels.others])]
    bases = list(options.bases)
    bases[levels.input] = (basis,)
    return replace(options, bases=tuple(bases))
