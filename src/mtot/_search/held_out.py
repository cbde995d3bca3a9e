"""The errors that an average makes on the samples which each fold holds out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._data.subsample import Subsample
from mtot._search.scorer import Scorer
from mtot._types import Array


class HeldOut(NamedTuple):
    variance: Array  # the mean square at each entry; NaN where no held-out sample has it
    residuals: Array  # a flat row for each sample of the subsample; NaN where it does not count
    n_samples: float  # how many of equal weight the held-out ones are worth
    doubts: Array | None = None  # for the subsample, what `Term.doubt` gave as it was held out


def held_out_errors(
    scorer: Scorer, shares: Mapping[Candidate, float], subsample: Subsample
) -> HeldOut:
    """A sample that several folds hold out gets its residual from the first."""
    folds = [fold.with_rows_of(subsample) for fold in scorer.folds]
    found = scorer.on(folds).residuals(shares)
    residuals = np.full((len(subsample.index), folds[0].held.rest.size), np.nan)
    for fold, own in zip(folds[::-1], found[::-1], strict=True):
        own = own if fold.counted is None else np.where(fold.counted, own, np.nan)
        own = own.reshape(len(own), -1)[len(own) - len(fold.held.index) :]
        _, rows, positions = np.intersect1d(fold.held.index, subsample.index, True, True)
        residuals[positions] = own[rows] / np.sqrt(fold.held.weights[fold.held.index[rows], None])
    whole = [own[: len(fold.held.response)] for fold, own in zip(scorer.folds, found, strict=True)]
    return HeldOut(scorer.mean_squares(whole), residuals, scorer.n_held)
