"""One sample's objective, and its minimisation by Gauss-Newton steps.

The objective is ``Σ weights * misses² + move' penalty move``: the predicted deviation from the
goals, plus the variance of the predicted change. Each step solves a quadratic program, so for a
linear model and a target the first one is the answer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtot._caching import cached
from mtot._control.goals import Goals
from mtot._control.quadratic import Ellipsoid, InfeasibleError, least_step_within
from mtot._kernels import column_products, matmul, max_abs
from mtot._types import Array

_STEPS, _HALVINGS = 100, 30  # Gauss-Newton steps, and halvings in each line search
_LIMIT_STEPS = 20  # of sequential quadratic programming, under the limits
_TOLERANCE, _NONLINEAR_TOLERANCE = 1e-13, 1e-7  # of the gain that the first step promises
_LEAST_WEIGHT = 1e-7  # of the heaviest entry's; the normal equations would lose a lighter one
_REACH = 1e5  # of one step, in standard deviations, or in moves so far
_MET = 1e-8  # a limit may be missed by this fraction of its entry's size and slope
_MARGIN = 1 - 1e-3  # of the ellipsoids' limits, so that a step need not be cut back to them
_OVERSHOOT, _SIGNS = 1.01, np.array([[1.0], [-1.0]])


class Point(NamedTuple):
    move: Array  # (n_directions,)
    inputs: list[Array]
    predicted: Array  # (n_entries,)


class Slopes:
    """The Jacobian along the directions, as factors (n_directions, r) and (r, n_entries)."""

    def __init__(self, left: Array, rows: Array) -> None:
        self.left, self.rows = left, rows

    @cached
    def squares(self) -> Array:
        """Each entry's squared gradient norm, (n_entries,)."""
        return column_products(matmul(self.left.T @ self.left, self.rows), self.rows).clip(0)

    @cached
    def unit_gradients(self) -> Array:
        """(n_entries, n_directions); zero for an entry that does not move."""
        return np.asarray(
            matmul(self.rows.T, self.left.T) / (np.sqrt(self.squares)[:, None] + 1e-300)
        )


