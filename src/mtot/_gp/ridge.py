"""One member's regression on all the samples, and its predictions for each split's test set.

If every sample is a landmark, one inverse gives both. Otherwise it is ridge on Nyström features.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from mtot._data.splits import Splits
from mtot._gp.components import Components
from mtot._gp.features import Covariance, Features, FeatureSums, sum_features
from mtot._gp.landmarks import Landmarks, View
from mtot._gp.objective import held_out_residuals
from mtot._kernels import Cholesky, matmul
from mtot._kernels.threads import parallel_map
from mtot._types import Array


class GPMember(NamedTuple):
    """It predicts the mean response plus ``(k(sample, points) - mean_covariance) @ duals``.

    For a wide response, `fitted` and `held_out` hold weights on the landmarks' responses.
    """

    components: Components
    covariance: Covariance
    positions: Array  # (n_points,): the indices of its points among the landmarks
    points: Array  # (n_points, n_columns)
    mean_covariance: Array  # (n_points,): the weighted mean of k(sample, points) over the samples
    held_out: list[Array]  # each split's predictions for its test landmarks, less the mean response
    fitted: Callable[[], Array]  # likewise for all of them, by a fit to all
    # The duals, (n_points, n_outputs). For a wide response, a function of its reduced form.
    duals: Array | Callable[[Array], Array]


def regress(
    rows: Landmarks, view: View, covariance: Covariance, by_split: Sequence[Covariance | None] = ()
) -> GPMember:
    """`by_split` has the covariances that were learned without each test set, where they differ."""
    components, points = view
    if rows.is_exact:
        return _regress_exact(rows, components, covariance, points, by_split)
    return _regress_nystrom(rows, Features(components, covariance, points))


def _regress_exact(
    rows: Landmarks,
    components: Components,
    covariance: Covariance,
    points: Array,
    by_split: Sequence[Covariance | None],
) -> GPMember:
    """Exact Gaussian process regression (Rasmussen and Williams, 2006, sections 2.2 and 2.7).

    With the precision P, (n, n), of `_Posterior`, the duals are D = P Y, and the fitted values
    Y - D / weights. Leaving out rows B gives them the residuals inv(P[B, B]) D[B].
    """
    weights, centred = rows.weights[rows.rows], rows.fit_intercept
    matrix, everything = covariance.matrix(points), np.arange(len(points))
    mean_covariance = matmul(weights[None] / weights.sum(), matrix)[0] * centred
    posterior = _Posterior(matrix, weights, centred)
    precision = posterior.precision()
    duals = precision if rows.is_wide else posterior.duals(rows.response)

    def response_at(index: Array) -> Array:
        return 1.0 * (index[:, None] == everything) if rows.is_wide else rows.response[index]

    held_out = []
    for is_train, is_held, own in zip_longest(rows.table.train, rows.table.is_held, by_split):
        train, left_out, held = map(np.flatnonzero, (is_train, ~is_train, is_held))
        if own is None:
            residuals = held_out_residuals(precision, duals, left_out)[0][is_held[left_out]]
            held_out.append(response_at(held) - residuals)
        else:
            refit = _Posterior(own.matrix(points[train]), weights[train], centred)
            held_out.append(
                matmul(refit.smoother(own.matrix(points[train], points[held])), response_at(train))
            )

    def fitted(duals: Array) -> Array:
        return np.asarray(response_at(everything) - duals / weights[:, None])

    common = components, covariance, everything, points, mean_covariance, held_out
    if rows.is_wide:
        return GPMember(*common, lambda: fitted(posterior.precision()), posterior.duals)
    return GPMember(*common, functools.partial(fitted, duals), duals)


class _Posterior:
    """Given noise of variance 1 / weights, and with `centred`, a flat prior on the mean.

    With A = K + inv(diag(weights)) and a = inv(A) 1, the precision is P = inv(A) - a a' / 1'a.
    """

    def __init__(self, matrix: Array, weights: Array, centred: bool) -> None:
        """It overwrites the covariance K."""
        matrix[np.diag_indices_from(matrix)] += 1 / weights
        self.cholesky = Cholesky(matrix, overwrite=True)
        self.of_ones = self.cholesky.solve(np.ones((len(weights), 1)))
        self.of_mean = (self.of_ones * (centred / self.of_ones.sum())).T  # its weights on the rows

    def precision(self) -> Array:
        precision = self.cholesky.inverse()
        precision -= self.of_ones * self.of_mean
        return precision

    def duals(self, response: Array) -> Array:
        """P Y. Without noise A is so ill-conditioned that this needs a solve, and not P itself."""
        return self.cholesky.solve(response - matmul(self.of_mean, response))

    def smoother(self, cross: Array) -> Array:
        """From the covariances with m new points, (n, m), to their weights on the rows, (m, n)."""
        weights = self.cholesky.solve(cross).T
        return np.asarray(weights + (1 - weights.sum(axis=1, keepdims=True)) * self.of_mean)


def _regress_nystrom(rows: Landmarks, features: Features) -> GPMember:
    """Ridge on the features, for all the samples and each training set, from one pass of sums.

    With coefficients C (n_points, n_outputs) and the landmarks' covariance R'R, duals = inv(R) C.
    """
    centred = rows.fit_intercept
    shift = features.of_points.mean(axis=0) * centred
    parts, memberships = _disjoint_parts(rows.splits)
    sums = sum_features(rows.samples, parts, rows.scorer, features, (shift, rows.response_shift))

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
        held_out,
        lambda: full_fit.at(features.of_points),
        features.cholesky.restore(full_fit.coefficients),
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
