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

_DRAWS = 16  # each costs a solve
_MOST_CHOICES = 4  # of inputs; each costs a factorization


def in_standard_errors(gaps: Array, error: float, n_held: float) -> Array:
    """Each row's sum over its standard error; a row holds each fold's part of a difference.

    One wild fold would make any gap look like chance, so the standard error is capped at twice the
    sampling error of the `error` itself, on `n_held` samples.
    """
    spread, n_folds = 2 * error * (2 / n_held) ** 0.5, gaps.shape[1]
    if n_folds > 1:
        spread = np.minimum(spread, gaps.std(axis=1, ddof=1) * n_folds**0.5)
    # Errors that are equal but for rounding must tie.
    return np.asarray(gaps.sum(axis=1) / (spread + (1e-6 * error or 1.0)))


def shares_of(leads: Array) -> Array:
    """The shares of models that the best one leads by so many standard errors.

    A few evenly spaced draws stand in for the weights, so that most shares are zero.
    """
    cumulative = np.cumsum(np.exp(-(leads**2) / 2))
    draws = np.searchsorted(cumulative, (np.arange(_DRAWS) + 0.5) / _DRAWS * cumulative[-1])
    return np.bincount(draws, minlength=len(leads)) / _DRAWS


def average_candidates(order: Sequence[Candidate], leads: Array) -> dict[Candidate, float]:
    """The shares of candidates, given least error first; of the heaviest choices of inputs."""
    weights: dict[InputChoices, float] = collections.defaultdict(float, {order[0].inputs: np.inf})
    for candidate, share in zip(order, shares_of(leads), strict=True):
        weights[candidate.inputs] += share
    kept = sorted(weights, key=weights.__getitem__, reverse=True)[:_MOST_CHOICES]
    shares = shares_of(np.where([candidate.inputs in kept for candidate in order], leads, np.inf))
    return {
        candidate: float(share) for candidate, share in zip(order, shares, strict=True) if share
    }