class Descent(NamedTuple):
    goals: Goals  # of one sample
    penalty: Array  # (n_directions, n_directions)
    ellipsoids: list[Ellipsoid]
    is_linear: bool
    point_at: Callable[[Array], Point]
    jacobian_at: Callable[[Point], Slopes]
    constraints_at: Callable[[Array], tuple[Array, Array]]  # ``rows @ step >= floors``
    is_trusted: Callable[[Point], bool]

    def solve(self, start: Point) -> tuple[Array, tuple[float, float]]:
        """The best move, and by how much it misses `at_least` and `at_most`."""
        goals = self.goals
        if goals.at_least is None:
            return self.minimum(start) if len(start.move) else start.move, (0.0, 0.0)
        if not len(start.move):
            return start.move, self.missed_limits(start)
        # Steps under the limits have no line search, which a nonlinear model needs for a target.
        is_direct = self.is_linear or (self.ellipsoids and not (goals.low == goals.high).any())
        if is_direct and (point := self.within_limits(start)):
            return point.move, (0.0, 0.0)
        point = self.point_at(self.minimum(start))
        if any(misses := self.missed_limits(point)) and (better := self.within_limits(point)):
            return better.move, (0.0, 0.0)
        return point.move, misses

    def minimum(self, point: Point) -> Array:
        """The best move from a feasible point, with the limits as goals only."""
        goals, tolerance = self.goals, None
        is_target = goals.low == goals.high
        is_quadratic = self.is_linear and bool((is_target >= (goals.weights > 0)).all())
        for _ in range(_STEPS):
            counted = is_target | (self._misses(point) != 0)
            hessian, gradient = self._quadratic(point, goals.weights * counted)
            try:
                step = self._step(point, hessian, gradient, *self.constraints_at(point.move))
            except InfeasibleError:  # by rounding alone, as no step at all is feasible
                break
            # Without a trust region, further steps take out the bias of the solver's damping.
            if is_quadratic and self.ellipsoids:
                return np.asarray(point.move + step)
            promise = -(2 * gradient + hessian @ step) @ step
            if tolerance is None:
                tolerance = promise * (_TOLERANCE if self.is_linear else _NONLINEAR_TOLERANCE)
            if promise <= tolerance:
                return np.asarray(point.move + step * is_quadratic)
            for _ in range(_HALVINGS):
                trial = self.point_at(point.move + step)
                if (gain := self._gain(point, trial)) > 0 and self.is_trusted(trial):
                    break
                step = step / 2
            else:
                break
            point = trial
            if gain <= tolerance:
                break
        return point.move

    def within_limits(self, point: Point) -> Point | None:
        """The best point that meets the limits, by linearizing them again and again; if found."""
        goals, best = self.goals, None
        target_weights = goals.weights * (goals.low == goals.high)
        for _ in range(_LIMIT_STEPS):
            slopes, excesses = self.jacobian_at(point), self._excesses(point)
            sides, entries = np.nonzero((excesses > -np.inf) & (slopes.squares > 0))
            excesses = excesses[sides, entries] / np.sqrt(slopes.squares[entries])
            if not self.is_linear:  # aim a little beyond, or a curved limit is never quite reached
                excesses = np.maximum(excesses, excesses * _OVERSHOOT)
            normals, floors = self.constraints_at(point.move)
            normals = np.concatenate([normals, slopes.unit_gradients[entries] * _SIGNS[sides]])
            floors = np.concatenate([floors, excesses])
            hessian, gradient = self._quadratic(point, target_weights)
            # Where a target and a limit conflict, the Jacobian is singular and a full step
            # overshoots. So it is damped, as Levenberg and Marquardt do, by the mean curvature.
            damping = 0.0 if self.is_linear else np.diag(hessian - self.penalty).mean()
            hessian[np.diag_indices_from(hessian)] += damping
            try:
                step = self._step(point, hessian, gradient, normals, floors, _MARGIN)
            except InfeasibleError:
                break
            if np.count_nonzero(floors - normals @ step > _MET):
                break
            point = self.point_at(point.move + step)
            if not any(self.missed_limits(point)) and self.is_trusted(point):
                if best is not None and self._gain(best, point) <= 0:
                    break
                best = point
                if self.ellipsoids and not damping:
                    break
            if max_abs(step) <= _MET:
                break
        return best

    def missed_limits(self, point: Point) -> tuple[float, float]:
        """By how much `at_least` and `at_most` are missed at the worst entry, beyond rounding."""
        if not np.count_nonzero((excesses := self._excesses(point)) > 0):
            return 0.0, 0.0
        rounding = _MET * (np.sqrt(self.jacobian_at(point).squares) + 1e-4 * abs(point.predicted))
        below, above = np.where(excesses > rounding, excesses, 0).max(axis=1).tolist()
        return below, above

    def lifted_weights(self, point: Point, least_slopes: Array) -> Array | None:
        """The weights, with those of entries in far smaller units raised; None if there are none.

        An entry counts if its squared slope exceeds `least_slopes`, below which it is rounding.
        """
        if len(weights := self.goals.weights) == 1:
            return None
        slopes = self.jacobian_at(point).squares
        effects = weights * slopes
        least = _LEAST_WEIGHT * effects.max()
        if not np.count_nonzero(is_small := (effects < least) & (effects > 0)):
            return None
        sizes = weights * (slopes + self._misses(point) ** 2)
        is_small &= (sizes < least) & (slopes > least_slopes)
        return weights * (least / np.where(is_small, sizes, least)) if is_small.any() else None

    def _excesses(self, point: Point) -> Array:
        """How far each entry is below `at_least`, and above `at_most`: (2, n_entries)."""
        return np.array(
            [self.goals.at_least - point.predicted, point.predicted - self.goals.at_most]
        )

    def _misses(self, point: Point) -> Array:
        return np.where(self.goals.weights, point.predicted - self._nearest(point), 0)

    def _nearest(self, point: Point) -> Array:
        return np.minimum(np.maximum(point.predicted, self.goals.low), self.goals.high)

    def _quadratic(self, point: Point, weights: Array) -> tuple[Array, Array]:
        """Half the Hessian, J W J' + penalty, and half the gradient."""
        slopes = self.jacobian_at(point)
        left, rows = slopes.left, slopes.rows
        hessian = left @ matmul(rows * weights, rows.T) @ left.T + self.penalty
        return hessian, left @ (rows @ (weights * self._misses(point))) + self.penalty @ point.move

    def _step(
        self,
        point: Point,
        hessian: Array,
        gradient: Array,
        rows: Array,
        floors: Array,
        margin: float = 1.0,
    ) -> Array:
        ellipsoids = self.ellipsoids
        if np.count_nonzero(point.move):
            ellipsoids = [e.moved(point.move) for e in ellipsoids]
        aims = (
            [e._replace(limit=e.limit * margin) for e in ellipsoids] if margin < 1 else ellipsoids
        )
        reach = _REACH * (1 + max_abs(point.move))
        step = least_step_within(hessian, gradient, rows, floors, aims, reach)
        return step * min([e.step_fraction(step) for e in ellipsoids], default=1.0)

    def _gain(self, old: Point, new: Point) -> float:
        """The fall of the objective, as (a - b)(a + b), which a far target cannot round away."""
        change = (old.predicted - new.predicted) - (self._nearest(old) - self._nearest(new))
        change = np.where(self.goals.weights, change, 0) * self.goals.weights
        of_misses = change @ (self._misses(old) + self._misses(new))
        return float(of_misses + (old.move - new.move) @ self.penalty @ (old.move + new.move))
