"""One member's regression on all the samples, and its predictions for each split's held-out side.

If every sample is a landmark, one inverse gives all of it. Otherwise it is ridge on features.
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
    positions: Array  # of its points among the landmarks
    points: Array
    mean_covariance: Array
    duals: Array
    fitted: Array  # for all the landmarks, about the mean
    held_out: list[Array]  # each split's predictions for the landmarks that it holds out, likewise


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

    held_out = []
    for train, held in zip(rows.table.train, rows.table.held, strict=True):
        [left_out] = (~train).nonzero()
        errors = held_out_residuals(precision, residuals, left_out)[0][left_out.searchsorted(held)]
        held_out.append(rows.response[held] - errors / roots[held])
    duals, fitted = residuals * roots, rows.response - residuals / roots
    everyone = np.arange(len(points))
    return GPMember(
        components, covariance, everyone, points, mean_covariance, duals, fitted, held_out
    )


def _on_features(rows: Landmarks, features: Features) -> GPMember:
    centred = rows.options.fit_intercept
    shift = features.of_points.mean(axis=0) * centred
    parts, memberships = _disjoint_parts(rows.splits)
    sums = sum_features(
        rows.samples, parts, rows.projectors, features, (shift, rows.response_shift)
    )

    def ridge_on(membership: Array) -> _Ridge:
        return _ridge([sums[i] for i in np.flatnonzero(membership).tolist()], shift, centred)

    whole, *ridges = parallel_map(ridge_on, list(memberships))
    held_out = [
        ridge.at(features.of_points[held]) + ridge.response_mean
        for ridge, held in zip(ridges, rows.table.held, strict=True)
    ]
    return GPMember(
        features.components,
        features.covariance,
        features.pivots,
        features.landmarks,
        matmul(features.of_points[features.pivots], whole.mean[:, None])[:, 0],
        features.root.restore(whole.coefficients),
        whole.at(features.of_points),
        held_out,
    )


class _Ridge(NamedTuple):
    mean: Array
    response_mean: Array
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
    return _Ridge(shift + mean, response_mean, Cholesky(ff, ridge=1.0, overwrite=True).solve(fy))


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
