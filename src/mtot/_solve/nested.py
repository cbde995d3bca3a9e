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
    """What the candidates share that differ only in how far they truncate the same modes."""
    ranks = tuple(rank and 1 for rank in candidate.output_ranks)
    return Candidate(candidate.inputs, ranks, *candidate[2:])


def widest_of(family: Sequence[Candidate]) -> Candidate:
    by_mode = zip(*(candidate.output_ranks for candidate in family), strict=True)
    return family[0]._replace(output_ranks=tuple(ranks[0] and max(ranks) for ranks in by_mode))


def by_widest(
    shares: Mapping[Candidate, float], options: Options
) -> dict[Candidate, dict[Ranks, float]]:
    """The candidates to solve, each with the shares of the output ranks that it serves."""
    families: dict[Candidate, list[Candidate]] = {}
    for candidate in shares:
        is_nested = options.solver == "hosvd" and not uses_bcd(candidate, options)
        families.setdefault(family_of(candidate) if is_nested else candidate, []).append(candidate)
    return {widest_of(own): {c.output_ranks: shares[c] for c in own} for own in families.values()}


def taper(shape: Shape, shares: Mapping[Ranks, float]) -> Array:
    """For each entry of a core, the sum of the shares of the ranks that keep it."""
    total = np.zeros(shape)
    for ranks, share in shares.items():
        total[tuple(map(slice, ranks))] += share
    return total


def tapered(solution: Solution, shares: Mapping[Ranks, float]) -> Solution:
    """The mean of a solution's truncations, and of their losses."""
    if len(shares) == 1:
        return solution
    kept, whitened = (
        taper(solution.core.shape[1:], shares) / sum(shares.values()),
        solution.last.core,
    )
    loss = solution.losses[-1] + inner(whitened, whitened * (1 - kept))
    return replace(solution, core=solution.core * kept, losses=[loss])
