"""From one solution, or a weighted average of several, to one linear term."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._compress.design import Design, InputScores
from mtot._data.hyperparameters import Candidate
from mtot._kernels import eigh, expand, gram, matmul
from mtot._kernels.threads import parallel_map
from mtot._linalg import (
    BASIS_RESOLUTION,
    Factor,
    leading_vectors,
    numerical_rank,
    orthonormalize,
    thin_svd,
)
from mtot._model.linear import LinearTerm
from mtot._solve.problem import CompressedProblem, Solution
from mtot._types import Array, Bases


class Member(NamedTuple):
    """A candidate that has been solved, and its weight in the average."""

    weight: float
    candidate: Candidate
    design: Design[InputScores]
    factor: Factor
    problem: CompressedProblem
    solution: Solution

    @property
    def rows(self) -> Array:
        """Times the solution's core, these give the fitted values."""
        return self.design.scores if self.solution.left is None else self.factor.q * self.problem.s


LARGE_MODEL = 1 << 17  # values; a smaller average is kept whole


def assemble(
    members: Sequence[Member], output_mean: Array, single: bool, tolerance: float = 0.0
) -> LinearTerm:
    """A large model drops output directions whose fitted values add up to `tolerance`."""
    smoothed = any(members[0].candidate.smoothing)
    output_bases = common_bases([member.solution.bases for member in members], smoothed)
    # Candidates with the same scores share their left factor, so their cores simply add up.
    sums: dict[tuple[Design[InputScores], bool], tuple[Member, Array]] = {}
    for member in members:
        core = core_on(member.solution.core, member.solution.bases, output_bases)
        key = member.design, member.solution.left is None
        if len(members) > 1:
            core = member.weight * core + (sums[key][1] if key in sums else 0)
        sums[key] = member, core

    first = members[0].design
    to_projector = any(member.design is not first for member in members)
    input_bases = tuple(
        part.projector.bases if to_projector else part.bases for part in first.inputs
    )
    means = tuple(part.projector.mean for part in first.inputs)
    n_scores = sum([part.projector.size if to_projector else part.size for part in first.inputs])
    loadings = None
    if tolerance and n_scores * core.shape[1] > LARGE_MODEL:
        fitted = (matmul(member.rows, core) for member, core in sums.values())
        loadings = leading_loadings(sum(fitted, next(fitted)), tolerance, n_scores)

    def term(member: Member, core: Array) -> tuple[Array, Array | None]:
        left = member.solution.left
        if loadings is not None:
            core = matmul(core, loadings.T)
        if left is not None and (loadings is not None or len(core) >= core.shape[1]):
            core, left = matmul(left, core), None
        if left is None:
            return member.design.pull_back(core, to_projector), None
        return member.design.pull_back(left, to_projector), core

    mixing, right = _smallest_form(parallel_map(lambda pair: term(*pair), list(sums.values())))
    loadings = right if loadings is None else loadings
    scales = tuple(part.projector.stds for part in first.inputs)
    return LinearTerm(
        means, input_bases, mixing, loadings, output_bases, output_mean, single, scales
    )


def common_bases(all_bases: Sequence[Bases], smoothed: bool) -> list[Array | None]:
    """Orthonormal bases that span every solution's; None for a mode that one leaves whole."""
    by_mode = zip(*all_bases, strict=True)
    return [_common_basis(bases, smoothed) for bases in by_mode]


def core_on(core: Array, core_bases: Bases, bases: Bases) -> Array:
    """The core in `bases`, whose span contains `core_bases`; of shape (len(core), prod(ranks))."""
    changes = list(map(_change_of_basis, core_bases, bases))
    return expand(core, changes).reshape(len(core), -1)


def leading_loadings(fitted: Array, tolerance: float, n_rows: int) -> Array | None:
    """Orthonormal rows that span the fitted values but for a sum of squares of `tolerance`.

    None if so many are needed that, for a matrix of `n_rows`, two factors would gain little.
    """
    n, size = fitted.shape
    values, vectors = eigh(gram(fitted, int(n > size)), min(n, size))
    tails = np.cumsum(np.maximum(values, 0)[::-1])[::-1]
    rank = max(1, int(np.count_nonzero(tails > tolerance)))
    if rank * (n_rows + size) > 0.9 * n_rows * size:
        return None
    if values[rank - 1] <= BASIS_RESOLUTION * values[0]:  # below the Gram matrix's resolution
        return leading_vectors(fitted, 1, rank)[1].T
    return (
        vectors[:, :rank] if n > size else orthonormalize(matmul(fitted.T, vectors[:, :rank]))
    ).T


def _common_basis(member_bases: Bases, smoothed: bool) -> Array | None:
    bases = [basis for basis in member_bases if basis is not None]
    if len(bases) < len(member_bases):
        return None
    if len(bases) == 1:
        return orthonormalize(bases[0]) if smoothed else bases[0]
    stacked = np.hstack([basis / np.linalg.norm(basis, axis=0) for basis in bases])
    q, s, _ = thin_svd(stacked)
    return q[:, : numerical_rank(s, max(stacked.shape))]


def _change_of_basis(basis: Array | None, common: Array | None) -> Array | None:
    if basis is None or basis is common:
        return None
    return basis if common is None else matmul(common.T, basis)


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
