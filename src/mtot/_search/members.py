"""Ensemble weights for a few dissimilar models, from their held-out errors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mtot._search.small_entries import are_unlike, does_harm
from mtot._types import Array

_MIN_WEIGHT = 0.01  # a member with less is not worth its time at predict


def average_members(
    errors: Array, entry_errors: Callable[[Array], Array], variance: Array, average: bool
) -> Array:
    """The members' weights. The first is the linear model; `entry_errors` are those of an average.

    They err in different ways, so even one that is surely worse helps: its weight is 1 / error³.
    The first is an average itself, and counts half as much as all the others. Without `average`,
    the best takes all. If the average harms entries of low `variance`, its culprits are excluded.
    """

    def weights_among(admitted: Array) -> Array:
        if not average:
            return np.asarray(one_hot[np.where(admitted, errors, np.inf).argmin()])
        ratios = np.divide(
            errors[admitted].min(), errors, out=np.ones_like(errors), where=errors > 0
        )
        weights = ratios**3 * admitted * np.where(one_hot[0], (len(errors) - 1) / 2, 1)
        weights[weights < _MIN_WEIGHT * weights.sum()] = 0
        return np.asarray(weights / weights.sum())

    def harms(weights: Array) -> bool:
        return does_harm(entry_errors(weights), entry_errors(one_hot[0]), variance)

    one_hot = np.eye(len(errors))
    weights = weights_among(np.ones(len(errors), bool))
    if are_unlike(variance) and harms(weights):
        weights = weights_among(~np.array(list(map(harms, one_hot))))
    return weights
