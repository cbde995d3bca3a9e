"""What the filling of an input's gaps does to a prediction's error, and to its distances.

The stored probes stand for the inputs' covariance. They are given a sample's gaps and filled, and
what the imputer gets wrong in them is put through the model's Jacobian and the monitor.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._caching import cached
from mtot._diagnostics.diagnostics import Calibration
from mtot._diagnostics.monitor import Distances
from mtot._kernels.threads import parallel_map
from mtot._model.model import Model
from mtot._types import Array

_ALLOWANCE = 3.0  # standard deviations of a distance that the filling of gaps is allowed to cause
_VALUES_AT_ONCE = 1 << 18


class FilledInputs:
    def __init__(
        self,
        model: Model,
        calibration: Calibration,
        inputs: Sequence[Array],
        missing: Sequence[Array | None],
    ) -> None:
        assert calibration.probes is not None
        self.model, self.monitor, self.inputs = model, calibration.monitor, inputs
        self.probes, self.n_probes = calibration.probes, len(calibration.probes[0])
        self.missing = {j: gap for j, gap in enumerate(missing) if gap is not None}
        flat = np.hstack([gap.reshape(len(gap), -1) for gap in self.missing.values()])
        self.is_whole = np.asarray(~flat.any(axis=1))
        patterns: dict[bytes, list[int]] = {}
        packed = np.packbits(flat, axis=1)
        for row in np.flatnonzero(~self.is_whole).tolist():
            patterns.setdefault(packed[row].tobytes(), []).append(row)
        self.alike = list(patterns.values())  # the samples that have each pattern
        size = sum(x[0].size for x in inputs) + model.linear.output_mean.size
        self.step = max(_VALUES_AT_ONCE // (self.n_probes * size), 1)

    @cached
    def variance(self) -> Array:
        """That is added at each entry. Its errors give the distances too, so ask for it first."""
        variance = np.zeros((len(self.is_whole), *self.model.linear.output_mean.shape))
        self._caused = self._follow_errors(variance)
        return variance

    def discounted(self, distances: Distances) -> Distances:
        """Less as much as the errors of filling could have caused."""
        table = np.column_stack([distances.t2, distances.q, distances.novelty])
        table = np.maximum(np.sqrt(table) - _ALLOWANCE * np.sqrt(self._caused), 0) ** 2
        return Distances(distances.components, table[:, 0], table[:, 1:-1], table[:, -1])

    @cached
    def _caused(self) -> Array:
        return self._follow_errors(None)

    def _follow_errors(self, variance: Array | None) -> Array:
        """For each sample, the expected T², Qs and novelty of its errors; and any `variance`."""
        distances = np.zeros((len(self.is_whole), len(self.inputs) + 2))

        def on_patterns(first: int) -> None:
            alike = self.alike[first : first + self.step]
            rows, owners = (
                np.concatenate(alike),
                np.repeat(range(len(alike)), list(map(len, alike))),
            )
            examples = np.array([own[0] for own in alike])
            errors = self._errors(examples)
            distances[rows] = self._distances(examples, errors)[owners]
            if variance is None:
                return
            if self.model.linear_terms is not None or len(rows) == len(examples):
                variance[rows] = self._squares(examples, errors)[owners]
                return
            for i in range(0, len(rows), self.step):  # as each has its own Jacobian
                some, own = rows[i : i + self.step], owners[i : i + self.step]
                variance[some] = self._squares(some, {j: e[own] for j, e in errors.items()})

        parallel_map(on_patterns, range(0, len(self.alike), self.step))
        return distances

    def _squares(self, rows: Array, errors: dict[int, Array]) -> Array:
        first, *others = self.model.jacobians([x[rows] for x in self.inputs])
        effects = first.times(errors)
        for jacobian in others:
            effects += jacobian.times(errors)
        effects = effects.reshape(len(rows), self.n_probes, *effects.shape[1:])
        return np.asarray(np.einsum("ij...,ij...->i...", effects, effects))

    def _errors(self, rows: Array) -> dict[int, Array]:
        """For each of these samples, rows whose products are the covariance of its errors."""
        imputers = self.model.imputers
        assert imputers is not None
        return {j: imputers[j].errors(self.probes[j], gap[rows]) for j, gap in self.missing.items()}

    def _distances(self, rows: Array, errors: dict[int, Array]) -> Array:
        count, shifted, missing = self.n_probes, [], []
        for j, subspace in enumerate(self.monitor.subspaces):
            shape = len(rows) * count, *subspace.mean.shape
            shifted.append(
                (subspace.mean + errors[j]).reshape(shape)
                if j in errors
                else np.broadcast_to(subspace.mean, shape)
            )
            missing.append(self.missing[j][rows].repeat(count, axis=0) if j in errors else None)
        table = np.column_stack(self.monitor.distances(shifted, missing)[1:])
        return np.asarray(table.reshape(len(rows), count, -1).sum(axis=1))
