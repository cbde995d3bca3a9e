"""From held-out errors to the weights of an average.

One winner among hundreds of candidates overfits the folds. So each is weighted by how plausible it
is that it is as good as the winner: a normal likelihood of the winner's lead.
"""

from __future__ import annotations

import collections
from collections.abc import Sequence

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._types import Array

DRAWS = 16  # each costs a solve
_LEAST_SHARE = 0.01  # a member with less is not worth its time at predict
_MOST_CHOICES = 2  # of inputs; each costs a factorization


def average_candidates(
    order: Sequence[Candidate], leads: Array, draws: int
) -> dict[Candidate, float]:
    """The shares of candidates, given least error first; of the heaviest choices of inputs."""
    plausibility = np.exp(-(leads**2) / 2)
    weights: dict[InputChoices, float] = collections.defaultdict(float, {order[0].inputs: np.inf})
    for candidate, share in zip(order, _draw(plausibility, draws), strict=True):
        weights[candidate.inputs] += share
    kept = sorted(weights, key=weights.__getitem__, reverse=True)[:_MOST_CHOICES]
    shares = _draw(plausibility * [candidate.inputs in kept for candidate in order], draws)
    return {
        candidate: float(share) for candidate, share in zip(order, shares, strict=True) if share
    }


def average_members(errors: Array, admitted: Array) -> Array:
    """The shares of a few unlike models, of which the first is an average itself and counts twice.

    They err in different ways, so even one that is surely worse helps: its weight is 1 / error³.
    """
    least = errors[admitted].min()
    weights = np.divide(least, errors, out=np.ones_like(errors), where=errors > 0) ** 3 * admitted
    weights[0] *= 2
    weights[weights < _LEAST_SHARE * weights.sum()] = 0
    return np.asarray(weights / weights.sum())


def _draw(weights: Array, count: int) -> Array:
    """A few evenly spaced draws stand in for the weights, so that most shares are zero."""
    cumulative = np.cumsum(weights)
    draws = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    return np.bincount(draws, minlength=len(weights)) / count
