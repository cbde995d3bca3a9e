"""A design with a category of many levels, whose ridge costs time linear in their number.

No two levels share a sample, so their Gram matrix D is diagonal as long as they are not centred;
the unpenalised intercept makes up for that. Block elimination leaves the Schur complement of D.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from mtot._caching import cached
from mtot._compress.design import Design, InputScores
from mtot._data.hyperparameters import Levels
from mtot._data.samples import Samples
from mtot._kernels import (
    column_products,
    gram,
    matmul,
    ridge_inverses,
    ridge_solutions,
    weighted_rows,
)
from mtot._linalg import Factor, factor_scores, orthonormalize, slices_of
from mtot._types import Array

# Of D's largest entry. Only the penalty tells the intercept from the sum of the levels.
_LEAST_PENALTY = 1e-9


class LevelDesign:
    """[Z 1] as a sparse (n_rows, p + 1) matrix, of the indicators S and the other columns X.

    Its "Gram matrix" is [S X]'[S1 X], in which the first column stands for D. A result of None
    says that the penalties are too small for that to resolve.
    """

    def __init__(
        self, design: Design[InputScores], samples: Samples, weights: Array, levels: Levels
    ) -> None:
        """The design has a row for each sample of positive weight."""
        from scipy.sparse import csr_array  # slow to import, and only needed here

        self.samples, self.weights = samples, weights
        self.sizes, self.noise = design.sizes, design.noise
        projector, spans = design.inputs[levels.input].projector, slices_of(design.sizes)
        self.levels = levels.columns + spans[levels.input].start
        self.others = np.delete(np.arange(spans[-1].stop + 1), self.levels)

        places = np.zeros((projector.size, 1), samples.arrays[levels.input].dtype)
        places[levels.columns, 0] = np.arange(len(self.levels))
        codes = matmul(samples.arrays[levels.input], places)[weights > 0, 0].astype(np.intp)
        values = np.sqrt(weights[weights > 0])
        self.intercept = values * (projector.shift is not None)
        values *= design.weights[levels.input] / projector.scale
        if projector.stds is not None:
            values /= projector.stds[levels.columns[codes]]

        blocks = [part.scores for part in design.inputs]
        blocks[levels.input] = np.delete(blocks[levels.input], levels.columns, axis=1)
        blocks = [block * weight for block, weight in zip(blocks, design.weights, strict=True)]
        self.dense = np.column_stack([values, *blocks, self.intercept])
        starts = np.arange(len(codes) + 1)
        self.indicators = csr_array((values, codes, starts), (len(codes), len(self.levels)))
        columns = np.column_stack([self.levels[codes], np.tile(self.others, (len(codes), 1))])
        self.z = csr_array(
            (self.dense.ravel(), columns.ravel(), starts * columns.shape[1]),
            (len(codes), spans[-1].stop + 1),
        )

    def gram(self, rows: slice | Array) -> Array:
        dense = self.dense[rows]
        return np.vstack([self.indicators[rows].T @ dense, gram(dense, 1)[1:]])

    def solve(self, product: Array, penalties: Array, cross: Array) -> Array | None:
        """inv(product + diag(penalties)) @ cross, of shape (p + 1, m)."""
        diagonal, shrunk, schur = self._eliminated(product, penalties)
        reduced = cross[self.others] - matmul(shrunk.T, cross[self.levels])
        if (b := ridge_solutions(schur[None], penalties[self.others], reduced[None])) is None:
            return None
        solution = np.empty(cross.shape)
        solution[self.others] = b[0]
        solution[self.levels] = cross[self.levels] / diagonal - matmul(shrunk, b[0])
        return solution

    def variances(self, product: Array, penalties: Array) -> Array | None:
        """The diagonal of that inverse."""
        diagonal, shrunk, schur = self._eliminated(product, penalties)
        if (inverse := ridge_inverses(schur[None], penalties[self.others])) is None:
            return None
        variances, added = np.empty(len(penalties)), matmul(inverse[0], shrunk.T)
        variances[self.others] = inverse[0].diagonal()
        variances[self.levels] = 1 / diagonal[:, 0] + column_products(shrunk.T, added)
        return variances

    def factor(self, alphas: Collection[float]) -> Factor | None:
        """The SVD of Z V V', for an orthonormal basis V of ridge's coefficients at these penalties.

        Output ranks and smoothing only mix the columns of those coefficients. So for this response
        the joint sweep finds the very same models on it as on the SVD of Z. None also if V would be
        over half as wide as Z.
        """
        if 2 * len(alphas) * math.prod(self.samples.shapes[-1]) > self.z.shape[1]:
            return None
        product, cross = self._normal_equations
        if min(alphas) <= _LEAST_PENALTY * product[: len(self.levels), 0].max():
            return None
        solutions = []
        for alpha in alphas:
            penalties = np.append(np.full(len(self.noise), alpha), not self.intercept.any())
            if (solution := self.solve(product, penalties, cross)) is None:
                return None
            solutions.append(solution[:-1])
        basis = orthonormalize(np.hstack(solutions))
        scores = self.z[:, :-1] @ basis
        scores -= self.intercept[:, None] * matmul(self.intercept[None], scores)
        q, s, w = factor_scores(scores, self.noise @ basis**2, min(alphas))
        return Factor(q, s, matmul(basis, w))

    @cached
    def _normal_equations(self) -> tuple[Array, Array]:
        """The Gram matrix of all the rows, and [Z 1]'Y of shape (p + 1, m)."""
        y = self.samples.arrays[-1].reshape(self.samples.n, -1)
        shift = self.weights @ y if self.intercept.any() else None
        return self.gram(slice(None)), self.z.T @ weighted_rows(y, self.weights, shift)

    def _eliminated(self, product: Array, penalties: Array) -> tuple[Array, Array, Array]:
        """D + penalty, as a column; E = inv(D + penalty) S'X; and X'X - X'S E."""
        by_level, of_others = np.split(product, [len(self.levels)])
        diagonal = by_level[:, :1] + penalties[self.levels, None]
        shrunk = by_level[:, 1:] / diagonal
        return diagonal, shrunk, of_others[:, 1:] - matmul(by_level[:, 1:].T, shrunk)
