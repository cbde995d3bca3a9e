"""From held-out errors to the weights of an average.

One winner among hundreds of candidates overfits the folds. So each candidate is weighted by how
plausible it is that it is as good as the winner: a normal likelihood of the winner's lead.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._search.errors import Scorer

MOST_DRAWS, _FEWEST_DRAWS = 24, 4
_DRAW_BUDGET = 2**25  # values of the compressed response, over all draws
# The plainest model was not selected, so its error alone is free of the winner's luck. It gets this
# weight against the rest's 1, and loses it only to a lead of the size that selection cannot give.
_PLAIN_WEIGHT, _SELECTION_LEAD = 0.5, 3.0


def averaging_shares(
    scorer: Scorer,
    admitted: Sequence[Candidate],
    plainest: Candidate,
    stages: list[int],
    most_draws: int,
) -> dict[Candidate, float]:
    """Which of the admitted candidates to average, and their shares.

    `stages` counts the candidates that each stage of the search scored. The stages are equally
    likely beforehand, or the many small variations of the winner would outvote all the rest.
    """
    prior = dict(zip(scorer.errors, 1 / np.repeat(stages, stages), strict=True))
    order = scorer.ranked(admitted)
    if scorer.is_exact(order[0]):
        return {order[0]: 1.0}
    leads = scorer.leads(order[0], order)
    # Evenly spaced draws from the weights stand in for them, which bounds the cost of the refit.
    affordable = _DRAW_BUDGET // scorer.folds[0].train.response.size
    n_draws = min(max(affordable, _FEWEST_DRAWS), most_draws)
    cumulative = np.cumsum(np.exp(-(leads**2) / 2) * [prior[candidate] for candidate in order])
    draws = np.searchsorted(cumulative, (np.arange(n_draws) + 0.5) / n_draws * cumulative[-1])
    weights = {order[index]: count / n_draws for index, count in Counter(draws.tolist()).items()}

    index = next(i for i, c in enumerate(order) if replace(c, alpha=plainest.alpha) == plainest)
    extra = _PLAIN_WEIGHT * float(np.exp(-((leads[index] / _SELECTION_LEAD) ** 2) / 2))
    if extra > 1 / MOST_DRAWS / 2:
        weights[order[index]] = weights.get(order[index], 0.0) + extra
    total = sum(weights.values())
    return {candidate: weight / total for candidate, weight in weights.items()}
