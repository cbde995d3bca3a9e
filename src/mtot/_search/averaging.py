"""From held-out errors to the weights of an average.

One winner among many candidates overfits the splits. So each is weighted by how plausible it is
that it is as good as the winner: exp(-z² / 2), if it trails by z standard errors.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._types import Array

_SAME = 1e-4  # of a split's error
_DRAWS = 16  # each costs a solve
_SECOND_CHOICE = 0.5  # of the weight of the winner's inputs; less is not worth a factorization


def plausibility(squares: Array, n_held: float) -> Array:
    """Of each row of `squares` (n_candidates, n_splits), beside the row with the least sum.

    One extreme split would make any difference look like chance. So the standard error is at most
    twice the sampling error of the error itself.
    """
    totals = squares.sum(axis=1)
    differences, least = squares - squares[totals.argmin()], max(totals.min(), 0.0)
    standard_error = 2 * least * (2 / n_held) ** 0.5
    if (n_splits := squares.shape[1]) > 1:
        paired = (differences / (least or 1)).std(axis=1, ddof=1) * least * n_splits**0.5
        standard_error = np.minimum(standard_error, paired)
    # Candidates that are equal but for rounding must tie.
    scale = standard_error + (1e-6 * least or 1e-300)
    z = np.minimum(abs(differences.sum(axis=1)), 30 * scale) / scale
    return np.asarray(np.exp(-(z**2) / 2))


def draw(weights: Array, count: int) -> Array:
    """Indices at evenly spaced quantiles of the weights, so that an average has few members."""
    cumulative = np.cumsum(weights)
    return np.asarray(cumulative.searchsorted((np.arange(count) + 0.5) / count * cumulative[-1]))


def average_candidates(squares: Mapping[Candidate, Array], n_held: float) -> dict[Candidate, float]:
    """The members' weights. They have the winner's choice of inputs, or the next heaviest."""
    order = sorted(squares, key=lambda candidate: squares[candidate].sum())
    by_split = np.array([squares[candidate] for candidate in order])
    weights = plausibility(by_split, n_held)
    # Those that tie on every split are one model. Its copies would only make the average larger.
    weights[1:] *= (abs(np.diff(by_split, axis=0)) > _SAME * by_split[1:]).any(axis=1)
    by_inputs: dict[InputChoices, float] = collections.defaultdict(float)
    for candidate, weight in zip(order, weights, strict=True):
        by_inputs[candidate.inputs] += weight
    kept, least = [order[0].inputs], _SECOND_CHOICE * by_inputs.pop(order[0].inputs)
    if by_inputs and max(by_inputs.values()) >= least:
        kept.append(max(by_inputs, key=by_inputs.__getitem__))
    drawn = draw(weights * [candidate.inputs in kept for candidate in order], _DRAWS)
    return {order[i]: count / _DRAWS for i, count in collections.Counter(drawn.tolist()).items()}
