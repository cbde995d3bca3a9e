"""From Gram matrices to ridge regression's held-out errors, in a wide and a tall form.

Both minimise ||Y - 1 m' - sum_j w_j Z_j B_j||² + alpha t sum_j ||B_j||² on each split's training
rows. The blocks Z_j are the inputs' scores, w_j their weights, and t the splits' mean training
weight. A LinAlgError says that the penalty is too small for a Gram matrix to resolve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mtot._caching import Latest
from mtot._kernels import (
    column_products,
    gram,
    inner,
    left_out_residuals,
    matmul,
    ridge_inverses,
    ridge_precision,
    ridge_solutions,
    row_squares,
    weighted_sum,
)
from mtot._linalg import column_squares, squared_norm
from mtot._search.table import Table
from mtot._types import Array


class Member(NamedTuple):
    """Of a weighted average."""

    weight: float
    input_weights: Array
    alpha: float


def ridge_on(blocks: Iterable[Array], n_scores: int, table: Table) -> WideRidge | TallRidge:
    """The cheaper form: one inverse among the rows, or a Cholesky factor for each split."""
    is_tall = len(table.held) * n_scores**3 / 3 < len(table.intercept) ** 3
    return TallRidge(blocks, table) if is_tall else WideRidge(blocks, table)


class WideRidge:
    """One inverse A of K + penalty I, with K = sum_j w_j² Z_j Z_j', serves all the splits.

    The rows U that a split does not train on have the residuals inv(A[U, U]) (A Y)[U].
    """

    def __init__(self, blocks: Iterable[Array], table: Table) -> None:
        self.table, self.grams, narrow = table, {}, {}
        for j, z in enumerate(blocks):  # a narrow block is far smaller than its Gram matrix
            if 4 * z.shape[1] > len(z):
                self.grams[j] = gram(z, 0)
            else:
                narrow[j] = z
        self.narrow = np.hstack([*narrow.values()]) if narrow else None
        self.owners = np.repeat(np.array([*narrow], int), [z.shape[1] for z in narrow.values()])
        splits, self.left_out = (~table.train).nonzero()
        self.starts = splits.searchsorted(np.arange(len(table.held) + 1))
        self.is_held = table.is_held[splits, self.left_out]  # a splitter may leave some rows unused
        self._latest = Latest()

    def scorer(self, weights: Array, y: Array) -> Callable[[float], Array]:
        """A function from alpha to each split's held-out sum of squares, for y (n_rows, m)."""
        kernel = self._kernel(weights)

        def held_out_squares(alpha: float) -> Array:
            precision = self._precision(kernel, alpha)
            squares = row_squares(self._residuals(precision, matmul(precision, y)))
            return np.add.reduceat(squares * self.is_held, self.starts[:-1])

        return held_out_squares

    def predictions(self, members: Sequence[Member], y: Array) -> Iterator[Array]:
        """Each split's held-out predictions by an average. A wide y meets only its hat matrix."""
        is_wide = 4 * y.shape[1] > len(y)
        observed = (np.eye(len(y)) if is_wide else y)[self.left_out]
        total = np.zeros(observed.shape)
        for weight, input_weights, alpha in members:
            precision = self._precision(self._kernel(input_weights), alpha)
            duals = precision if is_wide else matmul(precision, y)
            total += weight * (observed - self._residuals(precision, duals))
        for span in map(slice, self.starts, self.starts[1:]):
            rows = total[span][self.is_held[span]]
            yield matmul(rows, y) if is_wide else rows

    def evidence_ratios(self, weights: Array, alpha: float, y: Array) -> Array:
        """For each input, tr(Y'A K_j A Y) / tr(A K_j), with K_j = Z_j Z_j'."""
        precision = self._precision(self._kernel(weights), alpha)
        duals, fits, traces = matmul(precision, y), np.zeros(len(weights)), np.zeros(len(weights))
        if (z := self.narrow) is not None:
            np.add.at(fits, self.owners, column_squares(matmul(duals.T, z)))
            np.add.at(traces, self.owners, column_products(z, matmul(precision, z)))
        for j, kernel in self.grams.items():
            fits[j], traces[j] = inner(duals, matmul(kernel, duals)), inner(kernel, precision)
        return np.asarray(fits / np.maximum(traces, 1e-300))

    def _kernel(self, weights: Array) -> Array:
        def summed() -> Array:
            terms, factors = list(self.grams.values()), list(weights[list(self.grams)] ** 2)
            if self.narrow is not None:
                terms.append(gram(self.narrow * weights[self.owners], 0))
                factors.append(1.0)
            return weighted_sum(terms, factors)

        return self._latest.get("kernel", weights.tobytes(), summed)

    def _precision(self, kernel: Array, alpha: float) -> Array:
        penalty = alpha * self.table.mean_train_weight
        return _resolved(ridge_precision(kernel, penalty, self.table.intercept))

    def _residuals(self, precision: Array, duals: Array) -> Array:
        return _resolved(left_out_residuals(precision, duals, self.left_out, self.starts))


