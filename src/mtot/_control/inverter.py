"""One sample's settings, which minimise the expected squared miss of the goals.

That is the predicted miss, plus the variance of the predicted change. Each Gauss-Newton step solves
a quadratic program, so for a linear model and a target the first one is the answer.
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

_STEPS, _HALVINGS = 100, 30
_SETTLED, _SETTLED_IF_CURVED = 1e-13, 1e-7  # of the cost at the start
_MET = 1e-8  # in deviations of the settings


class Inverter:
    """For one fit, whatever it has learned since."""

    def __init__(
        self,
        settings: Settings,
        stds: Array,
        directions: Array,
        caution: TrustRegion | None,
    ) -> None:
        self.settings, self.stds = settings, stds
        self.directions, self.caution = directions, caution
        # Bounds and constraints alike, in units of the settings' deviations.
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
        given = np.concatenate([sample[j].reshape(-1)[own] for j, own in entries.items()])
        values = self._nearest_feasible(i, given)
        if len(self.directions):
            inputs = sample if (values == given).all() else self._with(sample, values)
            ellipsoids = self.caution.ellipsoids(inputs, sample) if self.caution else []
            if inputs is not sample and ellipsoids:
                values, ellipsoids = self._brought_inside(i, values, ellipsoids)
            own_goals = Goals(*(own[i] for own in goals))
            values = self._descend(model, i, sample, values, ellipsoids, own_goals)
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
        caution, inputs = self.caution, self._with(sample, start)
        move, is_linear = np.zeros(len(self.directions)), model.linear_terms is not None
        price, deepest = np.zeros((len(move),) * 2), np.inf
        if caution is not None:
            price = caution.price(goals.weights, [] if is_linear else model.jacobians(inputs))
            deepest = max(1.0, caution.hole(sample), caution.hole(inputs))

        def cost_at(inputs: list[Array], move: Array) -> tuple[float, Array]:
            predicted = model.predict(inputs).reshape(-1)
            misses = predicted - np.minimum(np.maximum(predicted, goals.low), goals.high)
            misses = np.where(goals.weights, misses, 0)
            return float(misses * goals.weights @ misses + move @ price @ move), misses

        (cost, misses), is_target = cost_at(inputs, move), goals.low == goals.high
        enough = cost * (_SETTLED if is_linear else _SETTLED_IF_CURVED)
        # Without caution, further steps take out the bias of the solver's damping.
        is_one_step = is_linear and caution is not None and (is_target >= (goals.weights > 0)).all()
        for _ in range(_STEPS if cost else 0):
            if is_linear:
                left, rows = self._latest.get(
                    "jacobian", model, lambda: self._jacobian(model, sample)
                )
            else:
                left, rows = self._jacobian(model, inputs)
            weights = goals.weights * (is_target | (misses != 0))
            hessian = left @ matmul(rows * weights, rows.T) @ left.T + price
            gradient = left @ (rows @ (weights * misses)) + price @ move
            linear = self._room(i, start + move @ self.directions)
            step = least_step_within(
                hessian, gradient, *linear, [e.moved(move) for e in ellipsoids]
            )
            if is_one_step:
                return np.asarray(start + step @ self.directions)
            if -(2 * gradient + hessian @ step) @ step <= enough:
                break
            for _ in range(_HALVINGS):
                trial = self._with(sample, start + (move + step) @ self.directions)
                trial_cost, trial_misses = cost_at(trial, move + step)
                if trial_cost < cost and (caution is None or caution.hole(trial) <= deepest):
                    break
                step = step / 2
            else:
                break
            gain, cost, misses = cost - trial_cost, trial_cost, trial_misses
            inputs, move = trial, move + step
            if gain <= enough:
                break
        return np.asarray(start + move @ self.directions)

    def _jacobian(self, model: Model, inputs: list[Array]) -> tuple[Array, Array]:
        """The response's, along the directions, as the product of two thin matrices."""
        lefts, rows = zip(*map(self._factored, model.jacobians(inputs)), strict=True)
        return np.hstack(lefts), np.vstack(rows)

    def _factored(self, jacobian: Jacobian) -> tuple[Array, Array]:
        mixed = matmul(self.directions, jacobian.by_entry(self.settings.entries)[0])
        size = min(mixed.shape)
        left, right = (np.eye(size), mixed) if len(mixed) == size else (mixed, np.eye(size))
        return left, jacobian.outer.respond(right).reshape(size, -1)

    def _with(self, sample: list[Array], values: Array) -> list[Array]:
        inputs = list(sample)
        for (j, own), columns in zip(
            self.settings.entries.items(), self.settings.columns, strict=True
        ):
            inputs[j] = inputs[j].copy()
            inputs[j].put(own, values[columns])
        return inputs

    def _shortfalls(self, i: int, values: Array) -> Array:
        """By how much each low side is missed, and then each high side."""
        settings = self.settings
        found = np.concatenate([values, settings.rows @ values])
        low = np.concatenate([settings.low[i], settings.row_low])
        high = np.concatenate([settings.high[i], settings.row_high])
        return np.concatenate([(low - found) / self.lengths, (found - high) / self.lengths])

    def _room(self, i: int, values: Array) -> tuple[Array, Array]:
        """The constraints on a step from feasible values."""
        floors = self._shortfalls(i, values)
        used = self.is_movable & (floors > -np.inf)
        return self.rows[used], np.minimum(floors[used], 0)

    def _nearest_feasible(self, i: int, given: Array) -> Array:
        settings = self.settings
        values = np.minimum(np.maximum(given, settings.low[i]), settings.high[i])
        if not len(settings.rows) or self._shortfalls(i, values).max() <= 1e-13:
            return np.asarray(values)
        if (is_equal := settings.row_low == settings.row_high).any():
            stds = self.stds * (settings.low != settings.high).any(axis=0)
            normals = settings.rows[is_equal] * stds / self.lengths[len(values) :, None][is_equal]
            needs = self._shortfalls(i, values)[len(values) : len(self.lengths)][is_equal]
            values = values + stds * np.linalg.lstsq(normals, needs, rcond=1e-10)[0]
        floors, size = self._shortfalls(i, values), len(self.directions)
        used = self.is_movable & (floors > -np.inf)
        with contextlib.suppress(InfeasibleError):
            if used.any():
                step = least_step(np.eye(size), np.zeros(size), self.rows[used], floors[used])[0]
                values = values + step @ self.directions
        if not self._shortfalls(i, values).max() <= _MET:
            raise ValueError(
                f"no settings meet the bounds and the constraints together, for sample {i}"
            )
        return np.asarray(values)

    def _brought_inside(
        self, i: int, values: Array, ellipsoids: list[Ellipsoid]
    ) -> tuple[Array, list[Ellipsoid]]:
        """If the constraints have pushed a sample out, start from the most usual feasible point."""
        if any(own.centre @ own.centre > own.limit for own in ellipsoids):
            hessian = sum(gram(own.matrix, 1) / own.limit for own in ellipsoids)
            gradient = sum(own.centre @ own.matrix / own.limit for own in ellipsoids)
            step = least_step(np.asarray(hessian), np.asarray(gradient), *self._room(i, values))[0]
            values = values + step @ self.directions
            ellipsoids = [own.moved(step) for own in ellipsoids]
        limits = [max(own.limit, float(own.centre @ own.centre)) for own in ellipsoids]
        return values, [e._replace(limit=top) for e, top in zip(ellipsoids, limits, strict=True)]
