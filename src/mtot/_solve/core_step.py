"""One input's core with all else fixed: Proposition 2, and its penalised forms.

The problem is to minimise, over C,

    (||target - A C||² + alpha ||C||²) / 2 + l1 * sum(|C|) + group * ||C||.
"""

from __future__ import annotations

import math

import numpy as np

from mtot._kernels import eigh, gram, matmul
from mtot._linalg import inner, numerical_rank, squared_norm, thin_svd
from mtot._types import Array

_FISTA_STEPS = 500


class CoreStep:
    def __init__(self, scores: Array, alpha: float, l1: float, group: float, tol: float) -> None:
        self.scores, self.alpha, self.l1, self.group, self.tol = scores, alpha, l1, group, tol
        q, s, w = thin_svd(scores)
        # Inputs are at unit variance, so this drops an input that is all rounding error too.
        rank = numerical_rank(np.append(max(s[0], 1e-3), s), max(scores.shape)) - 1
        self.q, self.s, self.w = q[:, :rank], s[:rank, None], w[:, :rank]
        if l1 and rank:
            self.step = 1 / (self._curvature() + alpha)

    def solve(self, target: Array, start: Array) -> Array:
        if not len(self.s):
            return np.zeros_like(start)
        if self.l1:
            return self._fista(target, start)
        pull = self.s * matmul(self.q.T, target)
        curvature = self.s**2 + self.alpha
        if self.group:
            norm = _group_norm(np.sum(pull**2, axis=1), curvature[:, 0], self.group)
            if not norm:
                return np.zeros_like(start)
            curvature = curvature + self.group / norm
        return matmul(self.w, pull / curvature)

    def penalty(self, core: Array) -> float:
        """Twice the penalty, to go with the plain squared error."""
        if not (self.alpha or self.l1 or self.group):
            return 0.0
        squares = squared_norm(core)
        sparse = self.l1 * float(np.abs(core).sum()) + self.group * math.sqrt(squares)
        return self.alpha * squares + 2 * sparse

    def _curvature(self) -> Array:
        """A diagonal bound on A'A. One per row suits graded scores, but not the group's prox."""
        if self.group:
            return self.s[:1] ** 2
        norms = np.maximum(np.linalg.norm(self.scores, axis=0), 1e-8 * self.s[0])
        correlation = gram(self.scores / norms, int(len(self.scores) > len(norms)))
        return np.asarray(eigh(correlation, 1)[0] * norms[:, None] ** 2)

    def _prox(self, point: Array) -> Array:
        core: Array = np.sign(point) * np.maximum(np.abs(point) - self.step * self.l1, 0)
        if self.group:
            core *= max(0, 1 - self.step.item() * self.group / (math.sqrt(squared_norm(core)) or 1))
        return core

    def _fista(self, target: Array, start: Array) -> Array:
        def objective(core: Array) -> float:
            return squared_norm(target - matmul(self.scores, core)) + self.penalty(core)

        def descend(point: Array) -> Array:
            gradient = matmul(self.scores.T, matmul(self.scores, point) - target)
            return self._prox(point - self.step * (gradient + self.alpha * point))

        core, point, momentum = start, start, 1.0
        for _ in range(_FISTA_STEPS):
            previous, core = core, descend(point)
            change = core - previous
            if squared_norm(core - point) <= self.tol * 1e-4 * squared_norm(core):
                break
            if inner(point - core, change) > 0:  # the momentum points uphill: restart
                momentum = 1.0
            following = (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            point, momentum = core + (momentum - 1) / following * change, following
        # FISTA is not monotone, but a single proximal step is.
        return core if objective(core) <= objective(start) else descend(start)


def _group_norm(pulls: Array, curvature: Array, group: float) -> float:
    """The norm t of the group-lasso core, which solves sum(pulls / (curvature t + group)²) = 1."""
    norm = 0.0
    if pulls.sum() <= group**2:
        return norm
    # Newton's method on the reciprocal root, which is concave, rises to the solution.
    for _ in range(100):
        denominator = curvature * norm + group
        terms = pulls / denominator**2
        total = float(terms.sum())
        step = (total**1.5 - total) / float(np.sum(terms * curvature / denominator))
        norm += step
        if step <= 1e-14 * norm:
            break
    return norm
