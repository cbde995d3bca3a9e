"""How imputing an input's missing values affects a prediction's error, and its distances.

The stored probes are a factor of the inputs' covariance. A sample's missingness pattern is applied
to them, and the imputer's errors on them are propagated through the Jacobian and the monitor.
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

_ALLOWANCE = 3.0  # standard deviations of a distance that are put down to imputation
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
        self.missing = {j: mask for j, mask in enumerate(missing) if mask is not None}
        flat = np.hstack([mask.reshape(len(mask), -1) for mask in self.missing.values()])
        self.is_complete = np.asarray(~flat.any(axis=1))
        patterns: dict[bytes, list[int]] = {}
        packed = np.packbits(flat, axis=1)
        for row in np.flatnonzero(~self.is_complete).tolist():
            patterns.setdefault(packed[row].tobytes(), []).append(row)
        self.pattern_groups = list(patterns.values())  # the samples that have each pattern
        size = sum(x[0].size for x in inputs) + model.linear.output_mean.size
        self.step = max(_VALUES_AT_ONCE // (self.n_probes * size), 1)

    @cached
    def variance(self) -> Array:
        """The imputation variance at each entry. Ask for it first: it caches the distances."""
        variance = np.zeros((len(self.is_complete), *self.model.linear.output_mean.shape))
        self._error_distances = self._propagate_errors(variance)
        return variance

    def effects(self, row: int) -> Array:
        """E J', a factor of one sample's imputation covariance in the response: (n_probes, ...)."""
        rows = np.array([row])
        return np.asarray(self._effects(rows, self._errors(rows))[0])

    def discounted(self, distances: Distances) -> Distances:
        """Shrink each squared distance d to ``max(√d - 3 √e, 0)²``, with e due to imputation."""
        table = np.column_stack([distances.t2, distances.q, distances.leverage])
        table = np.maximum(np.sqrt(table) - _ALLOWANCE * np.sqrt(self._error_distances), 0) ** 2
        return Distances(distances.components, table[:, 0], table[:, 1:-1], table[:, -1])

    @cached
    def _error_distances(self) -> Array:
        return self._propagate_errors(None)

    def _propagate_errors(self, variance: Array | None) -> Array:
        """The expected T², Qs and leverage of the imputation errors: (n_samples, n_inputs + 2).

        If `variance` is given, their variance in the response is written to it.
        """
        distances = np.zeros((len(self.is_complete), len(self.inputs) + 2))

        def on_patterns(first: int) -> None:
            groups = self.pattern_groups[first : first + self.step]
            rows, owners = (
                np.concatenate(groups),
                np.repeat(range(len(groups)), list(map(len, groups))),
            )
            examples = np.array([group[0] for group in groups])
            errors = self._errors(examples)
            distances[rows] = self._distances(examples, errors)[owners]
            if variance is None:
                return
            if self.model.linear_terms is not None or len(rows) == len(examples):
                variance[rows] = self._response_variance(examples, errors)[owners]
                return
            for i in range(0, len(rows), self.step):  # the Jacobian differs by sample
                batch, patterns = rows[i : i + self.step], owners[i : i + self.step]
                variance[batch] = self._response_variance(
                    batch, {j: e[patterns] for j, e in errors.items()}
                )

        parallel_map(on_patterns, range(0, len(self.pattern_groups), self.step))
        return distances

    def _response_variance(self, rows: Array, errors: dict[int, Array]) -> Array:
        """The delta method: diag(J E'E J') for Jacobian J and errors E, shaped like y[rows]."""
        effects = self._effects(rows, errors)
        return np.asarray(np.einsum("ij...,ij...->i...", effects, effects))

    def _effects(self, rows: Array, errors: dict[int, Array]) -> Array:
        first, *others = self.model.jacobians([x[rows] for x in self.inputs])
        effects = first.times(errors)
        for jacobian in others:
            effects += jacobian.times(errors)
        return effects.reshape(len(rows), self.n_probes, *effects.shape[1:])

    def _errors(self, rows: Array) -> dict[int, Array]:
        """By input, a factor E of each sample's imputation error covariance E'E; a row a probe."""
        imputers = self.model.imputers
        assert imputers is not None
        return {
            j: imputers[j].errors(self.probes[j], mask[rows]) for j, mask in self.missing.items()
        }

    def _distances(self, rows: Array, errors: dict[int, Array]) -> Array:
        """T², Qs and leverage of mean + error, summed over probes: (len(rows), n_inputs + 2)."""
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
