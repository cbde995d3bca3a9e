"""Protection for the entries of the response that are small beside the others.

The search minimises the error summed over all entries, in which they hardly count. Left at that, it
would smooth a column in large units into its neighbours, or lower the rank to that column alone.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._search.scorer import Scorer
from mtot._search.screening import screen_of, sketch_of
from mtot._search.space import Space
from mtot._search.walk import Walk
from mtot._types import Array

_UNLIKE = 100.0  # the ratio of two entries' variances at which the smaller may go unnoticed
_MARGIN = 0.1  # of an entry's R²: a smaller loss is no harm, and may well be chance
_DROPPED = 2e-3  # of the held-out error
_CONSTANT = 1e-24  # of the largest variance: an entry below this holds only rounding


def harmless_shares(
    scorer: Scorer, space: Space, choose: Callable[[list[Candidate]], dict[Candidate, float]]
) -> tuple[list[Candidate], dict[Candidate, float]]:
    """The candidates that are admitted, and the shares that `choose` gives them.

    All are tried first, then those without smoothing, and then those at full rank too, until no
    member of the average does harm.
    """
    tried, plainest = list(scorer.errors), space.plainest()
    variance = np.nan_to_num(scorer.entry_errors({}))
    if not are_unlike(variance):
        return tried, choose(tried)

    varies = _varies(variance)
    fair = _fairest_ridge(scorer, space, varies / np.sqrt(np.where(varies, variance, 1)))
    baseline = scorer.entry_errors({fair: 1.0})
    unsmoothed = [c for c in tried if c.smoothing == plainest.smoothing]
    whole = [c for c in unsmoothed if c.output_ranks == plainest.output_ranks]
    for admitted in dict.fromkeys(map(tuple, (tried, unsmoothed, whole))):
        shares = choose(list(admitted))
        gain = 1 - min(map(scorer.errors.__getitem__, admitted)) / (scorer.errors[fair] or 1)
        errors = (scorer.entry_errors({member: 1.0}) for member in shares)
        if not any(does_harm(own, baseline, variance, gain) for own in errors):
            return list(admitted), shares
    return [fair], {fair: 1.0}


def are_unlike(variance: Array) -> bool:
    return bool(variance.any() and variance.max() > _UNLIKE * variance[_varies(variance)].min())


def does_harm(errors: Array, baseline: Array, variance: Array, gain: float) -> bool:
    """Whether the entries lose more R² on average than the share of the error that is gained."""
    varies = _varies(variance)
    losses = np.nan_to_num(errors - baseline)[varies] / variance[varies]
    return bool(np.maximum(losses - _MARGIN, 0).mean() > max(gain, 0))


def droppable_error(errors: Array) -> float:
    """The mean square that truncating a model may cost, where its entries have these errors.

    Large entries are capped, or that would exceed all that there is to the small ones.
    """
    errors = np.nan_to_num(errors)
    least = errors.min(where=_varies(errors), initial=np.inf)
    return _DROPPED * float(np.minimum(errors, _UNLIKE * least).sum())


def _varies(variance: Array) -> Array:
    return np.asarray(variance > _CONSTANT * variance.max())


def _fairest_ridge(scorer: Scorer, space: Space, factors: Array) -> Candidate:
    """The plainest candidate, at the penalty that is best when every entry counts alike."""
    fairest = space.plainest()
    if len(space.alpha) > 1:
        sketch = sketch_of(scorer.folds[0], factors.reshape(-1))
        walk = Walk(space, screen_of(scorer, sketch), fairest.as_ridge())
        walk.scan_alpha()
        fairest = fairest._replace(alpha=walk.best.alpha)
    scorer.score([fairest])
    return fairest
