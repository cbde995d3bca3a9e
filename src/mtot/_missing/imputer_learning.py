"""Learning an `Imputer` from samples with gaps.

A tenth of the observed entries is hidden. The rank grows, and finer interpolation is added, for as
long as that predicts them better.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtot._compress.moments import Moments, observed_mean
from mtot._data.hyperparameters import SHORTEST_SMOOTH_MODE, ScaleRule
from mtot._kernels import column_moments, matmul, ridge_with_missing
from mtot._linalg import leading_vectors, rounding_of, squared_norm
from mtot._missing.imputer import Imputer, Interpolator
from mtot._types import Array

_RANKS = (1, 2, 3, 5, 8, 16, 32)
_WIDTHS = (16.0, 8.0, 4.0, 2.0, 1.0)
_ROUNDS = 10  # at one rank, times the share that is missing
_FINAL_ROUNDS = 2  # on all the observed entries
_GAIN = 0.99  # a step must lower the hidden entries' error to this share
_LEAST_NOISE = 1e-10  # against the leading variance: keeps every solve well conditioned
_TRIAL_SAMPLES = 32


class _Trial(NamedTuple):
    error: float
    imputer: Imputer
    filled: Array


def learn_imputer(array: Array, weights: Array, scaled: ScaleRule = None) -> Imputer:
    """Fit the model to the samples that have weight."""
    if scaled is not None:
        eps = rounding_of(array.dtype == np.float32)
        scale = Moments.of_observed(array, weights).stds(array.shape[1:], scaled, True, eps)
        return replace(learn_imputer(array / scale, weights), scale=scale)
    data = array[weights > 0].astype(np.float64, copy=False)
    weights = weights[weights > 0] / weights.sum()
    flat = data.reshape(len(data), -1)
    mean, seen = observed_mean(flat, weights), ~np.isnan(flat).all(axis=0)
    imputer = Imputer(mean, np.zeros((len(mean), 1)), _smooth_modes(data, mean))
    n_varying = int(np.count_nonzero(np.nan_to_num(flat - mean).any(axis=0)))
    most = min(_RANKS[-1], len(data) // 3, n_varying // 2)

    if not np.isnan(flat[:, seen]).any():
        # Nothing can be overfitted to guesses here, so the noise alone bounds the rank.
        if most:
            imputer = _principal_axes(imputer, np.nan_to_num(flat - mean), weights, most, n_varying)
        some = data[:: math.ceil(len(data) / _TRIAL_SAMPLES)]
        return _HiddenEntries(some, 0.7, imputer.smooth_modes).try_out(imputer).imputer

    hidden = _HiddenEntries(data, 0.1, imputer.smooth_modes)
    starts = [replace(imputer, mean=start) for start in hidden.means(weights, mean)]
    best = latest = min(map(hidden.try_out, starts), key=lambda trial: trial.error)
    best_rank, rounds = 0, max(round(_ROUNDS * np.isnan(hidden.visible).mean()), 1)
    for rank in _RANKS:
        if rank > min(most, 2 * best_rank + 2):
            break
        for round_ in range(rounds):
            imputer = _refit(latest.imputer, hidden.visible, latest.filled, weights, rank)
            previous, latest = latest, hidden.try_out(imputer)
            if latest.error < _GAIN * best.error:
                best, best_rank = latest, rank
            if round_ and latest.error >= _GAIN * previous.error:
                break
    imputer = best.imputer
    for _ in range(_FINAL_ROUNDS if best_rank else 0):
        imputer = _refit(imputer, data, imputer.fill(data), weights, best_rank)
    return imputer


class _HiddenEntries:
    """The data with a share of its observed entries hidden, to judge imputers by."""

    def __init__(self, data: Array, share: float, smooth_modes: tuple[int, ...]) -> None:
        observed = np.flatnonzero(~np.isnan(data))
        self.where = np.random.default_rng(0).choice(observed, int(share * len(observed)), False)
        self.truth, self.visible = data.take(self.where), data.copy()
        self.visible.put(self.where, np.nan)
        self.missing, self.modes = np.isnan(self.visible), smooth_modes
        longest = max((data.shape[mode + 1] for mode in smooth_modes), default=0)
        self.interpolators = [
            Interpolator(self.missing, smooth_modes, width)
            for width in _WIDTHS
            if width <= longest / 4
        ]

    def means(self, weights: Array, fallback: Array) -> list[Array]:
        """Each position's own mean, which is rough if few samples have it, and smoothed ones."""
        mean = observed_mean(self.visible.reshape(len(weights), -1), weights, fallback)
        image, level = mean.reshape(1, *self.visible.shape[1:]), mean.mean()
        smoothed = (
            Interpolator(np.zeros(image.shape, bool), self.modes, fine.width)(image - level) + level
            for fine in self.interpolators
        )
        return [mean, *(values.reshape(-1) for values in smoothed)]

    def try_out(self, imputer: Imputer) -> _Trial:
        """Give the imputer each width, coarsest first, that lowers its error; and that error."""
        estimate, widths = imputer.low_rank(self.visible, imputer.mean), []
        error = squared_norm(self.truth - estimate.take(self.where))
        for interpolator in self.interpolators:
            refined = estimate + interpolator(self.visible - estimate)
            refined_error = squared_norm(self.truth - refined.take(self.where))
            if refined_error < _GAIN * error:
                estimate, error = refined, refined_error
                widths.append(interpolator.width)
        filled = np.where(self.missing, estimate, self.visible)
        return _Trial(error, replace(imputer, widths=tuple(widths)), filled)


