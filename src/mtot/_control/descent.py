"""One sample's objective, and its minimisation by Gauss-Newton steps.

The objective is ``Σ weights * misses² + move' penalty move``: the predicted deviation from the
goals, plus the variance of the predicted change. Each step solves a quadratic program, so for a
linear model and a target the first one is the answer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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


class Point(NamedTuple):
    move: Array  # (n_directions,)
    inputs: list[Array]
    predicted: Array  # (n_entries,)


class Descent(NamedTuple):
    goals: Goals  # of one sample
    penalty: Array  # (n_directions, n_directions)
    ellipsoids: list[Ellipsoid]
    is_linear: bool
    point_at: Callable[[Array], Point]
    jacobian_at: Callable[[Point], tuple[Array, Array]]  # (n_directions, r) and (r, n_entries)
    constraints_at: Callable[[Array], tuple[Array, Array]]  # ``rows @ step >= floors``
    is_trusted: Callable[[Point], bool]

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

    def within_limits(self, point: Point) -> Point:
        """The best point that meets the limits, or else `point`, which is the `minimum`."""
        goals, best, current = self.goals, None, point
        assert goals.at_least is not None
        assert goals.at_most is not None
        for _ in range(_LIMIT_STEPS):
            left, rows = self.jacobian_at(current)
            slopes = matmul(left, rows).T
            lengths = np.tile(np.linalg.norm(slopes, axis=1), 2)
            excesses = np.r_[goals.at_least - current.predicted, current.predicted - goals.at_most]
            used = (excesses > -np.inf) & (lengths > 0)
            normals, floors = self.constraints_at(current.move)
            normals = np.vstack([normals, np.vstack([slopes, -slopes])[used] / lengths[used, None]])
            floors = np.r_[floors, excesses[used] / lengths[used]]
            quadratic = self._quadratic(current, goals.weights * (goals.low == goals.high))
            try:
                step = self._step(current, *quadratic, normals, floors, _MARGIN)
            except InfeasibleError:
                break
            if self.is_linear and (floors - normals @ step).max(initial=0) > _MET:
                break
            current = self.point_at(current.move + step)
            if not any(self.missed_limits(current)) and self.is_trusted(current):
                if best is not None and self._gain(best, current) <= 0:
                    break
                best = current
                if self.ellipsoids:
                    break
            if max_abs(step) <= _MET:
                break
        return point if best is None else best

    def missed_limits(self, point: Point) -> tuple[float, float]:
        """By how much `at_least` and `at_most` are missed at the worst entry, beyond rounding."""
        goals, predicted = self.goals, point.predicted
        excesses = np.fmax([goals.at_least - predicted, predicted - goals.at_most], 0)
        if excesses.any():
            slopes = np.sqrt(self._squared_slopes(point))
            excesses *= excesses > _MET * (slopes + 1e-4 * np.abs(predicted))
        below, above = excesses.max(axis=1).tolist()
        return below, above

    def lifted_weights(self, point: Point, least_slopes: Array) -> Array | None:
        """The weights, with those of entries in far smaller units raised; None if there are none.

        An entry counts if its squared slope exceeds `least_slopes`, below which it is rounding.
        """
        slopes, weights = self._squared_slopes(point), self.goals.weights
        effects = weights * slopes
        least = _LEAST_WEIGHT * effects.max()
        if not np.count_nonzero(is_small := (effects < least) & (effects > 0)):
            return None
        sizes = weights * (slopes + self._misses(point) ** 2)
        is_small &= (sizes < least) & (slopes > least_slopes)
        return weights * (least / np.where(is_small, sizes, least)) if is_small.any() else None

    def _squared_slopes(self, point: Point) -> Array:
        left, rows = self.jacobian_at(point)
        return column_products(matmul(left.T @ left, rows), rows).clip(0)

    def _misses(self, point: Point) -> Array:
        return np.where(self.goals.weights, point.predicted - self._nearest(point), 0)

    def _nearest(self, point: Point) -> Array:
        return np.minimum(np.maximum(point.predicted, self.goals.low), self.goals.high)

    def _quadratic(self, point: Point, weights: Array) -> tuple[Array, Array]:
        """Half the Hessian, J W J' + penalty, and half the gradient."""
        left, rows = self.jacobian_at(point)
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
        ellipsoids = [e.moved(point.move) for e in self.ellipsoids]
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
