"""The variance of a prediction's error, per entry of the response."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from mtot._assemble import Member
from mtot._kernels import matmul
from mtot._linalg import factor_scores, squared_norm
from mtot._model import Frozen
from mtot._roughness import effective_size
from mtot._solver import Problem
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class Uncertainty(Frozen):
    """The error variance at an input is ``variance * (1 + ||scores @ leverage||²)``.

    `variance` is NaN where the data leaves no degrees of freedom to estimate it.
    """

    variance: Array
    leverage: Array | None
    dof: float

    def half_width(self, scores: Array | None, level: float) -> Array:
        from scipy.special import stdtrit  # slow to import, and only needed here

        width: Array = stdtrit(self.dof, (1 + level) / 2) * np.sqrt(self.variance)
        if self.leverage is None or scores is None:
            return width
        growth = np.sqrt(1 + np.sum(matmul(scores, self.leverage) ** 2, axis=1))
        return np.asarray(np.multiply.outer(growth, width))


def from_leverage(
    member: Member,
    problem: Problem,
    squares: Array,
    n: float,
    observed: Array | float,
    centred: bool,
) -> Uncertainty:
    """Correct the mean squared training residuals for the degrees of freedom that were fitted.

    Noise is taken to be spread evenly over the output directions, so cutting or smoothing the
    output keeps only a share of it. `observed` is the share of the n samples seen at each entry.
    """
    _, candidate, view, solution = member
    s, w = problem.s, problem.w
    if solution.left is None:  # only the scores that a sparse fit uses cost anything
        active = solution.core.reshape(len(w), -1).any(axis=1)
        _, s, w = factor_scores((w * s).T * active, view.noise)
    hat = s**2 / (s**2 + candidate.alpha) * w.any(axis=0)

    kept, basis_dof = [], 0.0
    for size, basis, strength in zip(
        squares.shape, solution.bases, candidate.smoothing, strict=True
    ):
        free = effective_size(size, strength)
        kept.append(free if basis is None else squared_norm(basis))
        basis_dof += 0 if basis is None else basis.shape[1] * max(free - kept[-1], 0)
    share = math.prod(kept) / squares.size
    fixed = centred + basis_dof / squares.size
    dof = n - fixed - share * float(np.sum(hat * (2 - hat)))

    left = dof - n * (1 - observed)
    variance = squares * ((n + fixed) / np.where(left >= 1, left, np.nan))
    leverage = view.pull_back(w * (hat / s * math.sqrt(share / (n + fixed))), to_frame=False)
    return Uncertainty(np.asarray(variance), leverage, max(dof, 1.0))
