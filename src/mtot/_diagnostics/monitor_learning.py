"""Learning a `Monitor`, and the distances of held-out samples.

T² and Q are biased low on the samples that gave the principal axes. So the monitor is refitted
without each block of the subsample, and only those held-out distances set the control limits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._data.subsample import blocks_of
from mtot._diagnostics.input_rows import InputRows
from mtot._diagnostics.monitor import Distances, Monitor, ScoreCovariance, Subspace
from mtot._diagnostics.quantiles import tabulate
from mtot._kernels import expand, gram, matmul
from mtot._kernels.threads import parallel_map
from mtot._linalg import (
    column_squares,
    count_above,
    leading_eigenpairs,
    leading_vectors,
    narrowed_rows,
    resolution_of,
    squared_norm,
)
from mtot._model.linear import ranks_of
from mtot._types import Array

_MOST_LEARNING_ROWS = 400  # samples that the principal axes are learned from
_MOST_COMPONENTS, _MOST_IN_ALL = 64, 256  # for each input, and for all together
_FEW_COMPONENTS, _STORED_VALUES = 16, 1 << 18  # more than a few must fit in this many values
_RESOLUTION = 1e-10  # of an input's variance: less is rounding
# Q's floor allows for a cast to float32, unless that would take more than this of the variance.
_MOST_ROUNDING = 1e-3


class _Axes(NamedTuple):
    centre: Array
    axes: Array

    def split(self, rows: InputRows, which: Array) -> tuple[Array, Array]:
        """These samples' components, and their Q divided by their observed fraction."""
        centred = rows.scores[which] - self.centre
        components = matmul(centred, self.axes)
        centred -= matmul(components, self.axes.T)
        q = np.einsum("ij,ij->i", centred, centred) + rows.outside[which]
        return components, q / rows.observed[which]


class SubsampleScores(NamedTuple):
    """The subsample's principal components and held-out leverage."""

    components: Array
    sizes: tuple[int, ...]  # how many of them each input has
    leverage: Array  # NaN for a sample that is never held out


