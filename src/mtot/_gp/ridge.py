"""One member's regression on all the samples, and its predictions for each split's test set.

If every sample is a landmark, one inverse gives both. Otherwise it is ridge on Nyström features.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._data.splits import Splits
from mtot._gp.components import Components
from mtot._gp.covariance_learning import held_out_residuals
from mtot._gp.features import Covariance, Features, FeatureSums, sum_features
from mtot._gp.landmarks import Landmarks, View
from mtot._kernels import Cholesky, matmul
from mtot._kernels.threads import parallel_map
from mtot._types import Array


class GPMember(NamedTuple):
    """It predicts the mean response plus ``(k(sample, points) - mean_covariance) @ duals``."""

    components: Components
    covariance: Covariance
    positions: Array  # (n_points,): the indices of its points among the landmarks
    points: Array  # (n_points, n_columns)
    mean_covariance: Array  # (n_points,): the weighted mean of k(sample, points) over the samples
    duals: Array  # (n_points, n_outputs)
    fitted: Array  # (n_landmarks, n_outputs), less the mean response
    held_out: list[Array]  # each split's predictions for its test landmarks, likewise


def regress(rows: Landmarks, view: View, covariance: Covariance) -> GPMember:
    components, points = view
    if rows.are_all and rows.splits.train.max() == 1:
        return _regress_exact(rows, components, covariance, points)
    return _regress_nystrom(rows, Features(components, covariance, points))


def _regress_exact(
    rows: Landmarks, components: Components, covariance: Covariance, points: Array
) -> GPMember:
    """Exact Gaussian process regression (Rasmussen and Williams, 2006, sections 2.2 and 2.7).

    Take covariance K (n, n), response Y (n, n_outputs), S = diag(sqrt(weights)), and precision
    P = inv(S K S + I). The weighted residuals are E = P S Y, the duals S E, and the fitted values
    Y - inv(S) E. Leaving out rows B gives them the weighted residuals inv(P[B, B]) E[B].
    """
    weights, centred = rows.weights[rows.rows], rows.options.fit_intercept
    sqrt_weights, matrix = np.sqrt(weights)[:, None], covariance.matrix(points)
    mean_covariance = matmul(weights[None] / weights.sum(), matrix)[0] * centred
    if (weights != 1).any():
        matrix *= sqrt_weights * sqrt_weights.T
    precision = Cholesky(matrix, 1.0, overwrite=True).inverse()
    if centred:  # a flat prior on the intercept: P -= P s s' P / (s' P s), for s = diag(S)
        intercept_duals = matmul(precision, sqrt_weights)
        precision -= intercept_duals * (intercept_duals / (sqrt_weights * intercept_duals).sum()).T
    residuals = matmul(precision, rows.response * sqrt_weights)

    held_out = []
    for train, held in zip(rows.table.train, rows.table.is_held, strict=True):
        [left_out] = (~train).nonzero()
        left_out_residuals = held_out_residuals(precision, residuals, left_out)[0]
        held_residuals = left_out_residuals[held[left_out]]
        held_out.append(rows.response[held] - held_residuals / sqrt_weights[held])
    duals, fitted = residuals * sqrt_weights, rows.response - residuals / sqrt_weights
    all_rows = np.arange(len(points))
    return GPMember(
        components, covariance, all_rows, points, mean_covariance, duals, fitted, held_out
    )


def _regress_nystrom(rows: Landmarks, features: Features) -> GPMember:
    """Ridge on the features, for all the samples and each training set, from one pass of sums.

    With coefficients C (n_points, n_outputs) and the landmarks' covariance R'R, duals = inv(R) C.
    """
    centred = rows.options.fit_intercept
    shift = features.of_points.mean(axis=0) * centred
    parts, memberships = _disjoint_parts(rows.splits)
    sums = sum_features(
        rows.samples, parts, rows.projectors, features, (shift, rows.response_shift)
    )

    def ridge_on(membership: Array) -> _Ridge:
        return _ridge([sums[i] for i in np.flatnonzero(membership).tolist()], shift, centred)

    full_fit, *ridges = parallel_map(ridge_on, list(memberships))
    held_out = [
        ridge.at(features.of_points[held]) + ridge.response_mean
        for ridge, held in zip(ridges, rows.table.held, strict=True)
    ]
    return GPMember(
        features.components,
        features.covariance,
        features.pivots,
        features.landmarks,
        matmul(features.of_points[features.pivots], full_fit.mean[:, None])[:, 0],
        features.cholesky.restore(full_fit.coefficients),
        full_fit.at(features.of_points),
        held_out,
    )


class _Ridge(NamedTuple):
    mean: Array
    response_mean: Array
    coefficients: Array

    def at(self, features: Array) -> Array:
        return matmul(features - self.mean, self.coefficients)


def _ridge(parts: Sequence[FeatureSums], shift: Array, centred: bool) -> _Ridge:
    """Solve (F'WF + I) C = F'WY on the union of the parts, with F and Y centred if `centred`."""
    weight, f, y, _, _ = zip(*parts, strict=True)
    f_sum = np.sum(f, axis=0)
    mean, response_mean = (centred * s / sum(weight) for s in (f_sum, np.sum(y, axis=0)))
    ff, fy = np.outer(-f_sum, mean), np.outer(-f_sum, response_mean)
    for part in parts:
        ff += part.ff
        fy += part.fy
    return _Ridge(shift + mean, response_mean, Cholesky(ff, ridge=1.0, overwrite=True).solve(fy))


def _disjoint_parts(splits: Splits) -> tuple[Array, Array]:
    """The parts' sample weights (n_parts, n_samples), and memberships (1 + n_splits, n_parts).

    These say which parts add up to all the samples, and to each training set. k-fold splits have k
    parts, so each sample is summed once and not k times.
    """
    labels, counts = splits.parts()
    used = np.unique(labels[splits.weights > 0])
    if len(used) > len(counts) or counts.max() > 1:
        return np.vstack([splits.weights, splits.train * splits.weights]), np.eye(
            1 + len(splits.train)
        )
    return (labels == used[:, None]) * splits.weights, np.vstack(
        [np.ones(len(used)), counts[::2, used]]
    )
