"""Prediction intervals and the checks of `diagnose`, for a block of samples."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from mtot._caching import cached
from mtot._data.blocks import Block
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.filled_inputs import FilledInputs
from mtot._diagnostics.limits import Multiples, recent_weight
from mtot._diagnostics.monitor import Distances
from mtot._kernels import bounds_about, over_limits, row_squares, worst_checks
from mtot._model.linear import LinearTerm
from mtot._model.model import Model
from mtot._types import Array


class Assessment:
    """Each part is computed lazily, so a caller pays only for what it uses."""

    def __init__(
        self,
        model: Model,
        diagnostics: Diagnostics,
        inputs: list[Array],
        y: Array | None = None,
        missing: Sequence[Array | None] = (),
    ) -> None:
        """The inputs are finite; `missing` marks the entries of each that have been imputed."""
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
        missing = [_missing_mask(model, block, j) for j in range(count)]
        has_missing = any(mask is not None for mask in missing)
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

    def variance(self, imputation_factor: float = 1.0, is_central: bool = False) -> Array:
        """Each entry's error variance, plus `imputation_factor` times that due to imputation.

        With `is_central`, it is as if the sample had no leverage.
        """
        model, diagnostics, predicted = self.model, self.diagnostics, self.predicted
        imputation_variance = self.filled.variance if self.filled and imputation_factor else None
        components = leverage = recent_factors = None
        if diagnostics.needs_distances:
            components, _, _, leverage = self.distances
        if diagnostics.uncertainty.leverage_factor is not None:
            leverage_map = diagnostics.remembered(_leverage_map, model.linear)
            leverage = row_squares(leverage_map.predict(self.inputs))
        if recent := model.recent_errors:  # more telling than the distance from the training set
            recent_factors = recent.growth(self.inputs)
        variance = diagnostics.variance_function(
            predicted,
            None if is_central else leverage,
            components,
            self.predictive_variances,
            recent_factors,
            recent_weight(recent),
        )
        if recent:
            variance *= recent.profile
        if imputation_variance is not None:
            variance += imputation_factor * imputation_variance
        return variance

    def noise_variance(self, row: int, predicted: Array) -> Array:
        """What the fit expects of one sample's noise, given its prediction; leverage aside."""
        components = variances = None
        if self.diagnostics.errors.input_variance is not None:
            components, variances = self.distances.components[row], self.predictive_variances
        variances = None if variances is None else variances[row : row + 1]
        function = self.diagnostics.variance_function
        return function(predicted[None], None, components, variances, np.ones(1), 1.0)[0, ...]

    def bounds(self, multiples: Multiples) -> Array:
        """Lower and upper bounds, of shape (n_samples, 2, ...).

        They are ``predicted ± sqrt(q² * model variance + z² * imputation variance)``.
        """
        q, z = multiples
        return bounds_about(self.predicted, self.variance((z / (q or 1)) ** 2), q)

    def checks(self, limits: Array) -> Array:
        """T², the Qs and any residual over their control limits: (n_samples, n_checks)."""
        residuals = () if self.y is None else (self.y, self.predicted, self._total_variance)
        (_, t2, q, _), predictive_variances = self.distances, self.predictive_variances
        if predictive_variances is not None and self.filled is not None:
            # Imputation alone may put a sample where there is no training data.
            predictive_variances = predictive_variances * self.filled.is_complete
        return over_limits(limits, t2, q, predictive_variances, *residuals)

    def standardized_residuals(self) -> Array:
        return np.asarray((self.y - self.predicted) / np.sqrt(self._total_variance))

    @cached
    def _total_variance(self) -> Array:
        return self.variance()


def diagnosis(keys: Sequence[str | int], ratios: Array) -> dict[str, Array]:
    """The dict that `diagnose` returns, from `ratios` of shape (n_samples, n_checks)."""
    (names, causes), worst = _names(keys, ratios.shape[1]), worst_checks(ratios)
    report = dict(zip(names, ratios.T.copy(), strict=False))
    report["unusual"], report["cause"] = worst.astype(bool), causes[worst]
    return report


@functools.lru_cache(16)
def _names(keys: Sequence[str | int], count: int) -> tuple[list[str], Array]:
    names = ["t2", *(f"q_{key}" for key in keys), "residual"][:count]
    return names, np.array(["", *names])


def _leverage_map(diagnostics: Diagnostics, linear: LinearTerm) -> Model:
    """The linear map from the inputs to a vector whose squared norm is the leverage."""
    assert diagnostics.uncertainty.leverage_factor is not None
    return Model(linear.to_vector(diagnostics.uncertainty.leverage_factor))


def _missing_mask(model: Model, block: Block, j: int) -> Array | None:
    """Which entries of input j were imputed, or None if none were. Masked ones do not count."""
    if model.imputers is None:
        return None
    missing = np.isnan(block.arrays[j]) & ~np.isnan(model.linear.means[j])
    return missing if missing.any() else None