def _smooth_modes(data: Array, mean: Array) -> tuple[int, ...]:
    """The modes along which neighbouring entries are clearly correlated."""
    centred, modes = data - mean.reshape(data.shape[1:]), []
    for mode, size in enumerate(data.shape[1:]):
        along = np.moveaxis(centred, mode + 1, 0)
        if size >= SHORTEST_SMOOTH_MODE:
            a, b = along[1:], along[:-1]
            if np.nansum(a * b) > np.nansum((a - b) ** 2) / 4:  # a correlation of a third
                modes.append(mode)
    return tuple(modes)


def _principal_axes(
    imputer: Imputer, centred: Array, weights: Array, rank: int, n_varying: int
) -> Imputer:
    centred = centred * np.sqrt(weights)[:, None]
    variances, axes = leading_vectors(centred, 1, rank)
    n_left = max(min(len(centred) - 1, n_varying) - len(variances), 1)
    noise = max((squared_norm(centred) - variances.sum()) / n_left, _LEAST_NOISE * variances[0])
    return replace(imputer, loadings=axes * np.sqrt(np.maximum(variances / noise - 1, 0)))


def _refit(imputer: Imputer, data: Array, filled: Array, weights: Array, rank: int) -> Imputer:
    """Take the samples' scores from `filled`, and regress each position's own entries on them.

    Loadings fitted to the filled entries too would mostly learn their own earlier guesses.
    """
    n, roots = len(data), np.sqrt(weights * len(data))[:, None]
    filled = filled.reshape(n, -1)
    mean = column_moments(filled, weights)[0]
    centred = (filled - mean) * roots
    squares, axes = leading_vectors(centred, 1, rank)
    if not squares[0]:
        return imputer
    scores, observed = matmul(centred, axes), (data.reshape(n, -1) - mean) * roots
    n_observed, size = np.count_nonzero(~np.isnan(observed)), len(mean)
    dof = max(n_observed - size - len(squares) * (n + size - len(squares)), n_observed / 10)
    unexplained = float(np.nansum((observed - matmul(scores, axes.T)) ** 2))
    noise = math.sqrt(max(unexplained / dof, _LEAST_NOISE * squares[0] / n))

    # Beforehand, an axis has entries of variance 1 / size, and the mean is as unsure as a sample.
    scales = np.append(np.sqrt(squares), math.sqrt(squares.sum())) / math.sqrt(n * size) / noise
    factors = np.hstack([scores / np.sqrt(squares / n), roots]) * scales
    coefficients = ridge_with_missing(observed.T, factors) * scales
    return replace(imputer, mean=mean + coefficients[:, -1], loadings=coefficients[:, :-1] / noise)
