"""Ridge with a category of many levels, at a cost that is linear in their number.

No two levels share a sample, so their Gram matrix D is diagonal as long as they are not centred;
the unpenalised intercept makes up for that. Block elimination leaves the Schur complement of D.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable

import numpy as np

from mtot._kernels import column_products, gram, matmul, ridge_inverses, ridge_solutions
from mtot._search.ridge import Alphas, TallRidge, resolved, summed
from mtot._search.settings import Levels
from mtot._search.table import Table
from mtot._types import Array


class LevelRidge(TallRidge):
    """[Z 1] is sparse, with the indicators S and the other columns X. A "Gram matrix" is
    [S X]'[S1 X], in which the first column stands for D.
    """

    multiply = staticmethod(operator.matmul)

    def __init__(self, blocks: Iterable[Array], table: Table, levels: Levels) -> None:
        from scipy.sparse import csr_array  # slow to import, and only needed here

        blocks = list(blocks)
        self.table, z = table, np.column_stack([*blocks, table.intercept])
        self.owners = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        self.levels = levels.columns + self.owners.searchsorted(levels.input)
        self.others = np.delete(np.arange(z.shape[1]), self.levels)
        indicators = z[:, self.levels] / table.rows.intercept[:, None]
        indicators -= indicators.min(axis=0) * table.intercept.any()  # undo the centring
        codes, rows = indicators.argmax(axis=1), np.arange(len(z))
        values = indicators[rows, codes] * table.rows.intercept
        self.dense = np.column_stack([values, z[:, self.others]])
        self.indicators = csr_array((values, (rows, codes)), indicators.shape)
        columns = np.column_stack([self.levels[codes], np.tile(self.others, (len(z), 1))])
        starts = np.arange(len(z) + 1) * columns.shape[1]
        self.z = csr_array((self.dense.ravel(), columns.ravel(), starts), z.shape)
        self.whole, self.grams = table.training_sums(self._gram)

    def _gram(self, rows: slice | Array) -> Array:
        dense = self.dense[rows]
        return np.vstack([self.indicators[rows].T @ dense, gram(dense, 1)[1:]])

    def _sum(self, grams: Array, weights: Array, alphas: Alphas, right: Array) -> list[Array]:
        def solve(product: Array, cross: Array, alpha: float) -> Array:
            penalties, solution = self._penalties(weights, alpha), np.empty(cross.shape)
            diagonal, shrunk, schur = self._eliminated(product, penalties)
            reduced = cross[self.others] - matmul(shrunk.T, cross[self.levels])
            [b] = resolved(ridge_solutions(schur[None], penalties[self.others], reduced[None]))
            solution[self.others] = b
            solution[self.levels] = cross[self.levels] / diagonal - matmul(shrunk, b)
            return solution

        return [
            summed(functools.partial(solve, *pair), alphas)
            for pair in zip(grams, right, strict=True)
        ]

    def _variances(self, penalties: Array) -> Array:
        diagonal, shrunk, schur = self._eliminated(self.whole, penalties)
        [inverse] = resolved(ridge_inverses(schur[None], penalties[self.others]))
        variances, added = np.empty(len(penalties)), matmul(inverse, shrunk.T)
        variances[self.others] = inverse.diagonal()
        variances[self.levels] = 1 / diagonal[:, 0] + column_products(shrunk.T, added)
        return variances

    def _eliminated(self, product: Array, penalties: Array) -> tuple[Array, Array, Array]:
        """D + penalty, as a column; E = inv(D + penalty) S'X; and X'X - X'S E."""
        by_level, of_others = np.split(product, [len(self.levels)])
        diagonal = by_level[:, :1] + penalties[self.levels, None]
        shrunk = by_level[:, 1:] / diagonal
        return diagonal, shrunk, of_others[:, 1:] - matmul(by_level[:, 1:].T, shrunk)
