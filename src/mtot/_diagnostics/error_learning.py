"""From the subsample's residuals, to the `ErrorQuantiles` that set intervals and limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtot._data.subsample import blocks_of
from mtot._diagnostics.monitor_learning import Located
from mtot._diagnostics.noise import InputVariance, MeanVariance, feature_groups, noise_features
from mtot._diagnostics.quantiles import exceeded_with, tabulate
from mtot._diagnostics.uncertainty import CONSTANT_SHARE, PAST_THE_EDGE, ErrorQuantiles, Uncertainty
from mtot._kernels import studentize
from mtot._linalg import beyond_a_gap
from mtot._types import Array, Bases

_POOLED = 1 << 14  # single entries whose errors are looked at
_STRIDE = 7919  # a prime, so that each sample has other entries looked at
_LEVELS = (0.5, 0.8, 0.9, 0.95, 0.99)  # at which the errors are compared with normal ones
_STEEPNESS = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0)  # at the median novelty, its term over the constant
_USUAL_MISSES = 0.1  # a share of the held-out entries
_HANDFUL = 10
_WILD, _APART = 5.0, 2.0  # times the upper quartile of the errors, and times the next smaller one


class ErrorSummary(NamedTuple):
    """For some samples of the subsample, their squared errors over their variances."""

    positions: Array
    means: Array
    largest: Array
    entries: Array  # a few of them
    by_level: MeanVariance | None = None  # which the variances allow for
    predictive_variances: Array | None = None


class Summarizer:
    """Takes residuals that went into `variance`, and sizes them as if they had not."""

    def __init__(self, variance: Array, dof: float, n_rows: int) -> None:
        variance, self.dof = variance.reshape(-1), max(dof, 2.0)
        least = np.fmin.reduce(variance)
        known, above = variance >= least, variance > least
        # Several entries that share the least variance are constants, which would dilute the rest.
        are_constants = 0 < np.count_nonzero(above) < np.count_nonzero(known) - 1
        floor = least * (1 if are_constants else CONSTANT_SHARE)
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
        rows: Array | None = None,
    ) -> ErrorSummary:
        """`predicted` is as for `expand`, and is of these `rows` of `observed`.

        `factors` give back what the fit took from each row.
        """
        starts = _STRIDE * positions[:, None] % len(self.columns)
        picks = self.columns.take(starts + self.steps, mode="wrap")
        found = studentize(
            *predicted, observed, self.units, self.floors, factors, self.dof, picks, rows
        )
        means = found[:, 0] / np.where(found[:, 1], found[:, 1], np.nan)
        return ErrorSummary(positions, means, found[:, 2], found[:, 3:])


def error_quantiles(
    summary: ErrorSummary, uncertainty: Uncertainty, located: Located, owners: Array
) -> ErrorQuantiles:
    counted = ~np.isnan(summary.means)
    positions, means = summary.positions[counted], summary.means[counted]
    base, slope, edge, growth = 1.0, 0.0, 0.0, np.ones(len(means))
    if uncertainty.leverage is None:
        known = located.novelty[~np.isnan(located.novelty)]
        typical = float(np.median(known)) or 1.0
        own = np.nan_to_num(located.novelty[positions], nan=typical)
        base, slope = _fit_growth(own / typical, means)
        slope, edge = slope / typical, exceeded_with(tabulate(known), PAST_THE_EDGE) or 1.0
        growth = base + slope * own

    predictive_variances = (
        None
        if summary.predictive_variances is None
        else np.nan_to_num(summary.predictive_variances[positions], nan=1.0)
    )
    features, groups = (
        noise_features(located.components[positions], predictive_variances),
        feature_groups(located.sizes),
    )
    by_sample, factors = InputVariance.learn(
        features, groups, means / growth, blocks_of(owners[positions])
    )
    growth = growth * factors

    entries, means = summary.entries[counted] / growth[:, None], means / growth
    caution = _caution(entries, owners[positions]) if uncertainty.leverage is None else 1.0
    entries = np.sort(entries[~np.isnan(entries)])
    # In a handful of held-out errors, each one's share in the others' fits hides the largest.
    for_few = 1 + (_HANDFUL / len(means)) ** 2 if uncertainty.leverage is None else 1.0
    return ErrorQuantiles(
        tabulate(entries),
        _look_normal(entries, uncertainty),
        tabulate(summary.largest[counted] / growth, sure_count=1, caution=for_few),
        tabulate(without_wild(means)),
        base,
        slope,
        edge,
        caution,
        summary.by_level,
        by_sample,
        None if predictive_variances is None else tabulate(predictive_variances),
    )


def without_wild(means: Array) -> Array:
    """Several wild samples would set the limit between them, and so hide each other."""
    return np.asarray(
        means[~beyond_a_gap(means, _WILD**2 * float(np.quantile(means, 0.75)), _APART**2)]
    )


def _fit_growth(novelty: Array, squares: Array) -> tuple[float, float]:
    """The most likely of a few lines for the squares, in units of their mean."""

    def line(steepness: float) -> tuple[float, float, float]:
        shape = 1 + steepness * novelty
        size = float(np.mean(squares / shape) / squares.mean()) if squares.any() else 1.0
        return float(np.mean(np.log(size * shape))), size, size * steepness

    return min(map(line, _STEEPNESS))[1:]


def _caution(entries: Array, owners: Array) -> float:
    """Where whole splits miss at different rates, as under drift, they are the samples that count.

    A few of them understate how different the next may be. This is 1 plus the squared
    relative spread of their rates, beyond what chance explains.
    """
    counts = np.sum(~np.isnan(entries), axis=1)
    misses = np.sum(entries > np.nanquantile(entries, 1 - _USUAL_MISSES), axis=1)
    rates, blocks = misses[counts > 0] / counts[counts > 0], blocks_of(owners[counts > 0])
    if len(blocks) < 2:
        return 1.0
    between = np.var([rates[block].mean() for block in blocks], ddof=1)
    by_chance = rates.var() * np.mean([1 / len(block) for block in blocks])
    return 1 + max(float(between - by_chance), 0) / _USUAL_MISSES**2


def _look_normal(ordered: Array, uncertainty: Uncertainty) -> bool:
    """Student's quantiles are the more exact, for as long as nothing speaks against them."""
    for level in _LEVELS:
        inside = np.searchsorted(ordered, uncertainty.student(level) ** 2)
        if abs(inside - level * len(ordered)) > 3 * (len(ordered) * level * (1 - level)) ** 0.5:
            return False
    return True
