"""What goes into the solver, and what comes out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtot._caching import cached
from mtot._data.hyperparameters import Candidate
from mtot._kernels import expand, explained_by, matmul
from mtot._linalg import EPS, EPS_SINGLE, numerical_rank, slices_of, svd_by_gram, thin_svd
from mtot._types import Array, Bases


@dataclass(frozen=True, eq=False)
class Mask:
    """The positions of the response that no sample has observed."""

    where: Array
    nearest: Array  # for every position, the flat index of the closest observed one
    is_whole_slices: bool

    @classmethod
    def of(cls, mask: Array | None) -> Mask | None:
        if mask is None:
            return None
        from scipy.ndimage import distance_transform_edt  # slow to import, and only needed here

        closest = distance_transform_edt(mask, return_distances=False, return_indices=True)
        nearest = np.ravel_multi_index(tuple(closest), mask.shape).reshape(-1)
        in_use = math.prod(len(np.unique(index)) for index in np.nonzero(~mask))
        return cls(mask, nearest, in_use == np.count_nonzero(~mask))

    def affects(self, candidate: Candidate) -> bool:
        """Whether zeros at these positions would change the candidate's fit at the others."""
        mixes_positions = any(candidate.output_ranks) and not self.is_whole_slices
        return mixes_positions or any(candidate.smoothing)

    def extend(self, rows: Array) -> Array:
        """The rows, in which each masked position copies its nearest observed one."""
        return rows.reshape(len(rows), -1).take(self.nearest, axis=1).reshape(rows.shape)


class InputSVD(NamedTuple):
    """One input's columns of the compressed scores, as ``q * s @ w.T``."""

    q: Array | None  # None is the identity
    s: Array
    w: Array
    rows: slice  # of the stacked cores


@dataclass(frozen=True)
class CompressedProblem:
    """The regression of g on scores ``s * w.T``, whose columns belong to inputs of `sizes`.

    For the joint sweep without a ridge, w need only take the scores to orthogonal ones of size s.
    """

    s: Array
    w: Array | None  # None is the identity, which only the joint sweep takes
    g: Array  # (rank, *response shape)
    sizes: Sequence[int]
    total: float  # the response's mean square, which is the loss of the null model
    mask: Mask | None = None  # positions of the response that do not count; g is zero there

    @property
    def resolution(self) -> float:
        """How finely a loss is known when it is a difference from the total."""
        return (EPS_SINGLE if self.g.dtype == np.float32 else 16 * EPS) * self.total

    @cached
    def svds(self) -> list[InputSVD]:
        """For each input whose scores hold more than rounding error."""
        assert self.w is not None
        if len(self.sizes) == 1 and self.w.any():
            return [InputSVD(None, self.s, self.w, slice(None))]
        svds = []
        for rows in slices_of(self.sizes):
            scores = (self.w[rows] * self.s).T
            q, s, w = svd_by_gram(scores) or thin_svd(scores)
            # Inputs are at unit variance, so one of a far smaller size is all rounding error.
            if rank := numerical_rank(s, max(scores.shape), scale=max(s[0], 1e-3)):
                svds.append(InputSVD(q[:, :rank], s[:rank], w[:, :rank], rows))
        return svds

    @cached
    def rotated_svds(self) -> list[InputSVD]:
        """The same, for cores in the coordinates W'C, in which all the inputs share the rows."""
        assert self.w is not None
        svds = []
        for q, s, w, rows in self.svds:
            rotation = np.eye(len(s)) if q is None else matmul(self.w[rows].T, w)
            svds.append(InputSVD(q, s, rotation, slice(None)))
        return svds


class Sweep(NamedTuple):
    """The state after a sweep, in whitened output coordinates. It can start another solve."""

    bases: Bases
    core: Array


@dataclass(frozen=True)
class Solution:
    """The coefficient ``left @ core``, expanded by `bases`; a `left` of None is the identity."""

    left: Array | None
    core: Array
    bases: Bases
    last: Sweep
    losses: list[float]
    converged: bool


def fitted_rows(problem: CompressedProblem, solution: Solution) -> Array:
    """The solution's prediction of g, as a new array."""
    return expand(_fitted_core(problem, solution), solution.bases)


def explained_squares(problem: CompressedProblem, solution: Solution) -> Array:
    """The reduction in mean square that the solution gives at each entry; (n_entries,)."""
    return explained_by(_fitted_core(problem, solution), solution.bases, problem.g)


def _fitted_core(problem: CompressedProblem, solution: Solution) -> Array:
    core = solution.core.reshape(len(solution.core), -1)
    core = matmul(problem.w.T, core) if solution.left is None and problem.w is not None else core
    core = (core * problem.s[:, None]).astype(problem.g.dtype)
    return core.reshape(-1, *solution.core.shape[1:])
