"""Where each output rank's bases are a slice of the next one's, an average needs few solves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mtot._data.hyperparameters import Candidate, Options, uses_bcd
from mtot._linalg import inner
from mtot._solve.problem import Solution
from mtot._types import Array, Ranks, Shape


def family_of(candidate: Candidate) -> Candidate:
    """The key common to candidates that differ only in how far they truncate the same modes."""
    ranks = tuple(rank and 1 for rank in candidate.output_ranks)
    return Candidate(candidate.inputs, ranks, *candidate[2:])


def widest_of(family: Sequence[Candidate]) -> Candidate:
    by_mode = zip(*(candidate.output_ranks for candidate in family), strict=True)
    return family[0]._replace(output_ranks=tuple(ranks[0] and max(ranks) for ranks in by_mode))


def by_widest(
    weights: Mapping[Candidate, float], options: Options
) -> dict[Candidate, dict[Ranks, float]]:
    """The candidates to solve, each with the weights of the output ranks that it serves."""
    families: dict[Candidate, list[Candidate]] = {}
    for candidate in weights:
        is_nested = options.solver == "hosvd" and not uses_bcd(candidate, options)
        families.setdefault(family_of(candidate) if is_nested else candidate, []).append(candidate)
    return {widest_of(f): {c.output_ranks: weights[c] for c in f} for f in families.values()}


def taper(shape: Shape, weights: Mapping[Ranks, float]) -> Array:
    """For each entry of a core, the sum of the weights of the ranks that keep it."""
    total = np.zeros(shape)
    for ranks, weight in weights.items():
        total[tuple(map(slice, ranks))] += weight
    return total


def tapered(solution: Solution, weights: Mapping[Ranks, float]) -> Solution:
    """The weighted mean of a solution's truncations, and of their losses."""
    if len(weights) == 1:
        return solution
    kept = taper(solution.core.shape[1:], weights) / sum(weights.values())
    whitened = solution.last.core
    loss = solution.losses[-1] + inner(whitened, whitened * (1 - kept))
    return replace(solution, core=solution.core * kept, losses=[loss])
