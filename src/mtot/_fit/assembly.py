"""From one solution, or a weighted average of several, to one Tucker model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._compress.chosen_scores import JoinedScores
from mtot._data.hyperparameters import Candidate
from mtot._kernels import expand, matmul
from mtot._linalg import numerical_rank, orthonormalize, thin_svd
from mtot._model.tucker_model import TuckerModel
from mtot._solve.problem import CompressedProblem, Solution
from mtot._types import Array


class SolvedCandidate(NamedTuple):
    """A member of the average."""

    share: float
    candidate: Candidate
    joined: JoinedScores
    problem: CompressedProblem
    solution: Solution


def assemble(members: Sequence[SolvedCandidate], output_mean: Array, single: bool) -> TuckerModel:
    output_bases = [_common_basis(members, k) for k in range(output_mean.ndim)]
    # Candidates with the same scores share their left factor, so their cores simply add up.
    sums: dict[tuple[JoinedScores, bool], tuple[Array | None, Array]] = {}
    for share, _, joined, _, solution in members:
        changes = list(map(_change_of_basis, solution.bases, output_bases))
        core = expand(solution.core, changes).reshape(len(solution.core), -1)
        key = joined, solution.left is None
        if len(members) > 1:
            core = share * core + (sums[key][1] if key in sums else 0)
        sums[key] = solution.left, core

    first = members[0].joined
    to_projector = any(member.joined is not first for member in members)
    input_bases = tuple(
        part.projector.bases if to_projector else part.bases for part in first.inputs
    )
    terms: list[tuple[Array, Array | None]] = [
        (joined.pull_back(core, to_projector), None)
        if left is None
        else (joined.pull_back(left, to_projector), core)
        for (joined, _), (left, core) in sums.items()
    ]
    means = tuple(
        np.zeros(projector.shape)
        if projector.shift is None
        else projector.shift.reshape(projector.shape)
        for projector in (part.projector for part in first.inputs)
    )
    return TuckerModel(
        means, input_bases, *_smallest_form(terms), output_bases, output_mean, single
    )


def _common_basis(members: Sequence[SolvedCandidate], k: int) -> Array | None:
    """An orthonormal basis of mode k that holds every member's; None if one is uncut."""
    bases = [basis for member in members if (basis := member.solution.bases[k]) is not None]
    if len(bases) < len(members):
        return None
    if len(bases) == 1:
        return orthonormalize(bases[0]) if members[0].candidate.smoothing[k] else bases[0]
    stacked = np.hstack([basis / np.linalg.norm(basis, axis=0) for basis in bases])
    q, s, _ = thin_svd(stacked)
    return q[:, : numerical_rank(s, max(stacked.shape))]


def _change_of_basis(own: Array | None, common: Array | None) -> Array | None:
    if own is None or own is common:
        return None
    return own if common is None else matmul(common.T, own)


def _smallest_form(terms: list[tuple[Array, Array | None]]) -> tuple[Array, Array | None]:
    """A sum of products as two factors, or as one matrix where that is no larger."""
    rights = [right for _, right in terms if right is not None]
    if len(rights) == len(terms):
        shape = len(terms[0][0]), rights[0].shape[1]
        if sum(map(len, rights)) * sum(shape) < math.prod(shape):
            if len(terms) == 1:
                return terms[0]
            return np.hstack([left for left, _ in terms]), np.vstack(rights)
    products = (left if right is None else matmul(left, right) for left, right in terms)
    return sum(products, next(products)), None
