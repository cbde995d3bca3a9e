"""Convex quadratic programs, under linear constraints and within ellipsoids."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._kernels import Cholesky, column_products, gram, max_abs, sum_all
from mtot._types import Array

_DAMPING = 1e-11  # of the trace. It picks the smallest step, and repeated steps undo its bias.
_SLACK = 1e-11
_ROUNDS, _SETTLED = 40, 1e-4


class InfeasibleError(ValueError):
    """No point meets the linear constraints."""


class Ellipsoid(NamedTuple):
    """The steps for which ``||matrix @ step + centre||² <= limit``."""

    matrix: Array
    centre: Array
    limit: float

    def moved(self, step: Array) -> Ellipsoid:
        return self._replace(centre=self.matrix @ step + self.centre)

    def reach(self, step: Array) -> float:
        """The largest share of the step, at most all, that stays inside."""
        along = self.matrix @ step
        a, b = float(along @ along), float(along @ self.centre)
        room = max(self.limit - float(self.centre @ self.centre), 0.0)
        return 1.0 if a + 2 * b <= room else (math.sqrt(b * b + a * room) - b) / a


def least_step(hessian: Array, gradient: Array, rows: Array, floors: Array) -> tuple[Array, Array]:
    """Minimise ``s'Hs / 2 + g's`` where ``rows @ s >= floors``; and give the rows' multipliers.

    In whitened coordinates that is the nearest point of a polyhedron, whose dual is non-negative
    least squares (Lawson and Hanson, 1974).
    """
    from scipy.optimize import nnls  # slow to import, and only needed here

    root = Cholesky(hessian, _DAMPING * sum_all(hessian.diagonal()) or 1.0)
    step, multipliers = -root.solve(gradient[:, None])[:, 0], np.zeros(len(rows))
    needs = floors - rows @ step
    if np.count_nonzero(needs > _SLACK):
        normals = root.whiten(rows.T)
        squares = column_products(normals, normals) + 1e-300
        unit = float((needs / np.sqrt(squares)).max())
        if not unit < 1e100:
            raise InfeasibleError
        lengths = np.hypot(np.sqrt(squares), needs / unit)
        system, goal = (
            np.concatenate([normals, needs[None] / unit]) / lengths,
            np.zeros(len(step) + 1),
        )
        goal[-1] = 1
        duals = nnls(system, goal, maxiter=50 * len(needs))[0]
        if (left := 1 - system[-1] @ duals) < 1e-13:
            raise InfeasibleError
        multipliers = duals / lengths * (unit / left)
        step += root.restore(normals @ multipliers[:, None])[:, 0]
    # Whitening a singular Hessian costs digits, which the constraints must get back.
    held = multipliers > 0
    for _ in range(_ROUNDS):
        shortfalls = floors - rows @ step
        held |= shortfalls > _SLACK
        if max_abs(shortfalls[held]) <= _SLACK:
            break
        step = step + np.linalg.lstsq(rows[held], shortfalls[held], rcond=1e-12)[0]
    return step, multipliers


def least_step_within(
    hessian: Array, gradient: Array, rows: Array, floors: Array, ellipsoids: Sequence[Ellipsoid]
) -> Array:
    """As `least_step`, within ellipsoids that hold the origin.

    One that is left joins the rows as its tangent, and the Hessian as its curvature.
    """
    step = least_step(hessian, gradient, rows, floors)[0]
    pulls, active = np.zeros(len(ellipsoids)), np.zeros(len(ellipsoids), bool)
    for _ in range(_ROUNDS):
        points = [own.matrix @ step + own.centre for own in ellipsoids]
        ratios = np.array([p @ p / own.limit for p, own in zip(points, ellipsoids, strict=True)])
        active |= ratios > 1
        if not np.count_nonzero(active):
            return step
        curved, sloped, tangents, heights = hessian.copy(), gradient.copy(), [], []
        for k in np.flatnonzero(active).tolist():
            matrix, centre, limit = ellipsoids[k]
            radius = math.sqrt(points[k] @ points[k]) or 1.0
            normal = points[k] @ matrix / radius
            tangents.append(-normal / math.sqrt(limit))
            heights.append(points[k] @ centre / radius / math.sqrt(limit) - 1)
            across = matrix - np.outer(points[k] / radius, normal)
            bend = pulls[k] / math.sqrt(limit) / radius * gram(across, 1)
            curved += bend
            sloped -= bend @ step
        previous = step
        step, multipliers = least_step(
            curved, sloped, np.vstack([rows, *tangents]), np.r_[floors, heights]
        )
        pulls[active] = multipliers[len(rows) :]
        has_settled = np.abs(step - previous).max() <= _SETTLED * np.abs(step).max()
        if has_settled and ratios.max() < 1 + _SETTLED:
            break
    return step * min(own.reach(step) for own in ellipsoids)
