"""Ensemble weights for a few dissimilar models, from their held-out errors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._search.small_entries import are_unlike, does_harm
from mtot._search.validation import HeldOut
from mtot._types import Array

_MIN_WEIGHT = 0.01  # a member with less is not worth its time at predict


def average_members(
    members: Sequence[HeldOut], errors: Array, variance: Array, average: bool
) -> tuple[Array, HeldOut]:
    """Their weights, and the average's held-out errors. The first member is the linear model.

    They err in different ways, so even one that is surely worse helps: its weight is 1 / error³.
    The first is an average itself, and counts twice. Without `average`, the best takes all.
    If the average harms entries of low `variance`, the members that do so are excluded.
    """

    def weights_among(admitted: Array) -> Array:
        if not average:
            return np.asarray(one_hot[np.where(admitted, errors, np.inf).argmin()])
        ratios = np.divide(
            errors[admitted].min(), errors, out=np.ones_like(errors), where=errors > 0
        )
        weights = ratios**3 * admitted * (1 + one_hot[0])
        weights[weights < _MIN_WEIGHT * weights.sum()] = 0
        return np.asarray(weights / weights.sum())

    def harms(weights: Array) -> bool:
        blend, linear = _blend(members, weights), _blend(members, one_hot[0])
        return does_harm(blend.variance, linear.variance, variance)

    one_hot = np.eye(len(errors))
    weights = weights_among(np.ones(len(errors), bool))
    if are_unlike(variance) and harms(weights):
        weights = weights_among(~np.array(list(map(harms, one_hot))))
    return weights, _blend(members, weights)


def _blend(members: Sequence[HeldOut], weights: Array) -> HeldOut:
    """The errors of an average, which are known on the subsample alone."""
    parts = [w * member.residuals for w, member in zip(weights, members, strict=True) if w]
    residuals, linear = sum(parts[1:], parts[0]), members[0]
    counts = np.sum(~np.isnan(residuals), axis=0).reshape(linear.variance.shape)
    squares = np.nansum(residuals**2, axis=0).reshape(counts.shape)
    variance = np.where(counts > 1, squares / np.maximum(counts, 1), linear.variance)
    return HeldOut(variance, residuals, min(float(counts.max()), linear.n_samples))
