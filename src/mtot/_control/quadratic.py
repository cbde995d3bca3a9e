"""Convex quadratic programs, under linear constraints and within ellipsoids."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._kernels import Cholesky, column_products, gram, max_abs, sum_all
from mtot._types import Array

_DAMPING = 1e-11  # of the trace. It picks the smallest step, and repeated steps undo its bias.
_SLACK = 1e-11  # the feasibility tolerance
_ROUNDS, _TOLERANCE = 40, 1e-4  # most iterations, and the relative change that ends them


class InfeasibleError(ValueError):
    """No point meets the linear constraints."""


class Ellipsoid(NamedTuple):
    """The steps for which ``||matrix @ step + centre||² <= limit``."""

    matrix: Array
    centre: Array
    limit: float

    def moved(self, step: Array) -> Ellipsoid:
        return self._replace(centre=self.matrix @ step + self.centre)

    def step_fraction(self, step: Array) -> float:
        """The largest t <= 1 for which ``t * step`` stays inside, by the quadratic formula."""
        along = self.matrix @ step
        a, b = float(along @ along), float(along @ self.centre)
        slack = max(self.limit - float(self.centre @ self.centre), 0.0)
        return 1.0 if a + 2 * b <= slack else (math.sqrt(b * b + a * slack) - b) / a


def least_step(
    hessian: Array, gradient: Array, rows: Array, floors: Array, reach: float = np.inf
) -> tuple[Array, Array]:
    """Minimise ``s'Hs / 2 + g's`` where ``rows @ s >= floors``; return s and the multipliers.

    In whitened coordinates that is the nearest point of a polyhedron, whose dual is non-negative
    least squares (Lawson and Hanson, 1974). `rows` has shape (n_constraints, len(s)).

    A Newton step beyond `reach` would leave the constraints no digits, so it is damped to that
    length, as by Levenberg and Marquardt.
    """
    cholesky = Cholesky(hessian, _DAMPING * sum_all(hessian.diagonal()) or 1.0)
    step, multipliers = -cholesky.solve(gradient[:, None])[:, 0], np.zeros(len(rows))
    if max_abs(step) > reach:
        cholesky = Cholesky(hessian, max_abs(gradient) / reach)
        step = -cholesky.solve(gradient[:, None])[:, 0]
    violations = floors - rows @ step
    if np.count_nonzero(violations > _SLACK):
        normals = cholesky.whiten(rows.T)
        squares = column_products(normals, normals) + 1e-300
        unit = float((violations / np.sqrt(squares)).max())
        if not unit < 1e100:
            raise InfeasibleError
        lengths = np.hypot(np.sqrt(squares), violations / unit)
        system, goal = (
            np.concatenate([normals, violations[None] / unit]) / lengths,
            np.zeros(len(step) + 1),
        )
        goal[-1] = 1
        duals = _non_negative_least_squares(system, goal)
        if (residual := 1 - system[-1] @ duals) < 1e-13:
            raise InfeasibleError
        multipliers = duals / lengths * (unit / residual)
        step += cholesky.restore(normals @ multipliers[:, None])[:, 0]
    # Whitening a singular Hessian costs digits, so refine the step on the active constraints.
    active = multipliers > 0
    for _ in range(_ROUNDS):
        remaining = floors - rows @ step
        active |= remaining > _SLACK
        if max_abs(remaining[active]) <= _SLACK:
            break
        step = step + np.linalg.lstsq(rows[active], remaining[active], rcond=1e-12)[0]
    return step, multipliers


def least_step_within(
    hessian: Array,
    gradient: Array,
    rows: Array,
    floors: Array,
    ellipsoids: Sequence[Ellipsoid],
    reach: float,
) -> Array:
    """As `least_step`, within ellipsoids, whose limits it may exceed by 1e-4 of them.

    By sequential quadratic programming: a violated ellipsoid adds its tangent plane to the rows,
    and its curvature times its Lagrange multiplier to the Hessian.
    """
    step = least_step(hessian, gradient, rows, floors, reach)[0]
    duals, active = np.zeros(len(ellipsoids)), np.zeros(len(ellipsoids), bool)
    for _ in range(_ROUNDS):
        points = [e.matrix @ step + e.centre for e in ellipsoids]
        ratios = np.array([p @ p / e.limit for p, e in zip(points, ellipsoids, strict=True)])
        active |= ratios > 1
        if not np.count_nonzero(active):
            return step
        qp_hessian, qp_gradient, tangents, tangent_floors = hessian.copy(), gradient.copy(), [], []
        for k in np.flatnonzero(active).tolist():
            matrix, centre, limit = ellipsoids[k]
            radius = math.sqrt(points[k] @ points[k]) or 1.0
            normal = points[k] @ matrix / radius
            tangents.append(-normal / math.sqrt(limit))
            tangent_floors.append(points[k] @ centre / radius / math.sqrt(limit) - 1)
            across = matrix - np.outer(points[k] / radius, normal)
            curvature = duals[k] / math.sqrt(limit) / radius * gram(across, 1)
            qp_hessian += curvature
            qp_gradient -= curvature @ step
        previous = step
        step, multipliers = least_step(
            qp_hessian,
            qp_gradient,
            np.vstack([rows, *tangents]),
            np.r_[floors, tangent_floors],
            reach,
        )
        duals[active] = multipliers[len(rows) :]
        has_settled = np.abs(step - previous).max() <= _TOLERANCE * np.abs(step).max()
        if has_settled and ratios.max() < 1 + _TOLERANCE:
            break
    return step


def _non_negative_least_squares(system: Array, goal: Array) -> Array:
    from scipy.optimize import lsq_linear, nnls  # slow to import, and only needed here

    try:
        return np.asarray(nnls(system, goal, maxiter=50 * system.shape[1])[0])
    except (RuntimeError, np.linalg.LinAlgError):  # that of SciPy 1.12 to 1.14 may give up
        return np.asarray(lsq_linear(system, goal, (0, np.inf), "bvls", tol=1e-14).x)
