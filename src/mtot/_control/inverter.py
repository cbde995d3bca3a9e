"""One sample's settings, which minimise the expected weighted squared deviation from the goals.

That is the predicted deviation, plus the variance of the predicted change. Each Gauss-Newton step
solves a quadratic program, so for a linear model and a target the first one is the answer.
"""

from __future__ import annotations

import contextlib

import numpy as np

from mtot._caching import Latest
from mtot._control.goals import Goals
from mtot._control.quadratic import Ellipsoid, InfeasibleError, least_step, least_step_within
from mtot._control.settings import Settings
from mtot._control.trust_region import TrustRegion
from mtot._kernels import gram, matmul
from mtot._model.linear import Jacobian
from mtot._model.model import Model
from mtot._types import Array

_STEPS, _HALVINGS = 100, 30  # Gauss-Newton steps, and halvings in each line search
_TOLERANCE, _NONLINEAR_TOLERANCE = 1e-13, 1e-7  # of the initial cost
_FEASIBILITY = 1e-8  # the allowed violation, in standard deviations of the settings


class Inverter:
    """Built once for a fit, and still valid after `update`."""

    def __init__(
        self,
        settings: Settings,
        stds: Array,
        directions: Array,
        trust_region: TrustRegion | None,
    ) -> None:
        self.settings, self.stds = settings, stds
        self.directions, self.trust_region = directions, trust_region
        # Bounds and constraints alike, in units of the settings' standard deviations.
        self.lengths = np.r_[stds, np.linalg.norm(settings.rows * stds, axis=1) + 1e-300]
        along = (
            np.vstack([directions.T, matmul(settings.rows, directions.T)]) / self.lengths[:, None]
        )
        self.rows = np.vstack([along, -along])
        self.is_movable = np.abs(self.rows).max(axis=1, initial=0) > 1e-9
        self._latest = Latest()

    def solve(self, model: Model, i: int, sample: list[Array], goals: Goals) -> Array:
        """The settings for sample i, whose inputs have a first axis of one."""
        entries, low, high = self.settings.entries, self.settings.low[i], self.settings.high[i]
        given = np.concatenate([sample[j].reshape(-1)[index] for j, index in entries.items()])
        values = self._nearest_feasible(i, given)
        if len(self.directions):
            inputs = sample if (values == given).all() else self._with(sample, values)
            ellipsoids = self.trust_region.ellipsoids(inputs, sample) if self.trust_region else []
            if inputs is not sample and ellipsoids:
                values, ellipsoids = self._brought_inside(i, values, ellipsoids)
            sample_goals = Goals(*(field[i] for field in goals))
            values = self._descend(model, i, sample, values, ellipsoids, sample_goals)
        return np.asarray(np.minimum(np.maximum(values, low), high))

    def _descend(
        self,
        model: Model,
        i: int,
        sample: list[Array],
        start: Array,
        ellipsoids: list[Ellipsoid],
        goals: Goals,
    ) -> Array:
        """Minimise ``Σ weights * misses² + move' penalty move``, by Gauss-Newton with backtracking.

        The settings are ``start + move @ directions``. A step must stay within the ellipsoids, and
        keep the predictive variance within its limit, or no higher than at the start.
        """
        region, inputs = self.trust_region, self._with(sample, start)
        move, is_linear = np.zeros(len(self.directions)), model.linear_terms is not None
        penalty, most_ratio = np.zeros((len(move),) * 2), np.inf
        if region is not None:
            penalty = region.variance_penalty(
                goals.weights, [] if is_linear else model.jacobians(inputs)
            )
            most_ratio = max(1.0, region.variance_ratio(sample), region.variance_ratio(inputs))

        def cost_at(inputs: list[Array], move: Array) -> tuple[float, Array]:
            predicted = model.predict(inputs).reshape(-1)
            misses = predicted - np.minimum(np.maximum(predicted, goals.low), goals.high)
            misses = np.where(goals.weights, misses, 0)
            return float(misses * goals.weights @ misses + move @ penalty @ move), misses

        (cost, misses), is_target = cost_at(inputs, move), goals.low == goals.high
        tolerance = cost * (_TOLERANCE if is_linear else _NONLINEAR_TOLERANCE)
        # Without a trust region, further steps take out the bias of the solver's damping.
        is_one_step = is_linear and region is not None and (is_target >= (goals.weights > 0)).all()
        for _ in range(_STEPS if cost else 0):
            if is_linear:
                left, rows = self._latest.get(
                    "jacobian", model, lambda: self._jacobian(model, sample)
                )
            else:
                left, rows = self._jacobian(model, inputs)
            weights = goals.weights * (is_target | (misses != 0))
            hessian = left @ matmul(rows * weights, rows.T) @ left.T + penalty
            gradient = left @ (rows @ (weights * misses)) + penalty @ move
            linear = self._step_constraints(i, start + move @ self.directions)
            step = least_step_within(
                hessian, gradient, *linear, [e.moved(move) for e in ellipsoids]
            )
            if is_one_step:
                return np.asarray(start + step @ self.directions)
            if -(2 * gradient + hessian @ step) @ step <= tolerance:
                break
            for _ in range(_HALVINGS):
                trial = self._with(sample, start + (move + step) @ self.directions)
                trial_cost, trial_misses = cost_at(trial, move + step)
                if trial_cost < cost and (
                    region is None or region.variance_ratio(trial) <= most_ratio
                ):
                    break
                step = step / 2
            else:
                break
            gain, cost, misses = cost - trial_cost, trial_cost, trial_misses
            inputs, move = trial, move + step
            if gain <= tolerance:
                break
        return np.asarray(start + move @ self.directions)

    def _jacobian(self, model: Model, inputs: list[Array]) -> tuple[Array, Array]:
        """The Jacobian along the directions, as factors (n_directions, r) and (r, n_entries)."""
        lefts, rows = zip(*map(self._factored, model.jacobians(inputs)), strict=True)
        return np.hstack(lefts), np.vstack(rows)

    def _factored(self, jacobian: Jacobian) -> tuple[Array, Array]:
        """One term's two factors, with r the lesser of n_directions and the term's rank."""
        mixed = matmul(self.directions, jacobian.by_entry(self.settings.entries)[0])
        size = min(mixed.shape)
        left, right = (np.eye(size), mixed) if len(mixed) == size else (mixed, np.eye(size))
        return left, jacobian.outer.respond(right).reshape(size, -1)

    def _with(self, sample: list[Array], values: Array) -> list[Array]:
        inputs = list(sample)
        for (j, index), columns in zip(
            self.settings.entries.items(), self.settings.columns, strict=True
        ):
            inputs[j] = inputs[j].copy()
            inputs[j].put(index, values[columns])
        return inputs

    def _violations(self, i: int, values: Array) -> Array:
        """The scaled violation of each lower limit, then of each upper one; negative if met."""
        settings = self.settings
        attained = np.concatenate([values, settings.rows @ values])
        low = np.concatenate([settings.low[i], settings.row_low])
        high = np.concatenate([settings.high[i], settings.row_high])
        return np.concatenate([(low - attained) / self.lengths, (attained - high) / self.lengths])

    def _step_constraints(self, i: int, values: Array) -> tuple[Array, Array]:
        """The constraints ``rows @ step >= floors`` on a step from feasible values."""
        floors = self._violations(i, values)
        used = self.is_movable & (floors > -np.inf)
        return self.rows[used], np.minimum(floors[used], 0)

    def _nearest_feasible(self, i: int, given: Array) -> Array:
        """Clip to the bounds, then take least-norm steps onto the other constraints."""
        settings = self.settings
        values = np.minimum(np.maximum(given, settings.low[i]), settings.high[i])
        if not len(settings.rows) or self._violations(i, values).max() <= 1e-13:
            return np.asarray(values)
        if (is_equal := settings.row_low == settings.row_high).any():
            stds = self.stds * (settings.low != settings.high).any(axis=0)
            normals = settings.rows[is_equal] * stds / self.lengths[len(values) :, None][is_equal]
            violations = self._violations(i, values)[len(values) : len(self.lengths)][is_equal]
            values = values + stds * np.linalg.lstsq(normals, violations, rcond=1e-10)[0]
        floors, size = self._violations(i, values), len(self.directions)
        used = self.is_movable & (floors > -np.inf)
        with contextlib.suppress(InfeasibleError):
            if used.any():
                step = least_step(np.eye(size), np.zeros(size), self.rows[used], floors[used])[0]
                values = values + step @ self.directions
        if not self._violations(i, values).max() <= _FEASIBILITY:
            raise ValueError(
                f"no settings meet the bounds and the constraints together, for sample {i}"
            )
        return np.asarray(values)

    def _brought_inside(
        self, i: int, values: Array, ellipsoids: list[Ellipsoid]
    ) -> tuple[Array, list[Ellipsoid]]:
        """Restart from the feasible minimum of ``Σ statistic / limit``, if outside an ellipsoid.

        A limit that the constraints still force it past is relaxed.
        """
        if any(e.centre @ e.centre > e.limit for e in ellipsoids):
            hessian = sum(gram(e.matrix, 1) / e.limit for e in ellipsoids)
            gradient = sum(e.centre @ e.matrix / e.limit for e in ellipsoids)
            step = least_step(
                np.asarray(hessian), np.asarray(gradient), *self._step_constraints(i, values)
            )[0]
            values = values + step @ self.directions
            ellipsoids = [e.moved(step) for e in ellipsoids]
        limits = [max(e.limit, float(e.centre @ e.centre)) for e in ellipsoids]
        return values, [e._replace(limit=top) for e, top in zip(ellipsoids, limits, strict=True)]
