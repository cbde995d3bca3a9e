"""One member's regression on all the samples and on each split, from a single pass."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._data.splits import Splits
from mtot._gp.features import Features, FeatureSums, sum_features
from mtot._gp.landmarks import Landmarks
from mtot._kernels import Cholesky
from mtot._kernels.threads import parallel_map
from mtot._linalg import inner, squared_norm
from mtot._search.fold import Fold, Side
from mtot._solve.problem import CompressedProblem, Mask
from mtot._types import Array, Shape


class FeatureRidge:
    """Ridge on features with a unit penalty, in coordinates in which it is plain least squares."""

    def __init__(
        self, parts: Sequence[FeatureSums], shape: Shape, centred: bool, mask: Mask | None
    ) -> None:
        """Regress on the samples of all the parts together."""
        weight, f, y, _, _, yy = zip(*parts, strict=True)
        f_sum, y_sum = np.sum(f, axis=0), np.sum(y, axis=0)
        self.mean, self.response_mean = (centred * s / sum(weight) for s in (f_sum, y_sum))
        ff, fy = np.outer(-f_sum, self.mean), np.outer(-f_sum, self.response_mean)
        for part in parts:
            ff += part.ff
            fy += part.fy
        self.root = Cholesky(ff, ridge=1.0, overwrite=True)
        g, total = self.root.whiten(fy), sum(yy) - inner(y_sum, self.response_mean)
        self.problem = CompressedProblem(
            np.ones(len(g)), None, g.reshape(-1, *shape), [len(g)], total, mask
        )

    def whiten(self, features: Array) -> Array:
        """Rows that, times a solution's core, give its predictions."""
        return self.root.whiten((features - self.mean).T).T


class GPMember(NamedTuple):
    features: Features
    feature_shift: Array  # about which the sums of `ridge` were taken
    ridge: FeatureRidge


def regress_on_features(rows: Landmarks, features: Features) -> tuple[GPMember, list[Fold]]:
    centred, mask = rows.options.fit_intercept, Mask.of(rows.samples.response_mask)
    shift = features.of_points.mean(axis=0) * centred
    at_landmarks = features.of_points - shift
    parts, memberships = _disjoint_parts(rows.splits)
    if rows.are_all:
        found = parallel_map(
            lambda w: FeatureSums.of(at_landmarks, rows.response, w), list(parts[:, rows.rows])
        )
        sums = dict(enumerate(found))
    else:
        shifts = shift, rows.response_shift
        sums = sum_features(rows.samples, parts, rows.projectors, features, shifts)

    def ridge_on(membership: Array) -> FeatureRidge:
        chosen = [sums[i] for i in np.flatnonzero(membership).tolist()]
        return FeatureRidge(chosen, rows.shape, centred, mask)

    def fold(i: int) -> Fold:
        return _fold(rows, i, ridge_on(memberships[1 + i]), at_landmarks)

    folds = parallel_map(fold, range(len(rows.splits.train)))
    return GPMember(features, shift, ridge_on(memberships[0])), folds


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


def _fold(rows: Landmarks, i: int, ridge: FeatureRidge, features: Array) -> Fold:
    """The training side is whitened, with the penalty in it; only landmarks are held out."""
    train, held = (side[i] * rows.weights for side in (rows.splits.train, rows.splits.held))
    problem = ridge.problem
    chosen, weights = np.flatnonzero(held[rows.rows]), np.zeros(len(held))
    weights[rows.rows] = held[rows.rows] / held[rows.rows].sum()
    roots = np.sqrt(weights[weights > 0])[:, None]
    scores = ridge.whiten(features[chosen]) * roots
    response = ((rows.response[chosen] - ridge.response_mean) * roots).reshape(-1, *rows.shape)
    held_side = Side.of_rows([scores], response, np.zeros(rows.shape), weights, False)
    held_side = held_side.counting(rows.samples.response_gaps, train, problem.mask)
    rest = np.full(rows.shape, (problem.total - squared_norm(problem.g)) / problem.g[0].size)
    train_side = Side.of_rows([], problem.g, rest, train, True)
    return Fold(train_side, held_side, held.sum(), problem.mask)
