"""One sample's settings: from a feasible start, by a descent along some directions."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

import numpy as np

from mtot._caching import Latest
from mtot._control.descent import Descent, Point, Slopes
from mtot._control.goals import Goals
from mtot._control.quadratic import Ellipsoid, InfeasibleError, least_step
from mtot._control.settings import Settings
from mtot._control.trust_region import TrustRegion
from mtot._kernels import gram, matmul
from mtot._model.linear import Jacobian
from mtot._model.model import Model
from mtot._types import Array

_FEASIBILITY = 1e-8  # the allowed violation, in standard deviations of the settings


class Answer(NamedTuple):
    settings: Array
    misses_at_least: float = 0.0  # by this much, at the worst entry
    misses_at_most: float = 0.0
    neglects_entries: bool = False  # whose units are too small to count beside the penalty


class Inverter:
    """Built once for a fit, and still valid after `update`."""

    def __init__(
        self,
        settings: Settings,
        stds: Array,
        directions: Array,
        trust_region: TrustRegion | None,
        noise_variance: Array,
    ) -> None:
        self.settings, self.stds = settings, stds
        # An entry that the settings move by less than a hundredth of its noise is not worth a word.
        self.least_slopes = 1e-4 * np.nan_to_num(noise_variance.reshape(-1))
        self.directions, self.trust_region = directions, trust_region
        # Bounds and constraints alike, in units of the settings' standard deviations.
        self.lengths = np.r_[stds, np.linalg.norm(settings.rows * stds, axis=1) + 1e-300]
        along = (
            np.vstack([directions.T, matmul(settings.rows, directions.T)]) / self.lengths[:, None]
        )
        self.rows = np.vstack([along, -along])
        self.is_movable = np.abs(self.rows).max(axis=1, initial=0) > 1e-9
        self._latest = Latest()

    def solve(self, model: Model, i: int, sample: list[Array], goals: Goals) -> Answer:
        """The settings for sample i, whose inputs have a first axis of one."""
        settings, region = self.settings, self.trust_region
        given = settings.of(sample)
        start = self._nearest_feasible(i, given)
        inputs = sample if (start == given).all() else settings.put_into(sample, start)
        ellipsoids = region.ellipsoids(inputs, sample) if region else []
        if inputs is not sample and ellipsoids:
            start, ellipsoids = self._brought_inside(i, start, ellipsoids)
            inputs = settings.put_into(sample, start)
        point = Point(np.zeros(len(self.directions)), inputs, model.predict(inputs).reshape(-1))
        descent = self._descent(model, i, sample, start, point, ellipsoids, goals)

        lifted = descent.lifted_weights(point, self.least_slopes)
        if lifted is not None and region is None:
            descent = descent._replace(goals=goals._replace(weights=lifted))
        move, misses = descent.solve(point)
        values = self._nearest_feasible(i, start + move @ self.directions)
        if len(settings.rows):
            values = np.minimum(np.maximum(values, settings.low[i]), settings.high[i])
        return Answer(values, *misses, lifted is not None and region is not None)

    def _descent(
        self,
        model: Model,
        i: int,
        sample: list[Array],
        start: Array,
        first: Point,
        ellipsoids: list[Ellipsoid],
        goals: Goals,
    ) -> Descent:
        """The problem in terms of a move, for which the settings are ``start + move @ directions``.

        A point is trusted if its predictive variance is within its limit, or no higher than before.
        """
        region, is_linear = self.trust_region, model.linear_terms is not None
        penalty, most_ratio, latest = np.zeros((len(first.move),) * 2), np.inf, Latest()
        jacobians = [] if is_linear else model.jacobians(first.inputs)
        if region is not None:
            penalty = region.variance_penalty(goals.weights, jacobians)
            ends = [sample] if first.inputs is sample else [sample, first.inputs]
            most_ratio = np.inf if is_linear else max(1.0, *map(region.variance_ratio, ends))

        def point_at(move: Array) -> Point:
            inputs = self.settings.put_into(sample, start + move @ self.directions)
            return Point(move, inputs, model.predict(inputs).reshape(-1))

        def jacobian_at(point: Point) -> Slopes:
            cache, key = (self._latest, model) if is_linear else (latest, point.move.tobytes())
            return cache.get(
                "jacobian",
                key,
                lambda: self._jacobian(
                    jacobians if point is first and jacobians else model.jacobians(point.inputs)
                ),
            )

        return Descent(
            goals,
            penalty,
            ellipsoids,
            is_linear,
            point_at,
            jacobian_at,
            lambda move: self._step_constraints(i, start + move @ self.directions),
            lambda point: (
                is_linear or region is None or region.variance_ratio(point.inputs) <= most_ratio
            ),
        )

    def _jacobian(self, jacobians: list[Jacobian]) -> Slopes:
        if not len(self.directions):
            return Slopes(np.empty((0, 1)), np.zeros((1, len(self.least_slopes))))
        lefts, rows = zip(*map(self._factored, jacobians), strict=True)
        return Slopes(np.hstack(lefts), np.vstack(rows))

    def _factored(self, jacobian: Jacobian) -> tuple[Array, Array]:
        """One term's two factors, with r the lesser of n_directions and the term's rank."""
        mixed = matmul(self.directions, jacobian.by_entry(self.settings.entries)[0])
        size = min(mixed.shape)
        left, right = (np.eye(size), mixed) if len(mixed) == size else (mixed, np.eye(size))
        return left, jacobian.outer.respond(right).reshape(size, -1)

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
            raise InfeasibleError(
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
