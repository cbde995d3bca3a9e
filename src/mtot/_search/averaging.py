"""From held-out errors to the weights of an average.

One winner among many candidates overfits the splits. So each is weighted by how plausible it is
that it is as good as the winner: exp(-z² / 4), if it trails by z standard errors. That allows
for twice the variance that the splits show, as their training sets overlap.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._search.inputs import Trial, leading_choices
from mtot._search.validation import Validation
from mtot._types import Array

_Member = TypeVar("_Member", Candidate, Trial)

_SAME = 1e-4  # of a split's error
_DRAWS = 16  # each costs a solve


def average_candidates(
    squares: Mapping[_Member, Array], validation: Validation, average: bool
) -> dict[_Member, float]:
    """Weights, the winner's first: draws at even quantiles, so that there are few members."""
    order = sorted(squares, key=lambda candidate: squares[candidate].sum())
    if not average or validation.is_exact(squares[order[0]]):
        return {order[0]: 1.0}
    kept = leading_choices(order)
    order = [candidate for candidate in order if candidate.inputs in kept]
    by_split = np.array([squares[candidate] for candidate in order])
    weights = _plausibility(by_split, validation.n_held)
    # Those that tie on every split are one model. Its copies would only make the average larger.
    weights[1:] *= (abs(np.diff(by_split, axis=0)) > _SAME * by_split[1:]).any(axis=1)
    quantiles = (np.arange(1, _DRAWS) + 0.5) / _DRAWS
    drawn = np.append(0, weights.cumsum().searchsorted(quantiles * weights.sum()))
    return {order[i]: count / _DRAWS for i, count in collections.Counter(drawn).items()}


def _plausibility(squares: Array, n_held: float) -> Array:
    """Of each row of `squares` (n_candidates, n_splits), beside the first.

    One extreme split would make any difference look like chance. So the standard error is at most
    twice the sampling error of the error itself.
    """
    differences = (squares - squares[0]) / squares[0].sum()
    standard_error = 2 * (2 / n_held) ** 0.5
    if (n_splits := squares.shape[1]) > 1:
        standard_error = np.minimum(standard_error, differences.std(axis=1, ddof=1) * n_splits**0.5)
    z = differences.sum(axis=1) / (standard_error + 1e-6)  # what is equal but for rounding ties
    return np.asarray(np.exp(-(z.clip(max=30) ** 2) / 4))
