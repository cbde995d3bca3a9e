"""The variance and the quantiles of a prediction's error, at each entry of the response."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._arguments import check_flag, check_number
from mtot._diagnostics.copula import Copula
from mtot._diagnostics.noise import InputVariance, MeanVariance
from mtot._diagnostics.quantiles import exceeded_with, read_table
from mtot._fit.driver import LinearFit
from mtot._kernels import column_products, matmul, max_abs, sum_all
from mtot._linalg import resolution_of
from mtot._model.frozen import Frozen
from mtot._types import Array, Shape

EDGE_PROBABILITY = 0.05  # the edge of the data is the held-out samples' 95th percentile
CONSTANT_FRACTION = 0.1  # a constant entry's variance, over the least of any other entry


@dataclass(frozen=True, eq=False)
class Uncertainty(Frozen):
    """The error variance at an input is ``variance * (1 + ||scores @ leverage_factor||²)``.

    `variance` is NaN where the data leaves no degrees of freedom to estimate it.
    """

    variance: Array
    leverage_factor: Array | None  # (n_scores, rank); None if the errors are cross-validated
    dof: float
    amplitude: float = 0.0  # what a predictive variance tends to far from the data, if known

    def growth(self, scores: Array) -> Array:
        """One plus the leverage of each row of `scores`, (n_samples, n_scores)."""
        assert self.leverage_factor is not None
        whitened = matmul(self.leverage_factor.T, scores.T)
        return 1 + column_products(whitened, whitened)

    def student(self, confidence: float) -> float:
        """The two-sided critical value of Student's t."""
        from scipy.special import stdtrit  # slow to import, and only needed here

        return float(stdtrit(self.dof, (1 + confidence) / 2))


@dataclass(frozen=True, eq=False)
class ErrorQuantiles(Frozen):
    """Quantile tables of the held-out squared errors, each over its expected variance.

    Without a `leverage_factor`, the variance grows as ``base + slope * leverage``.
    """

    entries: Array
    is_normal: bool  # whether the entries' errors cannot be told from normal ones
    largest: Array  # of each sample
    means: Array  # of each sample
    base: float
    slope: float
    edge: float  # the 95th percentile of the held-out leverage
    overdispersion: float  # divides the miss probability, where the folds disagree
    mean_variance: MeanVariance | None
    input_variance: InputVariance | None
    predictive_variances: Array | None  # their quantiles, for a nonlinear model
    copula: Copula | None  # formats 2 and 3 kept none

    def multiple(self, uncertainty: Uncertainty, confidence: float, band: bool) -> float:
        """How many standard deviations bound an entry, or all of a sample's entries."""
        confidence = 1 - (1 - confidence) / self.overdispersion
        if self.is_normal:
            pointwise = uncertainty.student(confidence)
        else:
            pointwise = exceeded_with(self.entries, 1 - confidence) ** 0.5
        if not band or uncertainty.variance.size == 1:
            return pointwise
        return max(pointwise, exceeded_with(self.largest, 1 - confidence) ** 0.5)

    def variance_limit(self, probability: float) -> float:
        """The predictive variance, over the noise's, exceeded with this probability; at least 2."""
        assert self.predictive_variances is not None
        return max(exceeded_with(self.predictive_variances, probability), 2.0)

    def to_fields(self) -> dict[str, Any]:
        return {
            "entries": self.entries,
            "is_normal": self.is_normal,
            "largest": self.largest,
            "means": self.means,
            "caution": self.overdispersion,
            "growth": [self.base, self.slope, self.edge],
            "by_level": self.mean_variance and vars(self.mean_variance),
            "by_sample": self.input_variance and vars(self.input_variance),
            "doubts": self.predictive_variances,
            "copula": self.copula and self.copula.to_fields(),
        }

    @classmethod
    def from_fields(cls, entry: dict[str, Any], shape: Shape, n_components: int) -> ErrorQuantiles:
        base, slope, edge = (check_number(value, "the errors' growth") for value in entry["growth"])
        entries, largest, means = (read_table(entry[k]) for k in ("entries", "largest", "means"))
        if (overdispersion := check_number(entry["caution"], "caution")) < 1:
            raise ValueError("caution is below 1")
        mean_variance, input_variance = entry["by_level"], entry["by_sample"]
        predictive_variances = entry["doubts"]
        return cls(
            entries,
            check_flag(entry["is_normal"], "is_normal"),
            largest,
            means,
            base,
            slope,
            edge,
            overdispersion,
            None if mean_variance is None else MeanVariance.from_fields(mean_variance, shape),
            None
            if input_variance is None
            else InputVariance.from_fields(input_variance, 2 * n_components + 1),
            None if predictive_variances is None else read_table(predictive_variances),
            None
            if entry["copula"] is None
            else Copula.from_fields(entry["copula"], math.prod(shape)),
        )


def with_floor(variance: Array, fit: LinearFit) -> Array:
    """Floor the variance at rounding error, and a constant entry's at a tenth of the least."""
    mean = fit.subset.moments[-1].mean.reshape(variance.shape)
    total = sum_all(fit.totals) / fit.totals.size
    relative = 4 * resolution_of(fit.term.single)  # a prediction adds rounding of its own
    absolute = max((4 * resolution_of(False)) ** 2 * total, 1e-300)
    if variance.min() > (relative * max_abs(mean)) ** 2 + absolute:
        return variance
    rounding = (relative * mean) ** 2 + absolute
    least = np.min(variance, where=variance > rounding, initial=np.inf)
    return np.asarray(
        np.maximum(
            variance, np.maximum(rounding, CONSTANT_FRACTION * least if least < np.inf else 0)
        )
    )
