"""The size of a prediction's error, at each entry of the response."""

from __future__ import annotations

from dataclasses import dataclass

from mtot._kernels import column_products, matmul
from mtot._model.frozen import Frozen
from mtot._model.monitor import Monitor
from mtot._model.quantiles import exceeded_with
from mtot._types import Array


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
class ErrorSizes(Frozen):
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


@dataclass(frozen=True, eq=False)
class Calibration(Frozen):
    """What a model knows of when to trust it."""

    monitor: Monitor
    errors: tuple[ErrorSizes, ...]  # of the linear part, and then of the whole if that differs
    # With missing="impute", a few rows for each input, whose products add up to the covariance.
    probes: tuple[Array, ...] | None