def learn_monitor(
    inputs: Sequence[InputRows], owners: Array, alpha: float
) -> tuple[Monitor, SubsampleScores]:
    """`owners` gives the fold that holds out each sample; `alpha` is the ridge penalty."""
    inputs, everything = [rows.standardized() for rows in inputs], np.arange(len(owners))
    most = max(1, min(_MOST_COMPONENTS, _MOST_IN_ALL // len(inputs), len(owners) // 3))
    width = sum(rows.scores.shape[1] for rows in inputs)
    most = min(most, max(_FEW_COMPONENTS, _STORED_VALUES // width))
    ranks = [_choose_rank(rows, _spaced(everything), most) for rows in inputs]
    totals = np.array([rows.scores.var(axis=0).sum() + rows.outside.mean() for rows in inputs])

    narrow = list(map(_narrowed, inputs))

    def learn(inputs: Sequence[InputRows], train: Array) -> tuple[list[_Axes], ScoreCovariance]:
        train = _spaced(train)
        axes = [
            _principal(rows.scores[train], rank) for rows, rank in zip(inputs, ranks, strict=True)
        ]
        components = [pca.split(rows, train)[0] for pca, rows in zip(axes, inputs, strict=True)]
        return axes, _shrunk_covariance(components, totals, alpha)

    def held_out(test: Array) -> Distances:
        axes, covariance = learn(narrow, np.setdiff1d(everything, test))
        parts = (pca.split(rows, test) for pca, rows in zip(axes, narrow, strict=True))
        components, q = zip(*parts, strict=True)
        return covariance.distances(np.hstack(components), np.column_stack(q))

    blocks = [block for block in blocks_of(owners) if len(owners) - len(block) > 1]
    statistics = [distances[1:] for distances in parallel_map(held_out, blocks)]
    t2, q, held_leverage = map(np.concatenate, zip(*statistics, strict=True))
    leverage = np.full(len(owners), np.nan)
    leverage[np.concatenate(blocks)] = held_leverage

    axes, covariance = learn(inputs, everything)
    subspaces = tuple(map(_subspace, inputs, axes, totals))
    varies = q.max(axis=0) > [subspace.floor for subspace in subspaces]
    held_q = np.array(list(map(tabulate, q.T * varies[:, None])))
    n_checks = _independent_checks(np.column_stack([t2, q[:, varies]]))
    components = np.hstack(
        [pca.split(rows, everything)[0] for pca, rows in zip(axes, inputs, strict=True)]
    )
    monitor = Monitor(subspaces, covariance, tabulate(t2), held_q, n_checks)
    return monitor, SubsampleScores(components, covariance.sizes, leverage)


def _narrowed(rows: InputRows) -> InputRows:
    """Wide rows, rotated into as few columns as keep all the distances between them."""
    if rows.scores.shape[1] <= 2 * len(rows.scores) or (rows.scores == rows.scores[0]).all():
        return rows
    return rows._replace(scores=narrowed_rows(rows.scores, rows.scores.mean(axis=0)))


def _spaced(rows: Array) -> Array:
    """At most `_MOST_LEARNING_ROWS` of these indices, evenly spaced."""
    count = min(len(rows), _MOST_LEARNING_ROWS)
    return rows[np.arange(count) * len(rows) // count]


def _choose_rank(rows: InputRows, train: Array, most: int) -> int:
    """The exact rank where that is low; else the number of eigenvalues above the noise.

    A table keeps its full rank, up to half the number of samples, as each column matters.
    """
    centred = rows.scores[train] - rows.scores[train].mean(axis=0)
    short, long = sorted((len(centred) - 1, centred.shape[1]))
    eigenvalues = leading_eigenpairs(gram(centred, int(len(centred) > centred.shape[1])), short)[0]
    rank = count_above(eigenvalues, _RESOLUTION * eigenvalues[0])
    if rows.is_table:
        return max(1, min(rank, len(centred) // 2))
    ratio, n_outside = short / long, rows.mean.size - centred.shape[1]
    if n_outside:
        # Twice the Marchenko-Pastur edge, with the noise variance from outside the bases.
        edge = 2 * long * (1 + ratio**0.5) ** 2 * rows.outside.mean() / n_outside
        rank = min(rank, count_above(eigenvalues, edge))
    elif rank > most or rank == short:
        # The threshold of Gavish and Donoho (2014) for noise of unknown variance.
        factor = 0.56 * ratio**3 - 0.95 * ratio**2 + 1.82 * ratio + 1.43
        rank = min(rank, count_above(eigenvalues, factor**2 * float(np.median(eigenvalues))))
    return max(1, min(rank, most))


def _principal(scores: Array, rank: int) -> _Axes:
    """PCA of (n_samples, n_scores): the mean, and at most `rank` axes as columns."""
    centre = scores[0] + (scores - scores[0]).mean(axis=0)  # exact for a constant
    if not (centred := scores - centre).any():
        return _Axes(centre, np.zeros((len(centre), 1)))
    values, axes = leading_vectors(centred, 1, rank)
    axes = axes[:, values > _RESOLUTION * values[0] / 10]
    return _Axes(centre, axes.astype(np.float32).astype(np.float64))  # which halves the file


def _shrunk_covariance(components: Sequence[Array], totals: Array, alpha: float) -> ScoreCovariance:
    """Shrink the covariance S of p components to ``(1 - w) S + w diag(S)``, w = (p / (n + p))².

    The fewer the n samples, the less reliable their correlations between inputs.
    """
    joined = np.hstack(components)
    (n, size), variances = joined.shape, column_squares(joined) / len(joined)
    shrinkage = (size / (n + size)) ** 2
    diagonal = np.where(variances, shrinkage * variances, 1.0)
    covariance = (1 - shrinkage) * gram(joined, 1) / n + np.diag(diagonal)
    return ScoreCovariance(covariance, alpha * totals, tuple(part.shape[1] for part in components))


def _subspace(rows: InputRows, axes: _Axes, total: float) -> Subspace:
    """Fold the PCA's centre into the mean, and set Q's floor at the rounding error."""
    centre = expand(axes.centre.reshape(1, *ranks_of(rows.mean.shape, rows.bases)), rows.bases)[0]
    scale = 1.0 if rows.scale is None else rows.scale
    mean = np.asarray(rows.mean + centre * scale)
    rounding = (2 * resolution_of(True)) ** 2 * squared_norm(
        np.asarray(np.nan_to_num(mean / scale))
    )
    is_constant = not axes.axes.any()
    floor = _RESOLUTION * total + (
        rounding if is_constant else min(rounding, _MOST_ROUNDING * total)
    )
    return Subspace(mean, rows.scale, rows.bases, axes.axes, float(floor))


def _independent_checks(statistics: Array) -> float:
    """The effective number k of independent checks among the columns of (m, n_checks).

    It solves Šidák's ``(1 - p)^k = 0.8``, where a rate p for each flags a fifth of the samples.
    """
    m, count = statistics.shape
    p_values = (m - statistics.argsort(axis=0).argsort(axis=0)) / (m + 1)
    rate = float(np.quantile(p_values.min(axis=1), 0.2))
    return min(max(math.log(0.8) / math.log1p(-rate), 1.0), float(count))
