"""A category of many levels, as each sample's code in place of its indicators.

No two levels share a sample, so their products form a diagonal. To keep it so, they are not
centred: a column without a penalty stands for the intercept, which gives the same regression.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtot._caching import cached
from mtot._compress.design import Columns, Design, InputScores
from mtot._compress.input_bases import Projector
from mtot._kernels import gram, inner, matmul, sum_all, weighted_rows
from mtot._linalg import Arrow, ArrowCholesky, ridge_hides_rounding
from mtot._types import Array


class Levels(NamedTuple):
    input: int
    columns: Array  # where the indicators lie in that input
    codes: Array  # for each sample, its place among them
    others: Array  # the input's other columns

    @classmethod
    def of(cls, j: int, columns: Array, table: Array) -> Levels:
        places = np.zeros((table.shape[1], 1), table.dtype)
        places[columns, 0] = np.arange(len(columns))
        codes = matmul(table, places)[:, 0].astype(np.intp)
        return cls(j, columns, codes, np.delete(np.arange(table.shape[1]), columns))


class Rows(NamedTuple):
    """One side's scores: sparse ones for the levels, and after them all the others."""

    sparse: Any
    dense: Array

    def times(self, coefficients: Array) -> Array:
        count = self.sparse.shape[1]
        product = matmul(self.dense, coefficients[count:])
        product += self.sparse @ coefficients[:count]
        return product

    def transposed_times(self, response: Array) -> Array:
        return np.vstack([self.sparse.T @ response, matmul(self.dense.T, response)])


class LevelColumns:
    """One fold's `Columns` of the input with the levels. They are made dense only for an SVD."""

    def __init__(
        self,
        levels: Levels,
        table: Array,
        projector: Projector,
        sides: Sequence[Array],
        make_dense: Callable[[], InputScores],
    ) -> None:
        """`sides` are the weights of the training side, and of the held-out one."""
        from scipy.sparse import csr_array  # slow to import, and only needed here

        self.levels, self._make_dense = levels, make_dense
        self.size, self.total_noise = projector.size, projector.total_noise
        spreads = np.ones(self.size) if projector.spreads is None else projector.spreads
        factors, others = 1 / (spreads * projector.scale), levels.others
        numbers = (table[:, others] - projector.mean[others]) * factors[others]
        # Without an intercept its column is zero.
        numbers = np.column_stack([np.full(len(table), projector.shift is not None), numbers])
        self.sides = []
        for weights in sides:
            codes = levels.codes[weights > 0]
            values = np.sqrt(weights[weights > 0]) * factors[levels.columns[codes]]
            shape = len(codes), len(levels.columns)
            sparse = csr_array((values, codes, np.arange(len(codes) + 1)), shape)
            self.sides.append(Rows(sparse, weighted_rows(numbers, weights)))

    @cached
    def _dense(self) -> InputScores:
        return self._make_dense()

    @property
    def scores(self) -> Array:
        return self._dense.scores

    @property
    def held(self) -> Array:
        return self._dense.held

    @property
    def noise(self) -> Array:
        return self._dense.noise


class LevelProducts:
    """What the designs share that differ only in their weights.

    The columns are the levels, the intercept, the rest of that input, and then the other inputs.
    """

    def __init__(self, inputs: Sequence[Columns], j: int) -> None:
        own, others = inputs[j], [k for k in range(len(inputs)) if k != j]
        assert isinstance(own, LevelColumns)
        train, held = own.sides
        dense = np.hstack([train.dense, *(inputs[k].scores for k in others)])
        self.train = Rows(train.sparse, dense)
        self.held = Rows(held.sparse, np.hstack([held.dense, *(inputs[k].held for k in others)]))

        self.intercept = count = len(own.levels.columns)
        widths = [own.size + 1, *(inputs[k].scores.shape[1] for k in others)]
        self.owners = np.repeat([j, *others], widths)
        self.owners[self.intercept] = len(inputs)

        squares = np.bincount(train.sparse.indices, train.sparse.data**2, count)
        self.matrix = Arrow(squares, train.sparse.T @ dense, gram(dense, 1))
        self.matrix.corner[0, 0] = 1  # as it is already, unless its column is zero


class LevelSystem:
    """A `System` whose every step is linear in the levels."""

    is_dual = False

    def __init__(self, design: Design[Columns], products: LevelProducts) -> None:
        self.design, self.products, self.owners = design, products, products.owners
        self.factors = np.append(design.weights, 1.0)[self.owners]
        self.matrix = products.matrix.scaled(self.factors)
        self.trace = sum_all(self.matrix.diagonal) + sum_all(self.matrix.corner.diagonal()[1:])

    def hides_rounding(self, alpha: float) -> bool:
        """The levels are eliminated without loss, however small they are beside other columns."""
        noise = self.design.total_noise
        if ridge_hides_rounding(alpha, self.trace, noise):
            return True
        try:
            inverse = self.root(alpha).corner.inverse()
        except np.linalg.LinAlgError:
            return False
        # For columns of unit length, this bounds the least eigenvalue of what is left to factor.
        weakest = 1 / inner(inverse.diagonal(), self.matrix.corner.diagonal())
        return ridge_hides_rounding(weakest, 1.0, 0.0) and ridge_hides_rounding(alpha, 0.0, noise)

    def root(self, alpha: float) -> ArrowCholesky:
        ridges = np.full(len(self.owners), alpha)
        ridges[self.products.intercept] = 0
        return ArrowCholesky(self.matrix, ridges)

    def target(self, response: Array) -> Array:
        return np.asarray(self.products.train.transposed_times(response) * self.factors[:, None])

    def pull(self, residual: Array) -> Array:
        return np.asarray(self.products.held.transposed_times(residual) * self.factors[:, None])

    def predict(self, solution: Array) -> Array:
        return self.products.held.times(solution * self.factors[:, None])

    def predictions(self, target: Array, alphas: Sequence[float]) -> Array:
        return np.array([self.predict(self.root(alpha).solve(target)) for alpha in alphas])

    def shrunk(self, target: Array, alpha: float) -> Array:
        return self.root(alpha).whiten(target)
