"""The size of a prediction's error, at each entry of the response."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._arguments import check_flag, check_number
from mtot._diagnostics.noise import InputVariance, MeanVariance
from mtot._diagnostics.quantiles import exceeded_with, read_table
from mtot._fit.driver import LinearFit
from mtot._kernels import column_products, matmul, max_abs, sum_all
from mtot._model.frozen import Frozen
from mtot._types import Array, Shape

_ROUNDING, _SINGLE_ROUNDING = 1e-12, 1e-6
PAST_THE_EDGE = 0.05  # the share of the held-out samples that lie beyond it
CONSTANT_SHARE = 0.1  # of the least variance of any other entry


@dataclass(frozen=True, eq=False)
class Uncertainty(Frozen):
    """The error variance at an input is ``variance * (1 + ||scores @ leverage||²)``.

    `variance` is NaN where the data leaves no degrees of freedom to estimate it.
    """

    variance: Array
    leverage: Array | None
    dof: float

    def growth(self, scores: Array) -> Array:
        assert self.leverage is not None
        spread = matmul(self.leverage.T, scores.T)
        return 1 + column_products(spread, spread)

    def student(self, level: float) -> float:
        """The multiple of the standard deviation that bounds normal errors."""
        from scipy.special import stdtrit  # slow to import, and only needed here

        return float(stdtrit(self.dof, (1 + level) / 2))


@dataclass(frozen=True, eq=False)
class ErrorQuantiles(Frozen):
    """Held-out squared errors, over the variance that was expected of each, as quantiles.

    Where there is no leverage, the variance grows as ``base + slope * novelty``.
    """

    entries: Array
    is_normal: bool  # whether the entries' errors cannot be told from normal ones
    largest: Array  # of each sample
    means: Array  # of each sample
    base: float
    slope: float
    edge: float  # the novelty that few held-out samples pass
    caution: float  # what the chance of a miss is divided by, where the splits disagree
    by_level: MeanVariance | None
    by_sample: InputVariance | None
    predictive_variances: Array | None  # the quantiles of the model's own, if it has any

    def multiple(self, uncertainty: Uncertainty, level: float, band: bool) -> float:
        """How many standard deviations bound an entry, or all of a sample's entries."""
        level = 1 - (1 - level) / self.caution
        if self.is_normal:
            each = uncertainty.student(level)
        else:
            each = exceeded_with(self.entries, 1 - level) ** 0.5
        if not band or uncertainty.variance.size == 1:
            return each
        return max(each, exceeded_with(self.largest, 1 - level) ** 0.5)

    def variance_limit(self, chance: float) -> float:
        """What a usual sample's doubt passes with this chance; under the noise is no doubt."""
        assert self.predictive_variances is not None
        return max(exceeded_with(self.predictive_variances, chance), 2.0)

    def to_fields(self) -> dict[str, Any]:
        return {
            "entries": self.entries,
            "is_normal": self.is_normal,
            "largest": self.largest,
            "means": self.means,
            "caution": self.caution,
            "growth": [self.base, self.slope, self.edge],
            "by_level": self.by_level and vars(self.by_level),
            "by_sample": self.by_sample and vars(self.by_sample),
            "doubts": self.predictive_variances,
        }

    @classmethod
    def from_fields(cls, entry: dict[str, Any], shape: Shape, n_components: int) -> ErrorQuantiles:
        base, slope, edge = (check_number(value, "the errors' growth") for value in entry["growth"])
        entries, largest, means = (read_table(entry[k]) for k in ("entries", "largest", "means"))
        if (caution := check_number(entry["caution"], "caution")) < 1:
            raise ValueError("caution is below 1")
        by_level, by_sample, predictive_variances = (
            entry["by_level"],
            entry["by_sample"],
            entry["doubts"],
        )
        return cls(
            entries,
            check_flag(entry["is_normal"], "is_normal"),
            largest,
            means,
            base,
            slope,
            edge,
            caution,
            None if by_level is None else MeanVariance.from_fields(by_level, shape),
            None
            if by_sample is None
            else InputVariance.from_fields(by_sample, 2 * n_components + 1),
            None if predictive_variances is None else read_table(predictive_variances),
        )


def with_floor(variance: Array, fit: LinearFit) -> Array:
    """No error is smaller than rounding, and an entry that never varied might yet, a little."""
    mean = fit.subset.moments[-1].mean.reshape(variance.shape)
    total = sum_all(fit.totals) / fit.totals.size
    relative = _SINGLE_ROUNDING if fit.term.single else _ROUNDING
    absolute = max(_ROUNDING**2 * total, 1e-300)
    if variance.min() > (relative * max_abs(mean)) ** 2 + absolute:
        return variance
    rounding = (relative * mean) ** 2 + absolute
    least = np.min(variance, where=variance > rounding, initial=np.inf)
    return np.asarray(
        np.maximum(variance, np.maximum(rounding, CONSTANT_SHARE * least if least < np.inf else 0))
    )
