"""Protection for the entries of the response that are small beside the others.

The search minimises the error summed over all entries, in which they hardly count. Left at that, it
would smooth a column in large units into its neighbours, or cut the rank down to that column alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._search.errors import Scorer
from mtot._search.space import Space
from mtot._types import Array

_UNLIKE = 100.0  # the ratio of two entries' variances at which the smaller may go unnoticed
_MARGIN = 0.1  # of an entry's R²: a smaller loss is no harm, and may well be chance
_CONSTANT = 1e-24  # of the largest variance: an entry below this holds only rounding


def harmless_shares(
    scorer: Scorer, space: Space, choose: Callable[[list[Candidate]], dict[Candidate, float]]
) -> tuple[list[Candidate], dict[Candidate, float]]:
    """The candidates that are admitted, and the shares that `choose` gives them.

    All are tried first, then those without smoothing, and then those without a cut either.
    """
    tried, plainest = list(scorer.errors), space.plainest()
    variance = np.nan_to_num(scorer.entry_errors({}))
    varies = variance > _CONSTANT * variance.max()
    if not varies.any() or variance.max() < _UNLIKE * variance[varies].min():
        return tried, choose(tried)

    fair = _fairest_ridge(scorer, space, varies / np.sqrt(np.where(varies, variance, 1)))
    baseline = scorer.entry_errors({fair: 1.0})[varies]
    unsmoothed = [c for c in tried if c.smoothing == plainest.smoothing]
    uncut = [c for c in unsmoothed if c.output_ranks == plainest.output_ranks]
    for admitted in tried, unsmoothed, uncut:
        shares = choose(admitted)
        errors = scorer.entry_errors(shares)[varies]
        harm = np.maximum((errors - baseline) / variance[varies] - _MARGIN, 0).mean()
        if not harm or harm * baseline.sum() < baseline.sum() - errors.sum():
            return admitted, shares
    return [fair], {fair: 1.0}


def _fairest_ridge(scorer: Scorer, space: Space, factors: Array) -> Candidate:
    """The plainest candidate, at the penalty that is best when every entry counts alike."""
    folds = [fold.rescaled(factors) for fold in scorer.folds]
    balanced = Scorer(folds, scorer.n_held, scorer.options, scorer.tick)
    balanced.score(replace(space.plainest(), alpha=alpha) for alpha in space.alpha)
    return balanced.ranked(balanced.errors)[0]
