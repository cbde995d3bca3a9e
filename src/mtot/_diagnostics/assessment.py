"""How far to trust the predictions for some samples: their intervals, and `diagnose`'s checks."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from mtot._caching import cached
from mtot._data.blocks import Block
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.filled_inputs import FilledInputs
from mtot._diagnostics.limits import Multiples, recent_share
from mtot._diagnostics.monitor import Distances
from mtot._kernels import bounds_about, over_limits, row_squares, worst_checks
from mtot._model.linear import LinearTerm
from mtot._model.model import Model
from mtot._types import Array


class Assessment:
    """Each part is worked out when it is first wanted, so a caller pays only for what it uses."""

    def __init__(
        self,
        model: Model,
        diagnostics: Diagnostics,
        inputs: list[Array],
        y: Array | None = None,
        missing: Sequence[Array | None] = (),
    ) -> None:
        """The inputs are finite; `missing` marks the entries of each that have been filled in."""
        self.model, self.diagnostics, self.inputs, self.y = model, diagnostics, inputs, y
        self.missing, self.filled = missing or [None] * len(inputs), None
        if missing and diagnostics.deferred is not None:
            self.filled = FilledInputs(model, diagnostics.calibration(), inputs, missing)

    @classmethod
    def of_block(cls, model: Model, diagnostics: Diagnostics, block: Block) -> Assessment:
        count = len(model.linear.means)
        inputs, y = [model.filled(block, j) for j in range(count)], block.arrays.get(count)
        if y is not None and not np.isfinite(y).all():
            block.reject(count, nan_allowed=model.imputers is not None)
        missing = [_gaps(model, block, j) for j in range(count)]
        has_missing = any(gap is not None for gap in missing)
        return cls(model, diagnostics, inputs, y, missing if has_missing else ())

    @cached
    def predicted(self) -> Array:
        return self.model.predict(self.inputs)

    @cached
    def distances(self) -> Distances:
        distances = self.diagnostics.calibration().monitor.distances(self.inputs, self.missing)
        return distances if self.filled is None else self.filled.discounted(distances)

    @cached
    def predictive_variances(self) -> Array | None:
        return (
            self.model.predictive_variance(self.inputs)
            if self.diagnostics.has_predictive_variance
            else None
        )

    def variance(self, imputation_factor: float = 1.0) -> Array:
        """Of each entry's error, with what the filling of gaps adds times a factor."""
        model, diagnostics, predicted = self.model, self.diagnostics, self.predicted
        of_missing = None if self.filled is None else self.filled.variance
        components = novelty = lately = None
        if diagnostics.needs_distances:
            components, _, _, novelty = self.distances
        if diagnostics.uncertainty.leverage is not None:
            spread = diagnostics.remembered(_leverage_map, model.linear)
            novelty = row_squares(spread.predict(self.inputs))
        if recent := model.recent_errors:  # which say more than the distance from older data does
            lately = recent.growth(self.inputs)
        variance = diagnostics.variance_function(
            predicted, novelty, components, self.predictive_variances, lately, recent_share(recent)
        )
        if of_missing is not None:
            variance += imputation_factor * of_missing
        return variance

    def bounds(self, multiples: Multiples) -> Array:
        """Of shape (n_samples, 2, ...): the lower bound, and the upper."""
        own, normal = multiples
        return bounds_about(self.predicted, self.variance((normal / (own or 1)) ** 2), own)

    def checks(self, limits: Array) -> Array:
        """Each check over its limit; the residual's only if there is a response."""
        residuals = () if self.y is None else (self.y, self.predicted, self._whole_variance)
        (_, t2, q, _), predictive_variances = self.distances, self.predictive_variances
        if (
            predictive_variances is not None and self.filled is not None
        ):  # a filled gap may well lie in a hole
            predictive_variances = predictive_variances * self.filled.is_whole
        return over_limits(limits, t2, q, predictive_variances, *residuals)

    def standardized_residuals(self) -> Array:
        return np.asarray((self.y - self.predicted) / np.sqrt(self._whole_variance))

    @cached
    def _whole_variance(self) -> Array:
        return self.variance()


def diagnosis(keys: Sequence[str | int], ratios: Array) -> dict[str, Array]:
    (names, causes), worst = _names(keys, ratios.shape[1]), worst_checks(ratios)
    report = dict(zip(names, ratios.T.copy(), strict=False))
    report["unusual"], report["cause"] = worst.astype(bool), causes[worst]
    return report


@functools.lru_cache(16)
def _names(keys: Sequence[str | int], count: int) -> tuple[list[str], Array]:
    names = ["t2", *(f"q_{key}" for key in keys), "residual"][:count]
    return names, np.array(["", *names])


def _leverage_map(diagnostics: Diagnostics, linear: LinearTerm) -> Model:
    assert diagnostics.uncertainty.leverage is not None
    return Model(linear.to_vector(diagnostics.uncertainty.leverage))


def _gaps(model: Model, block: Block, j: int) -> Array | None:
    if model.imputers is None:
        return None
    missing = np.isnan(block.arrays[j]) & ~np.isnan(model.linear.means[j])
    return missing if missing.any() else None
