"""Ridge with a category of many levels, at a cost that is linear in their number.

No two levels share a sample, so their Gram matrix D is diagonal as long as they are not centred;
the unpenalised intercept makes up for that. Block elimination leaves the Schur complement of D.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._kernels import column_products, matmul, row_squares
from mtot._linalg import squared_norm
from mtot._search.ridge import Member, TallRidge
from mtot._search.table import Table
from mtot._types import Array

_FEWEST_LEVELS = 200  # fewer are sooner factored


class Levels(NamedTuple):
    input: int
    columns: Array  # of its indicators

    @classmethod
    def of(cls, schema: Schema, samples: Samples) -> Levels | None:
        """The widest category, if it is most of the inputs' values and is never missing."""
        j, columns = schema.widest_category
        others = sum(map(math.prod, schema.shapes)) - len(columns)
        if len(columns) < max(_FEWEST_LEVELS, others) or not samples.in_memory:
            return None
        return None if np.isnan(samples.arrays[j][:, columns[0]]).any() else cls(j, columns)


class LevelRidge(TallRidge):
    """On [S Z 1], with the sparse indicators S. A solution has their coefficients first."""

    def __init__(self, blocks: Iterable[Array], table: Table, levels: Levels) -> None:
        from scipy.sparse import csr_array  # slow to import, and only needed here

        blocks, (self.input, columns) = list(blocks), levels
        indicators = blocks[self.input][:, columns]
        blocks[self.input] = np.delete(blocks[self.input], columns, axis=1)
        super().__init__(blocks, table)
        indicators /= table.rows.intercept[:, None]
        indicators -= indicators.min(axis=0) * table.intercept.any()  # undo the centring
        codes, rows = indicators.argmax(axis=1), np.arange(len(indicators))
        values = indicators[rows, codes] * table.rows.intercept
        self.indicators = csr_array((values, (rows, codes)), indicators.shape)
        self.whole_sums, self.sums = self._by_level(np.column_stack([values, self.z]))  # S'[S1 Z 1]

    def scorer(self, weights: Array, y: Array) -> Callable[[float], Array]:
        predict = self._predictor(y)

        def held_out_squares(alpha: float) -> Array:
            pairs = zip(self.table.held, predict(weights, alpha), strict=True)
            return np.array([squared_norm(y[held] - predicted) for held, predicted in pairs])

        return held_out_squares

    def predictions(self, members: Sequence[Member], y: Array) -> Iterator[Array]:
        predict, totals = self._predictor(y), [np.zeros(y[held].shape) for held in self.table.held]
        for weight, input_weights, alpha in members:
            for total, predicted in zip(totals, predict(input_weights, alpha), strict=True):
                total += weight * predicted
        return iter(totals)

    def evidence_ratios(self, weights: Array, alpha: float, y: Array) -> Array:
        """The effective number of parameters is p - tr(penalty inv(Gram + penalty))."""
        a, b = self.coefficients(weights, alpha, y)
        diagonal, shrunk, schur = self._eliminated(self.whole_sums, self.whole, weights, alpha)
        [inverse] = self._invert(schur[None], weights, alpha)
        variances = np.r_[
            1 / diagonal[:, 0] + column_products(shrunk.T, matmul(inverse, shrunk.T)),
            inverse.diagonal()[:-1],
        ]
        owners = np.r_[np.full(len(a), self.input), self.owners]
        traces = np.bincount(owners, 1 - self._penalties(weights, alpha)[owners] * variances)
        fits = np.bincount(owners, np.r_[row_squares(a), row_squares(b)[:-1]])
        return np.asarray(fits / np.maximum(traces * weights**2, 1e-300))

    def coefficients(self, weights: Array, alpha: float, y: Array) -> tuple[Array, Array]:
        """Of S and of [Z 1], fitted to all the rows."""
        crosses = self.indicators.T @ y, matmul(self.z.T, y)
        return self._solution(self.whole_sums, self.whole, *crosses, weights, alpha)

    def _predictor(self, y: Array) -> Callable[[Array, float], Iterable[Array]]:
        splits = [*zip(self.sums, self.grams, self._by_level(y)[1], self._crosses(y), strict=True)]

        def predict(weights: Array, alpha: float) -> Iterable[Array]:
            for held, sums in zip(self.table.held, splits, strict=True):
                a, b = self._solution(*sums, weights, alpha)
                yield self.indicators[held] @ a + matmul(self.z[held], b)

        return predict

    def _solution(
        self, sums: Array, gram: Array, sy: Array, zy: Array, weights: Array, alpha: float
    ) -> tuple[Array, Array]:
        """From the products S'y and [Z 1]'y."""
        diagonal, shrunk, schur = self._eliminated(sums, gram, weights, alpha)
        [b] = self._solve(schur[None], weights, alpha, (zy - matmul(shrunk.T, sy))[None])
        return sy / diagonal - matmul(shrunk, b), b

    def _eliminated(
        self, sums: Array, gram: Array, weights: Array, alpha: float
    ) -> tuple[Array, Array, Array]:
        """D + penalty, as a column; E = inv(D + penalty) S'[Z 1]; and gram - [Z 1]'S E."""
        diagonal = sums[:, :1] + self._penalties(weights, alpha)[self.input]
        shrunk = sums[:, 1:] / diagonal
        return diagonal, shrunk, gram - matmul(sums[:, 1:].T, shrunk)

    def _by_level(self, x: Array) -> tuple[Array, Array]:
        return self.table.training_sums(lambda rows: self.indicators[rows].T @ x[rows])
