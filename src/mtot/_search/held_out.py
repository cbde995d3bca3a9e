"""The errors that an average makes on the samples which each fold holds out."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mtot._compress.scores import unit_scores
from mtot._data.hyperparameters import Candidate
from mtot._data.subsample import Subsample
from mtot._kernels import matmul, weighted_rows
from mtot._linalg import column_squares
from mtot._search.fold_scorer import FoldScorer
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
    residuals = np.full((len(subsample.index), scorer.folds[0].held.rest.size), np.nan)
    found = scorer.map(functools.partial(_on_fold, shares, subsample))
    for _, positions, own in found[::-1]:
        residuals[positions] = own
    return HeldOut(
        scorer.mean_squares([squares for squares, _, _ in found]), residuals, scorer.n_held
    )


def _on_fold(
    shares: Mapping[Candidate, float], subsample: Subsample, scorer: FoldScorer
) -> tuple[Array, Array, Array]:
    """The squares at each entry; and the samples of the subsample here, with their residuals."""
    fold, held = scorer.fold, scorer.fold.held
    [positions] = held.weights[subsample.index].nonzero()
    if held.is_compressed:
        coefficients, inputs = scorer.coefficients(shares), range(len(fold.projectors))
        whole = fold.residual(
            matmul(np.hstack(list(map(held.scores, inputs))), coefficients).reshape(held.shape)
        )
        some = np.empty((0, held.rest.size))
        if len(positions):
            rows = unit_scores(fold.projectors, [subsample.read(j, positions) for j in inputs])
            some = matmul(np.hstack(rows), coefficients)
            some -= weighted_rows(
                subsample.read(-1, positions), np.ones(len(some)), fold.shift
            ).reshape(some.shape)
        counted = fold.counted
    else:
        whole, index = fold.residual(scorer.average(shares)), subsample.index[positions]
        own = np.flatnonzero(held.weights).searchsorted(index)
        some = whole.reshape(held.n_rows, -1)[own]
        some /= np.sqrt(held.weights[index])[:, None]
        counted = fold.counted if held.counted is None else held.counted[own]
    if counted is not None:
        some = np.where(counted, some.reshape(-1, *held.rest.shape), np.nan).reshape(some.shape)
    return column_squares(whole), positions, some
