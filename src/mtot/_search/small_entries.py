"""Protection for the entries of the response that are small beside the others.

The search minimises the error summed over all entries, in which they hardly count. Left at that, it
would smooth a column in large units into its neighbours, or lower the rank to that column alone.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Callable, Mapping

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._search.scorer import Scorer
from mtot._search.space import Space
from mtot._types import Array

_UNLIKE = 100.0  # the ratio of two entries' variances at which the smaller may go unnoticed
_MARGIN = 0.1  # of an entry's R²: a smaller loss is no harm, and may well be chance
_STAND_INS = 6
_CONSTANT = 1e-24  # of the largest variance: an entry below this holds only rounding


def harmless_shares(
    scorer: Scorer, space: Space, choose: Callable[[list[Candidate]], dict[Candidate, float]]
) -> tuple[list[Candidate], dict[Candidate, float]]:
    """The candidates that are admitted, and the shares that `choose` gives them.

    All are tried first, then those without smoothing, and then those at full rank too.
    """
    tried, plainest = list(scorer.errors), space.plainest()
    variance = np.nan_to_num(scorer.entry_errors({}))
    varies = variance > _CONSTANT * variance.max()
    if not varies.any() or variance.max() < _UNLIKE * variance[varies].min():
        return tried, choose(tried)

    fair = _fairest_ridge(scorer, space, varies / np.sqrt(np.where(varies, variance, 1)))
    baseline = scorer.entry_errors({fair: 1.0})[varies]
    unsmoothed = [c for c in tried if c.smoothing == plainest.smoothing]
    whole = [c for c in unsmoothed if c.output_ranks == plainest.output_ranks]
    for admitted in tried, unsmoothed, whole:
        shares = choose(admitted)
        errors = scorer.entry_errors(_stand_ins(shares, scorer.ranked(admitted)[0]))[varies]
        harm = np.maximum((errors - baseline) / variance[varies] - _MARGIN, 0).mean()
        if not harm or harm * baseline.sum() < baseline.sum() - errors.sum():
            return admitted, shares
    return [fair], {fair: 1.0}


def _stand_ins(shares: Mapping[Candidate, float], winner: Candidate) -> dict[Candidate, float]:
    """A cheap likeness of the average: some of its members' outputs, on the winner's inputs."""
    members = sorted(
        shares, key=lambda c: (c.smoothing, [rank or math.inf for rank in c.output_ranks])
    )
    cumulative = np.cumsum([shares[member] for member in members])
    found: dict[Candidate, float] = collections.defaultdict(float)
    for index in np.searchsorted(cumulative, (np.arange(_STAND_INS) + 0.5) / _STAND_INS):
        member = members[index]
        found[winner._replace(output_ranks=member.output_ranks, smoothing=member.smoothing)] += (
            1 / _STAND_INS
        )
    return found


def _fairest_ridge(scorer: Scorer, space: Space, factors: Array) -> Candidate:
    """The plainest candidate, at the penalty that is best when every entry counts alike."""
    balanced = scorer.on([fold.rescaled(factors) for fold in scorer.folds])
    balanced.score(space.plainest()._replace(alpha=alpha) for alpha in space.alpha)
    return balanced.ranked(balanced.errors)[0]
