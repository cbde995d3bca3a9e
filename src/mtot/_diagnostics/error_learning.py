"""From the subsample's residuals, to the `ErrorQuantiles` that set intervals and limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtot._data.subsample import blocks_of
from mtot._diagnostics.copula import Copula
from mtot._diagnostics.monitor_learning import SubsampleScores
from mtot._diagnostics.noise import InputVariance, MeanVariance, feature_groups, noise_features
from mtot._diagnostics.quantiles import exceeded_with, tabulate
from mtot._diagnostics.uncertainty import (
    CONSTANT_FRACTION,
    EDGE_PROBABILITY,
    ErrorQuantiles,
    Uncertainty,
)
from mtot._kernels import studentize
from mtot._linalg import beyond_a_gap
from mtot._types import Array, Bases

_POOLED = 1 << 14  # most single-entry errors that are kept, over all samples
# Whole residuals are kept for the copula: as many as make this many values, within this range.
_KEPT_VALUES, _FEWEST_KEPT, _MOST_KEPT = 1 << 20, 40, 500
_STRIDE = 7919  # a prime, so that each sample contributes different entries
_CONFIDENCES = (0.5, 0.8, 0.9, 0.95, 0.99)  # at which coverage is compared with Student's t
_RELATIVE_SLOPES = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0)  # slope * median leverage / base
_MISS_RATE = 0.1  # the nominal miss rate at which folds are compared
_HANDFUL = 10  # with m held-out samples, a band's miss probability is divided by 1 + (10 / m)²
# An outlier's RMS error exceeds these multiples of the upper quartile and of the next smaller one.
_OUTLIER, _SEPARATION = 5.0, 2.0


class ErrorSummary(NamedTuple):
    """Squared studentized residuals of m samples of the subsample."""

    positions: Array  # (m,), in the subsample
    means: Array  # (m,), over each sample's entries
    largest: Array  # (m,)
    entries: Array  # (m, n_picks)
    is_kept: Array  # (m,), whether a sample's whole residual is among the `residuals`
    residuals: Array  # (n_kept, n_entries), signed, and over their entries' standard deviations
    mean_variance: MeanVariance | None = None  # already divided out
    predictive_variances: Array | None = None


class Studentizer:
    """Externally studentize residuals: each is left out of the variance that divides it."""

    def __init__(self, variance: Array, dof: float, n_rows: int) -> None:
        variance, self.dof = variance.reshape(-1), max(dof, 2.0)
        least = np.fmin.reduce(variance)
        known, above = variance >= least, variance > least
        # Several entries tied at the least variance are constants, which would dilute the rest.
        are_constants = 0 < np.count_nonzero(above) < np.count_nonzero(known) - 1
        floor = least * (1 if are_constants else CONSTANT_FRACTION)
        inverse = 1 / variance
        self.floors = np.maximum(floor * inverse, 1e-12, dtype=np.float32)
        self.units = np.sqrt(inverse, out=inverse)
        [self.columns] = (above if are_constants else known).nonzero()
        count = min(len(self.columns), max(_POOLED // n_rows, 1))
        self.steps = np.arange(count) * len(self.columns) // count

    def __call__(
        self,
        positions: Array,
        predicted: tuple[Array, Bases, Array | None],
        observed: Array,
        factors: Array,
        is_kept: Array,
        rows: Array | None = None,
    ) -> ErrorSummary:
        """`predicted` is as for `expand`, and is of these `rows` of `observed`.

        `factors`, of shape (m,), multiply each row's squares to correct for its leverage.
        """
        starts = _STRIDE * positions[:, None] % len(self.columns)
        picks = self.columns.take(starts + self.steps, mode="wrap")
        squares, kept = studentize(
            *predicted, observed, self.units, self.floors, factors, self.dof, picks, rows, is_kept
        )
        means = squares[:, 0] / np.where(squares[:, 1], squares[:, 1], np.nan)
        return ErrorSummary(positions, means, squares[:, 2], squares[:, 3:], is_kept, kept)


def rows_to_keep(n: int, size: int) -> Array:
    """Evenly spaced flags, (n,), for the residuals that the copula is learned from."""
    count = min(max(_KEPT_VALUES // size, _FEWEST_KEPT), _MOST_KEPT)
    return np.arange(n) * count % n < count


def error_quantiles(
    summary: ErrorSummary, uncertainty: Uncertainty, scores: SubsampleScores, owners: Array
) -> ErrorQuantiles:
    """Fit the variance's dependence on leverage and inputs, and tabulate the scaled errors."""
    counted = ~np.isnan(summary.means)
    positions, means = summary.positions[counted], summary.means[counted]
    base, slope, edge, growth = 1.0, 0.0, 0.0, np.ones(len(means))
    if uncertainty.leverage_factor is None:
        known = scores.leverage[~np.isnan(scores.leverage)]
        typical = float(np.median(known)) or 1.0
        leverage = np.nan_to_num(scores.leverage[positions], nan=typical)
        base, slope = _fit_growth(leverage / typical, means)
        slope, edge = slope / typical, exceeded_with(tabulate(known), EDGE_PROBABILITY) or 1.0
        growth = base + slope * leverage

    predictive_variances = (
        None
        if summary.predictive_variances is None
        else np.nan_to_num(summary.predictive_variances[positions], nan=1.0)
    )
    features, groups = (
        noise_features(scores.components[positions], predictive_variances),
        feature_groups(scores.sizes),
    )
    input_variance, factors = InputVariance.learn(
        features, groups, means / growth, blocks_of(owners[positions])
    )
    growth = growth * factors

    stds = np.ones(len(counted), np.float32)
    stds[counted] = np.sqrt(growth)
    kept = summary.residuals / stds[summary.is_kept, None]
    entries, means = summary.entries[counted] / growth[:, None], means / growth
    overdispersion = (
        _overdispersion(entries, owners[positions]) if uncertainty.leverage_factor is None else 1.0
    )
    entries = np.sort(entries[~np.isnan(entries)])
    # With few samples, each one's influence on the others' fits masks the largest error.
    small_sample_factor = (
        1 + (_HANDFUL / len(means)) ** 2 if uncertainty.leverage_factor is None else 1.0
    )
    return ErrorQuantiles(
        tabulate(entries),
        _look_normal(entries, uncertainty),
        tabulate(summary.largest[counted] / growth, sure_count=1, inflation=small_sample_factor),
        tabulate(drop_outliers(means)),
        base,
        slope,
        edge,
        overdispersion,
        summary.mean_variance,
        input_variance,
        None if predictive_variances is None else tabulate(predictive_variances),
        Copula.learn(kept, means),
    )


