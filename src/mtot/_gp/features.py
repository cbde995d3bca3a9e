"""A covariance function as more scores, so that its regression is ridge on those.

With R'R the covariance among the landmarks, a sample's features are inv(R') k(landmarks, sample)
(Nyström's method). If every sample is a landmark, that is the exact Gaussian process.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtot._compress.input_bases import Projector
from mtot._compress.scores import unit_scores
from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._gp.components import Components
from mtot._kernels import Cholesky, add_matern, gram, matmul, pivoted_cholesky
from mtot._linalg import EPS
from mtot._types import Array

_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Covariance:
    """k(a, b) = sum(weights * a * b) + amplitude * matern(||scales * (a - b)||), over the noise's.

    The distance is between the heads of the points: as many columns as there are scales.
    """

    weights: Array
    amplitude: float
    scales: Array

    def positions(self, points: Array) -> Array:
        return points[:, : len(self.scales)] * self.scales

    def matrix(self, left: Array, right: Array | None = None) -> Array:
        if right is None:
            matrix, others = gram(left * np.sqrt(self.weights), 0), None
        else:
            matrix, others = matmul(left * self.weights, right.T), self.positions(right)
        add_matern(matrix, self.positions(left), others, self.amplitude)
        return matrix


class Features:
    def __init__(self, components: Components, covariance: Covariance, points: Array) -> None:
        """Take as landmarks those of the points that are not, to rounding, made of the others."""
        self.components, self.covariance = components, covariance
        root, pivots = pivoted_cholesky(covariance.matrix(points))
        # The last pivots are barely above rounding, which dividing by them would blow up.
        squares = root[pivots, np.arange(len(pivots))] ** 2
        pivots = pivots[: np.count_nonzero(squares > 4 * len(points) * EPS * squares[0])]
        self.pivots, self.landmarks, self.of_points = pivots, points[pivots], root[:, : len(pivots)]
        self.root = Cholesky(self.of_points[pivots].T, is_factor=True)

    def of(self, scores: Sequence[Array]) -> Array:
        points = self.components.points(scores)
        return self.root.whiten(self.covariance.matrix(self.landmarks, points)).T


class FeatureSums(NamedTuple):
    """Weighted sums over samples, with f their features and y their response, less a shift each."""

    weight: float
    f: Array
    y: Array
    ff: Array
    fy: Array

    @classmethod
    def of(cls, features: Array, response: Array, weights: Array) -> FeatureSums:
        chosen = np.flatnonzero(weights)
        roots = np.sqrt(weights[chosen])[:, None]
        f, y = features[chosen] * roots, response[chosen] * roots
        sums = matmul(roots.T, f)[0], matmul(roots.T, y)[0]
        return cls(float(weights.sum()), *sums, gram(f, 1), matmul(f.T, y))

    def merge(self, other: FeatureSums) -> FeatureSums:
        """This overwrites the arrays of `self`."""
        return FeatureSums(*map(operator.iadd, self, other))


def sum_features(
    samples: Samples,
    weights: Array,
    projectors: Sequence[Projector],
    features: Features,
    shifts: tuple[Array, Array],
) -> dict[int, FeatureSums]:
    """One pass: the sums under each row of `weights`, about the shifts of features and response."""

    def summarize(block: Block) -> dict[int, FeatureSums]:
        sums: dict[int, FeatureSums] = {}
        for first in range(0, block.weights.shape[1], _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            *inputs, y = (array[rows] for array in block.arrays.values())
            f = features.of(unit_scores(projectors, inputs)) - shifts[0]
            y = y.reshape(len(y), -1) - shifts[1]
            used = [(i, row) for i, row in enumerate(block.weights[:, rows]) if row.any()]
            sums = _add(sums, {i: FeatureSums.of(f, y, row) for i, row in used})
        return sums

    return samples.reduce(summarize, _add, range(len(samples.arrays)), weights)


def _add(total: dict[int, FeatureSums], more: dict[int, FeatureSums]) -> dict[int, FeatureSums]:
    for i, sums in more.items():
        total[i] = total[i].merge(sums) if i in total else sums
    return total
