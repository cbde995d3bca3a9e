"""Fit an `Imputer` to samples with missing values.

A tenth of the observed entries is held out, to choose the rank, the kernel bandwidths, and whether
to smooth the mean. The rank grows, and finer bandwidths are added, while the held-out error falls.
A complete input gets the largest rank, and only its bandwidths are chosen.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtot._compress.moments import Moments, observed_mean
from mtot._data.hyperparameters import SHORTEST_SMOOTH_MODE, ScaleRule
from mtot._kernels import column_moments, matmul, ridge_with_missing
from mtot._linalg import leading_vectors, squared_norm
from mtot._missing.imputer import Imputer, Interpolator
from mtot._types import Array

_RANKS = (1, 2, 3, 5, 8, 16, 32)  # also at most n_samples / 3, and half the varying entries
_WIDTHS = (16.0, 8.0, 4.0, 2.0, 1.0)  # kernel bandwidths; up to a quarter of the longest mode
_ROUNDS = 10  # iterations at each rank, times the fraction of entries that is missing
_FINAL_ROUNDS = 2  # iterations on all the observed entries, once the rank is chosen
_ERROR_RATIO = 0.99  # a step must lower the held-out error to this fraction
_MIN_NOISE = 1e-10  # relative to the top eigenvalue: keeps every solve well conditioned
_TRIAL_SAMPLES = 32  # of a complete input, on which its bandwidths are chosen


class _Trial(NamedTuple):
    error: float
    imputer: Imputer
    filled: Array


def learn_imputer(array: Array, weights: Array, scaled: ScaleRule = None) -> Imputer:
    """Fit an imputer to the samples of non-zero weight in `array`, (n_samples, ...)."""
    if scaled is not None:
        single = array.dtype == np.float32
        scale = Moments.of_observed(array, weights).stds(array.shape[1:], scaled, True, single)
        return replace(learn_imputer(array / scale, weights), scale=scale)
    data = array[weights > 0].astype(np.float64, copy=False)
    weights = weights[weights > 0] / weights.sum()
    flat = data.reshape(len(data), -1)
    mean, ever_observed = observed_mean(flat, weights), ~np.isnan(flat).all(axis=0)
    imputer = Imputer(mean, np.zeros((len(mean), 1)), _smooth_modes(data, mean))
    n_varying = int(np.count_nonzero(np.nan_to_num(flat - mean).any(axis=0)))
    max_rank = min(_RANKS[-1], len(data) // 3, n_varying // 2)

    if not np.isnan(flat[:, ever_observed]).any():
        # There are no imputed values to overfit, so shrinkage by the noise alone limits the rank.
        if max_rank:
            imputer = _fit_ppca(imputer, np.nan_to_num(flat - mean), weights, max_rank, n_varying)
        trial_samples = data[:: math.ceil(len(data) / _TRIAL_SAMPLES)]
        return _HeldOutEntries(trial_samples, 0.7, imputer.smooth_modes).evaluate(imputer).imputer

    held_out = _HeldOutEntries(data, 0.1, imputer.smooth_modes)
    starts = [replace(imputer, mean=start) for start in held_out.means(weights, mean)]
    best = latest = min(map(held_out.evaluate, starts), key=lambda trial: trial.error)
    best_rank, rounds = 0, max(round(_ROUNDS * np.isnan(held_out.visible).mean()), 1)
    for rank in _RANKS:
        if rank > min(max_rank, 2 * best_rank + 2):
            break
        for round_ in range(rounds):
            imputer = _refit(latest.imputer, held_out.visible, latest.filled, weights, rank)
            previous, latest = latest, held_out.evaluate(imputer)
            if latest.error < _ERROR_RATIO * best.error:
                best, best_rank = latest, rank
            if round_ and latest.error >= _ERROR_RATIO * previous.error:
                break
    imputer = best.imputer
    for _ in range(_FINAL_ROUNDS if best_rank else 0):
        imputer = _refit(imputer, data, imputer.fill(data), weights, best_rank)
    return imputer


class _HeldOutEntries:
    """The data with a fraction of its observed entries set to NaN, to validate imputers on."""

    def __init__(self, data: Array, fraction: float, smooth_modes: tuple[int, ...]) -> None:
        observed = np.flatnonzero(~np.isnan(data))
        self.index = np.random.default_rng(0).choice(observed, int(fraction * len(observed)), False)
        self.truth, self.visible = data.take(self.index), data.copy()
        self.visible.put(self.index, np.nan)
        self.missing, self.modes = np.isnan(self.visible), smooth_modes
        longest = max((data.shape[mode + 1] for mode in smooth_modes), default=0)
        self.interpolators = [
            Interpolator(self.missing, smooth_modes, width)
            for width in _WIDTHS
            if width <= longest / 4
        ]

    def means(self, weights: Array, fallback: Array) -> list[Array]:
        """Candidate means, each (size,): the raw one, noisy if rarely observed, then smoothed."""
        mean = observed_mean(self.visible.reshape(len(weights), -1), weights, fallback)
        image, offset = mean.reshape(1, *self.visible.shape[1:]), mean.mean()
        smoothed = (
            Interpolator(np.zeros(image.shape, bool), self.modes, f.width)(image - offset) + offset
            for f in self.interpolators
        )
        return [mean, *(values.reshape(-1) for values in smoothed)]

    def evaluate(self, imputer: Imputer) -> _Trial:
        """Greedily add each bandwidth, coarsest first, that lowers the held-out squared error."""
        estimate, widths = imputer.low_rank(self.visible, imputer.mean), []
        error = squared_norm(self.truth - estimate.take(self.index))
        for interpolator in self.interpolators:
            refined = estimate + interpolator(self.visible - estimate)
            refined_error = squared_norm(self.truth - refined.take(self.index))
            if refined_error < _ERROR_RATIO * error:
                estimate, error = refined, refined_error
                widths.append(interpolator.width)
        filled = np.where(self.missing, estimate, self.visible)
        return _Trial(error, replace(imputer, widths=tuple(widths)), filled)


def _smooth_modes(data: Array, mean: Array) -> tuple[int, ...]:
    """The modes whose lag-1 autocorrelation exceeds 1/3."""
    centred, modes = data - mean.reshape(data.shape[1:]), []
    for mode, size in enumerate(data.shape[1:]):
        along = np.moveaxis(centred, mode + 1, 0)
        if size >= SHORTEST_SMOOTH_MODE:
            a, b = along[1:], along[:-1]
            if np.nansum(a * b) > np.nansum((a - b) ** 2) / 4:  # r > (2 - 2r) / 4
                modes.append(mode)
    return tuple(modes)


def _fit_ppca(
    imputer: Imputer, centred: Array, weights: Array, rank: int, n_varying: int
) -> Imputer:
    """Maximum-likelihood probabilistic PCA (Tipping and Bishop, 1999) of `centred`, (n, size).

    The noise variance s² is the mean of the discarded eigenvalues, and the loadings are
    U √(Λ / s² - 1), for the leading eigenvectors U and eigenvalues Λ.
    """
    centred = centred * np.sqrt(weights)[:, None]
    variances, axes = leading_vectors(centred, 1, rank)
    n_rest = max(min(len(centred) - 1, n_varying) - len(variances), 1)
    noise = max((squared_norm(centred) - variances.sum()) / n_rest, _MIN_NOISE * variances[0])
    return replace(imputer, loadings=axes * np.sqrt(np.maximum(variances / noise - 1, 0)))


def _refit(imputer: Imputer, data: Array, filled: Array, weights: Array, rank: int) -> Imputer:
    """One alternating step: PCA scores from `filled`, then a ridge regression at each position.

    The regression on the scores, (n, rank), and an intercept uses only the observed entries of
    `data`. Loadings fitted to imputed entries too would mostly reproduce the earlier imputations.
    """
    n, sqrt_weights = len(data), np.sqrt(weights * len(data))[:, None]
    filled = filled.reshape(n, -1)
    mean = column_moments(filled, weights)[0]
    centred = (filled - mean) * sqrt_weights
    squares, axes = leading_vectors(centred, 1, rank)  # squared singular values
    if not squares[0]:
        return imputer
    scores, observed = matmul(centred, axes), (data.reshape(n, -1) - mean) * sqrt_weights
    n_observed, size = np.count_nonzero(~np.isnan(observed)), len(mean)
    dof = max(n_observed - size - len(squares) * (n + size - len(squares)), n_observed / 10)
    rss = float(np.nansum((observed - matmul(scores, axes.T)) ** 2))
    sigma = math.sqrt(max(rss / dof, _MIN_NOISE * squares[0] / n))

    # Priors: an axis has entries of variance 1 / size, and the mean has the variance of one sample.
    scales = np.append(np.sqrt(squares), math.sqrt(squares.sum())) / math.sqrt(n * size) / sigma
    design = np.hstack([scores / np.sqrt(squares / n), sqrt_weights]) * scales
    coefficients = ridge_with_missing(observed.T, design) * scales
    return replace(imputer, mean=mean + coefficients[:, -1], loadings=coefficients[:, :-1] / sigma)
