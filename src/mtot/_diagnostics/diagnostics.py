"""What a model keeps of when to trust it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mtot._arguments import check_number
from mtot._caching import Latest, cached
from mtot._diagnostics.deferred import Deferred
from mtot._diagnostics.monitor import Monitor
from mtot._diagnostics.uncertainty import PAST_THE_EDGE, ErrorQuantiles, Uncertainty
from mtot._kernels import VarianceFunction
from mtot._model.array_fields import read_array, read_optional, read_squares
from mtot._model.frozen import Frozen
from mtot._model.model import Model
from mtot._types import Array

_Value = TypeVar("_Value")

FEWEST_TO_CALIBRATE = 4
MOST_PROBES = 32


@dataclass(frozen=True, eq=False)
class Calibration(Frozen):
    """The part that is learned from single samples."""

    monitor: Monitor
    errors: tuple[ErrorQuantiles, ...]  # one for each uncertainty
    # With missing="impute", a few rows for each input, whose products add up to the covariance.
    probes: tuple[Array, ...] | None


@dataclass(frozen=True, eq=False)
class Diagnostics(Frozen):
    uncertainties: tuple[Uncertainty, ...]  # of the linear term, then of the whole if that differs
    deferred: Deferred[Calibration] | None  # none in format 1, or for very few samples

    @cached
    def latest(self) -> Latest:
        """What the latest calls have derived from this. It outlasts an update, but not a fit."""
        return Latest()

    def remembered(self, function: Callable[..., _Value], *arguments: object) -> _Value:
        """``function(self, *arguments)``, which is not called again for the same ones in a row."""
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
    def needs_distances(self) -> bool:
        """Whether the variance follows what the monitor measures."""
        if self.deferred is None:
            return False
        return self.uncertainty.leverage is None or self.errors.by_sample is not None

    @cached
    def variance_function(self) -> VarianceFunction:
        """Where there is a leverage, that is a sample's novelty."""
        own, linear = self.uncertainty, self.uncertainties[0]
        if self.deferred is None:
            return VarianceFunction(own.variance, slope=1)
        errors, variance_limits = self.errors, (np.inf, 1.0)
        if self.has_predictive_variance:
            variance_limits = errors.variance_limit(PAST_THE_EDGE), errors.variance_limit(0.5)
        laws = own.variance, errors.by_level, errors.by_sample, variance_limits
        if own.leverage is not None:
            return VarianceFunction(*laws, slope=1)
        beyond = np.fmax(linear.variance, own.variance)
        return VarianceFunction(*laws, errors.base, errors.slope, errors.edge, beyond)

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
            replace(u, variance=np.asarray(u.variance * scale**2)) for u in self.uncertainties
        )
        return replace(self, uncertainties=tuple(scaled))

    def to_fields(self) -> dict[str, Any]:
        own, calibration = self.uncertainty, None
        if self.deferred is not None:
            found = self.deferred.get()
            errors = [quantiles.to_fields() for quantiles in found.errors]
            calibration = found.monitor.to_fields() | {"errors": errors, "probes": found.probes}
        return {
            "variance": own.variance,
            "linear_variance": self.uncertainties[0].variance if self.uncertainties[1:] else None,
            "leverage": own.leverage,
            "dof": own.dof,
            "linear_dof": self.uncertainties[0].dof,
            "calibration": calibration,
        }

    @classmethod
    def from_fields(cls, tree: dict[str, Any], model: Model) -> Diagnostics:
        for name in "dof", "linear_dof":
            if not check_number(tree[name], name):
                raise ValueError(f"{name} is not positive")
        if tree["linear_variance"] is None and model.linear_share < 1:
            raise ValueError("linear_variance does not suit the model's terms")
        leverage = read_optional(tree["leverage"], "leverage", (len(model.linear.mixing), None))
        shape = model.linear.output_mean.shape
        names = [("linear_variance", "linear_dof"), ("variance", "dof")]
        uncertainties = tuple(
            Uncertainty(read_squares(tree[name], name, shape, nan=True), leverage, float(tree[dof]))
            for name, dof in names[tree["linear_variance"] is None :]
        )
        diagnostics = cls(uncertainties, None)
        if tree["calibration"] is None:
            return diagnostics
        calibration = _read_calibration(tree["calibration"], model)
        if diagnostics.has_intervals and len(calibration.errors) < len(uncertainties):
            raise ValueError("the sizes of the held-out errors are missing")
        if leverage is None and not all(own.edge for own in calibration.errors):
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
    n_components = sum(monitor.spread.sizes)
    errors = tuple(ErrorQuantiles.from_fields(own, shape, n_components) for own in tree["errors"])
    return Calibration(monitor, errors, probes)
