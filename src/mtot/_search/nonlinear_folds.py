"""One nonlinear member's regression on all the samples and on each split, from a single pass."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mtot._compress.features import Features, FeatureSums, sum_features
from mtot._data.hyperparameters import InputChoices
from mtot._fit.nonlinear import FeatureRidge, NonlinearMember
from mtot._kernels.threads import parallel_map
from mtot._search.fold_building import held_out_entries
from mtot._search.folds import CompressedSamples, FactoredScores, Fold
from mtot._search.landmarks import Landmarks
from mtot._solve.problem import Blank
from mtot._types import Array


@dataclass(frozen=True)
class WhitenedFold(Fold):
    """A fold whose training scores are the identity, with the penalty already in them."""

    def factored(self, choices: InputChoices, least_alpha: float, needs_w: bool) -> FactoredScores:
        [held] = self.held.scores
        return FactoredScores(None, np.ones(held.shape[1]), None, [held.shape[1]], held, held)

    @cached_property
    def narrow_responses(self) -> tuple[Array, Array]:
        """With one penalty to try, a rotation would not repay itself."""
        train, held = (s.response.reshape(len(s.response), -1) for s in (self.train, self.held))
        return train, held


def regress_on_features(rows: Landmarks, features: Features) -> tuple[NonlinearMember, list[Fold]]:
    centred, blank = rows.options.fit_intercept, Blank.of(rows.samples.response_blank)
    shift = features.of_points.mean(axis=0) * centred
    at_landmarks = features.of_points - shift
    parts, memberships = _disjoint_parts(np.vstack([rows.weights, rows.splits.train]))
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
        return FeatureRidge(chosen, rows.shape, centred, blank)

    def fold(i: int) -> Fold:
        return _fold(rows, i, ridge_on(memberships[1 + i]), at_landmarks)

    folds = parallel_map(fold, range(len(rows.splits.train)))
    return NonlinearMember(features, shift, ridge_on(memberships[0])), folds


def _disjoint_parts(subsets: Array) -> tuple[Array, Array]:
    """Weights of parts, and which of them add up to each subset; the first subset holds the rest.

    k-fold splits have k parts, so each sample is summed once and not k times.
    """
    inside = subsets > 0
    patterns, labels = np.unique(inside[:, inside[0]], axis=1, return_inverse=True)
    if patterns.shape[1] > len(subsets) + 1 or not np.array_equal(subsets, inside * subsets[0]):
        return subsets, np.eye(len(subsets))
    parts = np.zeros((patterns.shape[1], subsets.shape[1]))
    parts[labels.reshape(-1), inside[0]] = subsets[0, inside[0]]
    return parts, patterns


def _fold(rows: Landmarks, i: int, ridge: FeatureRidge, features: Array) -> Fold:
    train, held = rows.splits.train[i], rows.splits.held[i]
    chosen = np.flatnonzero(held[rows.rows])
    weights = held[rows.rows[chosen]] / held[rows.rows].sum()
    roots, problem = np.sqrt(weights)[:, None], ridge.problem
    response = ((rows.response[chosen] - ridge.response_mean) * roots).reshape(-1, *rows.shape)
    mask, observed = held_out_entries(
        rows.missing, problem.blank, train, rows.rows[chosen], weights, rows.shape
    )
    nothing = np.zeros(rows.shape)
    return WhitenedFold(
        projectors=[],
        train=CompressedSamples([], problem.g, nothing),
        held=CompressedSamples(
            [ridge.whiten(features[chosen]) * roots],
            response if mask is None else response * mask,
            nothing,
            mask,
        ),
        total=problem.total,
        held_weight=held.sum(),
        observed=observed,
        blank=problem.blank,
        witnesses=rows.witnesses.among(rows.rows[chosen], weights),
    )
