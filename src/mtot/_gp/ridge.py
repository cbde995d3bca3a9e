"""One member's regression on all the samples, and its predictions for each split's held-out side.

If every sample is a landmark, one inverse gives all of it. Otherwise it is ridge on features.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mtot._data.splits import Splits
from mtot._gp.components import Components
from mtot._gp.covariance_learning import held_out_residuals
from mtot._gp.features import Covariance, Features, FeatureSums, sum_features
from mtot._gp.landmarks import Landmarks, View
from mtot._kernels import Cholesky, matmul, weighted_rows
from mtot._kernels.threads import parallel_map
from mtot._search.fold import Fold, Side
from mtot._solve.problem import Mask
from mtot._types import Array


class GPMember(NamedTuple):
    """It predicts the mean response plus ``(k(sample, points) - mean_covariance) @ duals``."""

    components: Components
    covariance: Covariance
    positions: Array  # of its points among the landmarks
    points: Array
    mean_covariance: Array
    duals: Array
    fitted: Array  # for all the landmarks, about the mean
    folds: list[Fold]


def regress(rows: Landmarks, view: View, covariance: Covariance) -> GPMember:
    components, points = view
    if rows.are_all and rows.splits.train.max() == 1:
        return _exactly(rows, components, covariance, points)
    return _on_features(rows, Features(components, covariance, points))


def _exactly(
    rows: Landmarks, components: Components, covariance: Covariance, points: Array
) -> GPMember:
    weights, centred = rows.weights[rows.rows], rows.options.fit_intercept
    roots, matrix = np.sqrt(weights)[:, None], covariance.matrix(points)
    mean_covariance = matmul(weights[None] / weights.sum(), matrix)[0] * centred
    if (weights != 1).any():
        matrix *= roots * roots.T
    precision = Cholesky(matrix, 1.0, overwrite=True).inverse()
    if centred:  # the limit of a large constant covariance
        pull = matmul(precision, roots)
        precision -= pull * (pull / (roots * pull).sum()).T
    residuals = matmul(precision, rows.response * roots)

    def fold(i: int) -> Fold:
        train = weights * rows.splits.train[i, rows.rows]
        [unseen] = (train == 0).nonzero()
        missed = held_out_residuals(precision, residuals, unseen)[0]
        mean = matmul(train[None] / train.sum(), rows.response)[0] * centred

        def fitted() -> Array:
            own = residuals - matmul(precision[unseen].T, missed)
            return weighted_rows(rows.response - own / roots, train, mean)

        is_held = rows.splits.held[i, rows.rows[unseen]] > 0
        predicted = (rows.response[unseen] - missed / roots[unseen] - mean)[is_held]
        return _fold(rows, i, mean, predicted, fitted)

    folds = list(map(fold, range(len(rows.splits.train))))
    duals, fitted = residuals * roots, rows.response - residuals / roots
    everyone = np.arange(len(points))
    return GPMember(components, covariance, everyone, points, mean_covariance, duals, fitted, folds)


def _on_features(rows: Landmarks, features: Features) -> GPMember:
    centred = rows.options.fit_intercept
    shift = features.of_points.mean(axis=0) * centred
    parts, memberships = _disjoint_parts(rows.splits)
    sums = sum_features(
        rows.samples, parts, rows.projectors, features, (shift, rows.response_shift)
    )

    def ridge_on(membership: Array) -> _Ridge:
        return _ridge([sums[i] for i in np.flatnonzero(membership).tolist()], shift, centred)

    def fold(i: int) -> Fold:
        ridge = ridges[1 + i]
        predicted = ridge.at(features.of_points[rows.splits.held[i, rows.rows] > 0])
        return _fold(rows, i, ridge.response_mean, predicted, lambda: ridge.shrunk)

    whole, *_ = ridges = parallel_map(ridge_on, list(memberships))
    return GPMember(
        features.components,
        features.covariance,
        features.pivots,
        features.landmarks,
        matmul(features.of_points[features.pivots], whole.mean[:, None])[:, 0],
        features.root.restore(whole.coefficients),
        whole.at(features.of_points),
        list(map(fold, range(len(rows.splits.train)))),
    )


class _Ridge(NamedTuple):
    mean: Array
    response_mean: Array
    shrunk: Array
    coefficients: Array

    def at(self, features: Array) -> Array:
        return matmul(features - self.mean, self.coefficients)


def _ridge(parts: Sequence[FeatureSums], shift: Array, centred: bool) -> _Ridge:
    """With a unit penalty, on the samples of all the parts together."""
    weight, f, y, _, _ = zip(*parts, strict=True)
    f_sum = np.sum(f, axis=0)
    mean, response_mean = (centred * s / sum(weight) for s in (f_sum, np.sum(y, axis=0)))
    ff, fy = np.outer(-f_sum, mean), np.outer(-f_sum, response_mean)
    for part in parts:
        ff += part.ff
        fy += part.fy
    root = Cholesky(ff, ridge=1.0, overwrite=True)
    shrunk = root.whiten(fy)
    return _Ridge(shift + mean, response_mean, shrunk, root.restore(shrunk))


def _disjoint_parts(splits: Splits) -> tuple[Array, Array]:
    """Weights of parts, and which of them add up to all the samples and to each training side.

    k-fold splits have k parts, so each sample is summed once and not k times.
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


def _fold(
    rows: Landmarks, i: int, mean: Array, predicted: Array, fitted: Callable[[], Array]
) -> Fold:
    """Of a regression that has been made, about this mean. Only landmarks are held out."""
    train, held = (side[i] * rows.weights for side in (rows.splits.train, rows.splits.held))
    weights, own = np.zeros(len(held)), held[rows.rows] / held[rows.rows].sum()
    weights[rows.rows], nothing = own, np.zeros(rows.shape)
    response = weighted_rows(rows.response, own, mean).reshape(-1, *rows.shape)
    predicted = weighted_rows(predicted, own[own > 0]).reshape(response.shape)
    mask = Mask.of(rows.samples.response_mask)
    held_side = Side.of_rows([], response, nothing, weights, False)
    held_side = held_side.counting(rows.samples.response_gaps, train, mask)
    shrunk = functools.cache(lambda: fitted().reshape(-1, *rows.shape))
    train_side = Side(
        held_side.scores, shrunk, len(rows.rows) - len(response), nothing, train, True
    )
    return Fold(train_side, held_side, held.sum(), mask, predicted=predicted)
