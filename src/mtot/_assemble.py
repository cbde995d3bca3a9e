"""From one solution, or a weighted average of several, to one Tucker model."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._kernels import expand, matmul
from mtot._linalg import numerical_rank, orthonormalize, thin_svd
from mtot._model import Model
from mtot._settings import Candidate
from mtot._solver import Solution
from mtot._types import Array
from mtot._views import View


class Member(NamedTuple):
    share: float
    candidate: Candidate
    view: View
    solution: Solution


def assemble(members: Sequence[Member], output_mean: Array, single: bool) -> Model:
    output_bases = [_common_basis(members, k) for k in range(output_mean.ndim)]
    # Members with the same view share their left factor, so their cores simply add up.
    sums: dict[tuple[View, bool], tuple[Array | None, Array]] = {}
    for share, _, view, solution in members:
        changes = list(map(_change_of_basis, solution.bases, output_bases))
        core = expand(solution.core, changes).reshape(len(solution.core), -1)
        key = view, solution.left is None
        if len(members) > 1:
            core = share * core + (sums[key][1] if key in sums else 0)
        sums[key] = solution.left, core

    first = members[0].view
    to_frame = any(member.view is not first for member in members)
    input_bases = tuple(view.frame.bases if to_frame else view.bases for view in first.inputs)
    terms: list[tuple[Array, Array | None]] = [
        (view.pull_back(core, to_frame), None)
        if left is None
        else (view.pull_back(left, to_frame), core)
        for (view, _), (left, core) in sums.items()
    ]
    means = tuple(
        np.zeros(frame.shape) if frame.shift is None else frame.shift.reshape(frame.shape)
        for frame in (view.frame for view in first.inputs)
    )
    return Model(means, input_bases, *_smallest_form(terms), output_bases, output_mean, single)


def _common_basis(members: Sequence[Member], k: int) -> Array | None:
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
