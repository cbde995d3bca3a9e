"""Cheap stand-ins for the held-out error, which say what is worth an exact score.

The inputs' choices are screened by plain ridge on a few mixes of the response's entries, and the
response's smoothing on predictions that have been made without it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._kernels import matmul, max_abs
from mtot._linalg import Roughness, orthonormalize, squared_norm
from mtot._search.fold import Fold
from mtot._search.fold_scorer import FoldScorer
from mtot._search.scorer import Scorer
from mtot._types import Array

_AXES, _MIXES = 8, 8  # columns of a sketch: the leading components, and mixes of what they leave
_BLUR = 1e-7  # so that axes beyond the rank are not set by rounding
_SMOOTHED_VALUES = 1 << 15  # of each fold


def sketch_of(fold: Fold, factors: Array | None = None) -> Array | None:
    """A thin matrix that about keeps the squares of any response, times the entries' `factors`.

    If there is no need for one, the flat factors themselves.
    """
    if fold.train.rest.size <= _AXES + _MIXES or fold.held.counted is not None:
        return factors
    rows = fold.train.flat if factors is None else fold.train.flat * factors
    rng = np.random.default_rng(0)
    axes = rng.uniform(-1, 1, (rows.shape[1], _AXES))
    for _ in range(2):
        axes = matmul(rows.T, matmul(rows, axes))
        axes = orthonormalize(axes + _BLUR * max_abs(axes) * rng.uniform(-1, 1, axes.shape))
    mixes = rng.choice([-1.0, 1.0], (len(axes), _MIXES)) / math.sqrt(_MIXES)
    sketch = np.hstack([axes, mixes - matmul(axes, matmul(axes.T, mixes))])
    return sketch if factors is None else sketch * factors[:, None]


def screen_of(scorer: Scorer, sketch: Array | None, output: Candidate | None = None) -> Scorer:
    """For plain ridge, followed by the very truncation and smoothing that `output` has learned."""

    def mixed(own: FoldScorer) -> Fold:
        fold, train, matrix = own.fold, own.fold.train, sketch
        if output is not None and sketch is not None and fold.mask is None:
            # The filter is symmetric, so it may act on the sketch's few columns.
            columns = own.filtered(output, sketch.T.reshape(-1, *train.rest.shape))
            matrix = columns.reshape(len(columns), -1).T
        elif output is not None:
            response = own.filtered(output, train.response)
            train = train.with_response(response * (fold.mask is None or ~fold.mask.where))
        return replace(fold, train=train.mixed(matrix), held=fold.held.mixed(sketch), mask=None)

    return scorer.screen(scorer.map(mixed))


class SmoothingScreen:
    """The error of a candidate's unsmoothed predictions, once they have been smoothed."""

    def __init__(self, scorer: Scorer, candidate: Candidate) -> None:
        unsmoothed = candidate._replace(smoothing=(0.0,) * len(candidate.smoothing))
        predicted, observed, counted = [], [], []
        for own in scorer.by_fold:
            fold, shape = own.fold, own.fold.held.shape
            some = slice(None, None, math.ceil(math.prod(shape) / _SMOOTHED_VALUES))
            rows = own.predicted(unsmoothed, some)
            predicted.append(rows if fold.mask is None else fold.mask.extend(rows))
            observed.append(fold.held.response[some])
            if fold.counted is not None:
                counted.append(np.broadcast_to(fold.counted, shape)[some])
        self.predicted, self.observed = np.concatenate(predicted), np.concatenate(observed)
        self.counted = np.concatenate(counted) if counted else None

    def error(self, smoothing: tuple[float, ...]) -> float:
        roughness = Roughness(self.predicted.shape[1:], smoothing)
        residual = roughness.restore(roughness.whiten(self.predicted)) - self.observed
        return squared_norm(residual if self.counted is None else residual * self.counted)
