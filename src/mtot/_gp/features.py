"""Nyström features, on which a Gaussian process's regression is ridge regression.

With R'R the covariance among the landmarks, a sample's features are inv(R') k(landmarks, sample).
If every sample is a landmark, that is the exact Gaussian process.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._gp.components import Components
from mtot._kernels import Cholesky, add_matern, gram, matmul, pivoted_cholesky
from mtot._linalg import EPS
from mtot._types import Array

_ROWS_AT_ONCE = 2048  # bounds the memory of the features, (rows, n_landmarks)


@dataclass(frozen=True)
class Covariance:
    """k(a, b) = sum(weights * a * b) + amplitude * matern(||scales * (a - b)||), for unit noise.

    The distance is between the heads of the points: as many columns as there are scales.
    """

    weights: Array
    amplitude: float
    scales: Array
    smooth: bool = False  # Gaussian, in place of Matérn 5/2

    def positions(self, points: Array) -> Array:
        """The heads in units of the length scales: (n, len(scales))."""
        return points[:, : len(self.scales)] * self.scales

    def matrix(self, left: Array, right: Array | None = None) -> Array:
        """k between the rows of `left` and of `right`, which defaults to it: (n_left, n_right)."""
        if right is None:
            matrix, others = gram(left * np.sqrt(self.weights), 0), None
        else:
            matrix, others = matmul(left * self.weights, right.T), self.positions(right)
        add_matern(matrix, self.positions(left), others, self.amplitude, self.smooth)
        return matrix


class Features:
    def __init__(self, components: Components, covariance: Covariance, points: Array) -> None:
        """Choose as landmarks a numerically independent subset of points, by pivoted Cholesky."""
        self.components, self.covariance = components, covariance
        factor, pivots = pivoted_cholesky(covariance.matrix(points))
        # Drop pivots that are barely above rounding error, as dividing by them would amplify it.
        squared_pivots = factor[pivots, np.arange(len(pivots))] ** 2
        rank = np.count_nonzero(squared_pivots > 4 * len(points) * EPS * squared_pivots[0])
        self.pivots = pivots = pivots[:rank]
        self.landmarks, self.of_points = points[pivots], factor[:, : len(pivots)]
        self.cholesky = Cholesky(self.of_points[pivots].T, is_factor=True)

    def of(self, scores: Sequence[Array]) -> Array:
        """The features of samples with these scores: (n, n_landmarks)."""
        points = self.components.points(scores)
        return self.cholesky.whiten(self.covariance.matrix(self.landmarks, points)).T


class FeatureSums(NamedTuple):
    """Sufficient statistics of shifted features f and responses y: Σw, Σwf, Σwy, Σwff', Σwfy'."""

    weight: float
    f: Array
    y: Array
    ff: Array
    fy: Array

    @classmethod
    def of(cls, features: Array, response: Array, weights: Array) -> FeatureSums:
        chosen = np.flatnonzero(weights)
        sqrt_weights = np.sqrt(weights[chosen])[:, None]
        f, y = features[chosen] * sqrt_weights, response[chosen] * sqrt_weights
        sums = matmul(sqrt_weights.T, f)[0], matmul(sqrt_weights.T, y)[0]
        return cls(float(weights.sum()), *sums, gram(f, 1), matmul(f.T, y))

    def merge(self, other: FeatureSums) -> FeatureSums:
        """This overwrites the arrays of `self`."""
        return FeatureSums(*map(operator.iadd, self, other))


def sum_features(
    samples: Samples,
    weights: Array,
    scorer: Callable[[Sequence[Array]], list[Array]],
    features: Features,
    shifts: tuple[Array, Array],
) -> dict[int, FeatureSums]:
    """In one pass, the sums under each row of `weights`, (n_parts, n_samples), by its index.

    `shifts` are subtracted from the features and from the response first.
    """

    def summarize(block: Block) -> dict[int, FeatureSums]:
        sums: dict[int, FeatureSums] = {}
        for first in range(0, block.weights.shape[1], _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            *inputs, y = (array[rows] for array in block.arrays.values())
            f = features.of(scorer(inputs)) - shifts[0]
            y = y.reshape(len(y), -1) - shifts[1]
            used = [(i, row) for i, row in enumerate(block.weights[:, rows]) if row.any()]
            sums = _add(sums, {i: FeatureSums.of(f, y, row) for i, row in used})
        return sums

    return samples.reduce(summarize, _add, range(len(samples.arrays)), weights)


def _add(total: dict[int, FeatureSums], more: dict[int, FeatureSums]) -> dict[int, FeatureSums]:
    for i, sums in more.items():
        total[i] = total[i].merge(sums) if i in total else sums
    return total
