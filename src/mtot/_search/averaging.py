"""From held-out errors to the weights of an average.

One winner among hundreds of candidates overfits the folds. So each candidate is weighted by how
plausible it is that it is as good as the winner: a normal likelihood of the winner's lead.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Mapping, Sequence

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._search.errors import Scorer
from mtot._types import Array

MOST_DRAWS, _FEWEST_DRAWS = 24, 4
_DRAW_BUDGET = 2**25  # values of the compressed response, over all draws
_MOST_CHOICES, _FEWEST_CHOICES = 10, 2
_FACTOR_BUDGET = 2**27  # cubes of a fold's rows, over all choices of inputs
# The plainest model was not selected, so its error alone is free of the winner's luck. It gets this
# weight against the rest's 1, and loses it only to a lead of the size that selection cannot give.
_PLAIN_WEIGHT, _SELECTION_LEAD = 1 / 3, 3.0


def averaging_shares(
    scorer: Scorer,
    admitted: Sequence[Candidate],
    plainest: Candidate,
    prior: Mapping[Candidate, float],
    most_draws: int,
) -> dict[Candidate, float]:
    """Which of the admitted candidates to average, and their shares."""
    order = scorer.ranked(admitted)
    if scorer.is_exact(order[0]):
        return {order[0]: 1.0}
    leads = scorer.leads(order[0], order)
    # Evenly spaced draws from the weights stand in for them, which bounds the cost of the refit.
    affordable = _DRAW_BUDGET // scorer.folds[0].train.response.size
    n_draws = min(max(affordable, _FEWEST_DRAWS), most_draws)
    plausibility = np.exp(-(leads**2) / 2) * [prior[candidate] for candidate in order]
    weights = _draw(order, plausibility, n_draws)
    # Each choice of inputs costs a factorization, so only the heaviest stay, and the winner's.
    by_inputs: dict[InputChoices, float] = collections.defaultdict(
        float, {order[0].inputs: math.inf}
    )
    for candidate, weight in weights.items():
        by_inputs[candidate.inputs] += weight
    affordable = int(_FACTOR_BUDGET // scorer.n_rows**3)
    kept = sorted(by_inputs, key=by_inputs.__getitem__, reverse=True)[
        : min(max(affordable, _FEWEST_CHOICES), _MOST_CHOICES)
    ]
    if len(kept) < len(by_inputs):
        weights = _draw(order, plausibility * [c.inputs in kept for c in order], n_draws)

    index = next(i for i, c in enumerate(order) if c._replace(alpha=plainest.alpha) == plainest)
    extra = _PLAIN_WEIGHT * float(np.exp(-((leads[index] / _SELECTION_LEAD) ** 2) / 2))
    if extra > 1 / MOST_DRAWS / 2:
        weights[order[index]] = weights.get(order[index], 0.0) + extra
    total = sum(weights.values())
    return {candidate: weight / total for candidate, weight in weights.items()}


def _draw(order: Sequence[Candidate], plausibility: Array, count: int) -> dict[Candidate, float]:
    cumulative = np.cumsum(plausibility)
    draws = np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
    return {order[index]: n / count for index, n in collections.Counter(draws.tolist()).items()}