class TallRidge:
    """A split's Gram matrix of [Z 1] is the whole one, less that of the rows that it leaves out.

    The weights go into the penalty, as alpha / w_j². The methods are those of `WideRidge`.
    """

    def __init__(self, blocks: Iterable[Array], table: Table) -> None:
        blocks = list(blocks)
        self.table, self.z = table, np.column_stack([*blocks, table.intercept])
        self.owners = np.repeat(np.arange(len(blocks)), [z.shape[1] for z in blocks])
        self.whole, self.grams = table.training_sums(lambda rows: gram(self.z[rows], 1))
        self._latest = Latest()

    def scorer(self, weights: Array, y: Array) -> Callable[[float], Array]:
        # y is kept beside its products, so that its id is not reused.
        _, crosses = self._latest.get("crosses", id(y), lambda: (y, self._crosses(y)))

        def held_out_squares(alpha: float) -> Array:
            solutions = self._solve(self.grams, weights, alpha, crosses)
            pairs = zip(self.table.held, solutions, strict=True)
            return np.array([squared_norm(y[held] - matmul(self.z[held], b)) for held, b in pairs])

        return held_out_squares

    def predictions(self, members: Sequence[Member], y: Array) -> Iterator[Array]:
        crosses, is_wide = self._crosses(y), 4 * y.shape[1] > len(self.whole)
        total = np.zeros(self.grams.shape if is_wide else crosses.shape)
        for weight, input_weights, alpha in members:
            if is_wide:
                total += weight * self._invert(self.grams, input_weights, alpha)
            else:
                total += weight * self._solve(self.grams, input_weights, alpha, crosses)
        for held, solution, cross in zip(self.table.held, total, crosses, strict=True):
            yield matmul(self.z[held], matmul(solution, cross) if is_wide else solution)

    def evidence_ratios(self, weights: Array, alpha: float, y: Array) -> Array:
        """For each input, ||B_j||² over its effective number of parameters: the same ratio."""
        [inverse] = self._invert(self.whole[None], weights, alpha)
        fits = np.bincount(self.owners, row_squares(matmul(inverse, matmul(self.z.T, y)))[:-1])
        traces = np.bincount(self.owners, column_products(inverse, self.whole)[:-1])
        return np.asarray(fits / np.maximum(traces * weights**2, 1e-300))

    def _crosses(self, y: Array) -> Array:
        return self.table.training_sums(lambda rows: matmul(self.z[rows].T, y[rows]))[1]

    def _penalties(self, weights: Array, alpha: float) -> Array:
        return np.asarray(alpha * self.table.mean_train_weight / np.maximum(weights**2, 1e-100))

    def _diagonal(self, weights: Array, alpha: float) -> Array:
        """An absent intercept is a column of zeros, which any penalty keeps from being singular."""
        return np.append(self._penalties(weights, alpha)[self.owners], not self.whole[-1, -1])

    def _solve(self, grams: Array, weights: Array, alpha: float, right: Array) -> Array:
        return _resolved(ridge_solutions(grams, self._diagonal(weights, alpha), right))

    def _invert(self, grams: Array, weights: Array, alpha: float) -> Array:
        return _resolved(ridge_inverses(grams, self._diagonal(weights, alpha)))


def _resolved(result: Array | None) -> Array:
    if result is None:
        raise np.linalg.LinAlgError("the penalty is too small for a Gram matrix")
    return result