def drop_outliers(means: Array) -> Array:
    """Drop outlying mean squares, which would raise the control limit and mask each other."""
    return np.asarray(
        means[~beyond_a_gap(means, _OUTLIER**2 * float(np.quantile(means, 0.75)), _SEPARATION**2)]
    )


def _fit_growth(leverage: Array, squares: Array) -> tuple[float, float]:
    """Fit ``E[squares] / mean(squares) = base + slope * leverage``, and return base and slope.

    It maximises the normal likelihood over a grid of slopes. Both arrays have shape (m,).
    """

    def line(relative_slope: float) -> tuple[float, float, float]:
        shape = 1 + relative_slope * leverage
        base = float(np.mean(squares / shape) / squares.mean()) if squares.any() else 1.0
        return float(np.mean(np.log(base * shape))), base, base * relative_slope

    return min(map(line, _RELATIVE_SLOPES))[1:]


def _overdispersion(entries: Array, owners: Array) -> float:
    """Return 1 + c², with c the folds' coefficient of variation in miss rate, beyond chance.

    Where whole folds miss at different rates, as under drift, a few of them understate how
    different the next may be. `entries` has shape (m, n_picks).
    """
    counts = np.sum(~np.isnan(entries), axis=1)
    misses = np.sum(entries > np.nanquantile(entries, 1 - _MISS_RATE), axis=1)
    rates, blocks = misses[counts > 0] / counts[counts > 0], blocks_of(owners[counts > 0])
    if len(blocks) < 2:
        return 1.0
    between = np.var([rates[block].mean() for block in blocks], ddof=1)
    by_chance = rates.var() * np.mean([1 / len(block) for block in blocks])
    return 1 + max(float(between - by_chance), 0) / _MISS_RATE**2


def _look_normal(ordered: Array, uncertainty: Uncertainty) -> bool:
    """Whether Student's t covers these sorted squares within 3 binomial standard errors.

    If so its quantiles are used, as they are more precise than empirical ones.
    """
    for p in _CONFIDENCES:
        inside = np.searchsorted(ordered, uncertainty.student(p) ** 2)
        if abs(inside - p * len(ordered)) > 3 * (len(ordered) * p * (1 - p)) ** 0.5:
            return False
    return True
