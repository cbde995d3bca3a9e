"""The fitted state behind prediction intervals and `diagnose`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mtot._arguments import check_number
from mtot._caching import Latest, cached
from mtot._diagnostics.deferred import Deferred
from mtot._diagnostics.monitor import Monitor
from mtot._diagnostics.uncertainty import EDGE_PROBABILITY, ErrorQuantiles, Uncertainty
from mtot._kernels import VarianceFunction
from mtot._model.array_fields import read_array, read_optional, read_squares
from mtot._model.frozen import Frozen
from mtot._model.model import Model
from mtot._types import Array

_Value = TypeVar("_Value")

FEWEST_TO_CALIBRATE = 4  # held-out samples
MOST_PROBES = 32  # directions that stand for the inputs' covariance in imputation errors


@dataclass(frozen=True, eq=False)
class Calibration(Frozen):
    """The part that is learned from the subsample."""

    monitor: Monitor
    errors: tuple[ErrorQuantiles, ...]  # one for each uncertainty
    # With missing="impute", for each input a factor F of its covariance F'F: (n_probes, ...).
    probes: tuple[Array, ...] | None


@dataclass(frozen=True, eq=False)
class Diagnostics(Frozen):
    uncertainties: tuple[Uncertainty, ...]  # of the linear term, then of the whole if that differs
    deferred: Deferred[Calibration] | None  # none in format 1, or for very few samples

    @cached
    def latest(self) -> Latest:
        """A cache of the latest derived values. It survives an update, but not a fit."""
        return Latest()

    def remembered(self, function: Callable[..., _Value], *arguments: object) -> _Value:
        """``function(self, *arguments)``, memoized for the latest arguments."""
        return self.latest.get(function.__name__, arguments, lambda: function(self, *arguments))

    @property
    def uncertainty(self) -> Uncertainty:
        return self.uncertainties[-1]

    @property
    def errors(self) -> ErrorQuantiles:
        return self.calibration().errors[len(self.uncertainties) - 1]

    @cached
    def has_predictive_variance(self) -> bool:
        return (
            self.deferred is not None
            and self.has_intervals
            and self.errors.predictive_variances is not None
        )

    @cached
    def is_heteroscedastic(self) -> bool:
        if self.deferred is None or not self.has_intervals:
            return False
        return self.errors.mean_variance is not None or self.errors.input_variance is not None

    @cached
    def needs_distances(self) -> bool:
        """Whether the variance depends on the monitor's components or leverage."""
        if self.deferred is None:
            return False
        return self.uncertainty.leverage_factor is None or self.errors.input_variance is not None

    @cached
    def variance_function(self) -> VarianceFunction:
        """The heteroscedastic error variance: noise variance times ``base + slope * leverage``.

        For `MTOT` base and slope are 1. For `MTOTCV` they are fitted, and at r > 1 times the
        distance of the data's edge, (r - 1)² times the linear term's error variance is added.
        """
        uncertainty, linear = self.uncertainty, self.uncertainties[0]
        if self.deferred is None:
            return VarianceFunction(uncertainty.variance, slope=1)
        errors, variance_limits = self.errors, (np.inf, 1.0, np.inf)
        if self.has_predictive_variance:
            edge, usual = errors.variance_limit(EDGE_PROBABILITY), errors.variance_limit(0.5)
            variance_limits = edge, usual, uncertainty.amplitude or np.inf
        noise_model = (
            uncertainty.variance,
            errors.mean_variance,
            errors.input_variance,
            variance_limits,
        )
        if uncertainty.leverage_factor is not None:
            return VarianceFunction(*noise_model, slope=1)
        extrapolation = np.fmax(linear.variance, uncertainty.variance)
        return VarianceFunction(*noise_model, errors.base, errors.slope, errors.edge, extrapolation)

    @cached
    def has_intervals(self) -> bool:
        return not np.isnan(self.uncertainty.variance).all()

    def calibration(self, feature: str = "this") -> Calibration:
        if self.deferred is None:
            raise ValueError(
                f"{feature} needs a refit: this model comes from a release that kept no record of "
                f"its held-out samples, or from fewer than {FEWEST_TO_CALIBRATE} samples"
            )
        return self.deferred.get()

    def require_errors(self, feature: str) -> None:
        if not self.has_intervals:
            raise ValueError(
                "this fit has as many parameters as samples, which leaves no residual to size "
                f"{feature} by: lower the ranks, raise alpha, or use MTOTCV"
            )

    def of_linear_term(self) -> Diagnostics:
        return replace(self, uncertainties=self.uncertainties[:1])

    def in_original_units(self, scale: Array) -> Diagnostics:
        scaled = (
            replace(u, variance=np.asarray(u.variance * np.square(scale, dtype=float)))
            for u in self.uncertainties
        )
        return replace(self, uncertainties=tuple(scaled))

    def to_fields(self) -> dict[str, Any]:
        uncertainty, calibration = self.uncertainty, None
        if self.deferred is not None:
            learned = self.deferred.get()
            errors = [quantiles.to_fields() for quantiles in learned.errors]
            calibration = learned.monitor.to_fields() | {"errors": errors, "probes": learned.probes}
        return {
            "variance": uncertainty.variance,
            "linear_variance": self.uncertainties[0].variance if self.uncertainties[1:] else None,
            "leverage": uncertainty.leverage_factor,
            "dof": uncertainty.dof,
            "linear_dof": self.uncertainties[0].dof,
            "amplitude": uncertainty.amplitude,
            "calibration": calibration,
        }

    @classmethod
    def from_fields(cls, tree: dict[str, Any], model: Model) -> Diagnostics:
        for name in "dof", "linear_dof":
            if not check_number(tree[name], name):
                raise ValueError(f"{name} is not positive")
        if tree["linear_variance"] is None and model.linear_share < 1:
            raise ValueError("linear_variance does not suit the model's terms")
        factor = read_optional(tree["leverage"], "leverage", (len(model.linear.mixing), None))
        shape = model.linear.output_mean.shape
        names = [("linear_variance", "linear_dof"), ("variance", "dof")]
        uncertainties = tuple(
            Uncertainty(read_squares(tree[name], name, shape, nan=True), factor, float(tree[dof]))
            for name, dof in names[tree["linear_variance"] is None :]
        )
        amplitude = check_number(tree["amplitude"], "amplitude")
        uncertainties = *uncertainties[:-1], replace(uncertainties[-1], amplitude=amplitude)
        diagnostics = cls(uncertainties, None)
        if tree["calibration"] is None:
            return diagnostics
        calibration = _read_calibration(tree["calibration"], model)
        if diagnostics.has_intervals and len(calibration.errors) < len(uncertainties):
            raise ValueError("the sizes of the held-out errors are missing")
        if factor is None and not all(errors.edge for errors in calibration.errors):
            raise ValueError("the edge of the data is missing")
        return cls(uncertainties, Deferred.of(calibration))


def _read_calibration(tree: dict[str, Any], model: Model) -> Calibration:
    shapes, probes = [mean.shape for mean in model.linear.means], None
    if model.imputers is not None:
        count, pairs = len(tree["probes"][0]), zip(tree["probes"], shapes, strict=True)
        if count > MOST_PROBES:
            raise ValueError("there are too many probes")
        probes = tuple(read_array(rows, "probes", (count, *shape)) for rows, shape in pairs)
    monitor, shape = Monitor.from_fields(tree, shapes), model.linear.output_mean.shape
    n_components = sum(monitor.covariance.sizes)
    errors = tuple(
        ErrorQuantiles.from_fields(entry, shape, n_components) for entry in tree["errors"]
    )
    return Calibration(monitor, errors, probes)
