"""From Gram matrices to ridge regression's held-out residuals, in a wide and a tall form.

Both minimise ||Y - 1 m' - sum_j w_j Z_j B_j||² + alpha t sum_j ||B_j||² on each split's training
rows. The blocks Z_j are the inputs' scores, w_j their weights, and t the splits' mean training weight.
A LinAlgError says that the penalty is too small for a Gram matrix to resolve.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mtot._caching import Latest
from mtot._kernels import (
    column_products,
    gram,
    inner,
    left_out_residuals,
    matmul,
    ridge_precision,
    ridge_solutions,
    row_squares,
    weighted_sum,
)
from mtot._linalg import column_squares
from mtot._search.table import Table
from mtot._types import Array

Member = tuple[float, Array, float]  # of an average: its share, the inputs' weights, and alpha


def ridge_on(blocks: Iterable[Array], n_scores: int, table: Table) -> WideRidge | TallRidge:
    """The cheaper form: one inverse among the rows, or a factor among the scores for each split."""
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
        self.owners = np.repeat(list(narrow), [z.shape[1] for z in narrow.values()]).astype(int)
        splits, self.left_out = (~table.train).nonzero()
        self.starts = splits.searchsorted(np.arange(len(table.held) + 1))
        self.is_held = [
            np.isin(np.flatnonzero(~t), h) for t, h in zip(table.train, table.held, strict=True)
        ]
        self.latest = Latest()

    def scorer(self, weights: Array, y: Array) -> Callable[[float], list[Array]]:
        """A function from alpha to each split's held-out residuals of y (n_rows, m)."""
        kernel = self._kernel(weights)

        def residuals(alpha: float) -> list[Array]:
            precision = self._precision(kernel, alpha)
            return self._by_split(self._left_out(precision, matmul(precision, y)))

        return residuals

    def predictions(self, members: Sequence[Member], y: Array) -> list[Array]:
        """Each split's held-out predictions by an average. A wide y is multiplied only once."""
        is_wide, total = 4 * y.shape[1] > len(y), 0.0
        for share, weights, alpha in members:
            precision = self._precision(self._kernel(weights), alpha)
            total += share * self._left_out(
                precision, precision if is_wide else matmul(precision, y)
            )
        assert isinstance(total, np.ndarray)
        share = sum(member[0] for member in members)
        if not is_wide:
            return self._by_split(share * y[self.left_out] - total)
        total[np.arange(len(total)), self.left_out] -= share
        return [matmul(-hat, y) for hat in self._by_split(total)]

    def evidence_ratios(self, weights: Array, alpha: float, y: Array) -> Array:
        """For each input, tr(Y'A K_j A Y) / tr(A K_j)."""
        precision = self._precision(self._kernel(weights), alpha)
        duals, fits, traces = matmul(precision, y), np.zeros(len(weights)), np.zeros(len(weights))
        if self.narrow is not None:
            z, count = self.narrow, len(weights)
            fits += np.bincount(self.owners, column_squares(matmul(duals.T, z)), count)
            traces += np.bincount(self.owners, column_products(z, matmul(precision, z)), count)
        for j, own in self.grams.items():
            fits[j], traces[j] = inner(duals, matmul(own, duals)), inner(own, precision)
        return np.asarray(fits / np.maximum(traces, 1e-300))

    def _kernel(self, weights: Array) -> Array:
        def summed() -> Array:
            terms, factors = list(self.grams.values()), list(weights[list(self.grams)] ** 2)
            if self.narrow is not None:
                terms, factors = (
                    [*terms, gram(self.narrow * weights[self.owners], 0)],
                    [*factors, 1],
                )
            return weighted_sum(terms, factors)

        return self.latest.get("kernel", weights.tobytes(), summed)

    def _precision(self, kernel: Array, alpha: float) -> Array:
        penalty = alpha * self.table.train_weights.mean()
        return _solved(ridge_precision(kernel, penalty, self.table.intercept))

    def _left_out(self, precision: Array, duals: Array) -> Array:
        return _solved(left_out_residuals(precision, duals, self.left_out, self.starts))

    def _by_split(self, rows: Array) -> list[Array]:
        spans = zip(self.starts, self.starts[1:], self.is_held, strict=False)
        return [rows[first:stop][is_held] for first, stop, is_held in spans]


class TallRidge:
    """A split's Gram matrix of [Z 1] is the whole one, less that of the rows which it leaves out."""

    def __init__(self, blocks: Iterable[Array], table: Table) -> None:
        blocks = list(blocks)
        self.table, self.z = table, np.column_stack([*blocks, table.intercept])
        self.owners = np.repeat(np.arange(len(blocks)), [z.shape[1] for z in blocks])
        self.left_out = [_rows_of(np.flatnonzero(~train)) for train in table.train]
        self.held = list(map(_rows_of, table.held))
        self.whole, self.grams = self._sums(lambda rows: gram(self.z[rows], 1))
        self.latest = Latest()

    def scorer(self, weights: Array, y: Array) -> Callable[[float], list[Array]]:
        """As that of `WideRidge`."""
        crosses = self.latest.get("crosses", id(y), lambda: (y, self._crosses(y)))[1]

        def residuals(alpha: float) -> list[Array]:
            pairs = zip(self.held, self._solve(self.grams, weights, alpha, crosses), strict=True)
            return [y[held] - matmul(self.z[held], solution) for held, solution in pairs]

        return residuals

    def predictions(self, members: Sequence[Member], y: Array) -> list[Array]:
        """As that of `WideRidge`."""
        crosses, is_wide = self._crosses(y), y.shape[1] > len(self.whole)
        right = np.broadcast_to(np.eye(len(self.whole)), self.grams.shape) if is_wide else crosses
        total = sum(share * self._solve(self.grams, *rest, right) for share, *rest in members)
        solutions = map(matmul, total, crosses) if is_wide else total
        return [matmul(self.z[held], own) for held, own in zip(self.held, solutions, strict=True)]

    def evidence_ratios(self, weights: Array, alpha: float, y: Array) -> Array:
        """For each input, ||B_j||² over its effective number of parameters: the same ratio."""
        [inverse] = self._solve(self.whole[None], weights, alpha, np.eye(len(self.whole))[None])
        fits = np.bincount(self.owners, row_squares(matmul(inverse, matmul(self.z.T, y)))[:-1])
        traces = np.bincount(self.owners, column_products(inverse, self.whole)[:-1])
        return np.asarray(fits / np.maximum(traces * weights**2, 1e-300))

    def _sums(self, product: Callable[[slice | Array], Array]) -> tuple[Array, Array]:
        """A sum over all the rows, and over each split's training rows."""
        parts = np.array(list(map(product, self.left_out)))
        is_k_fold = (self.table.train.sum(axis=0) == len(parts) - 1).all()
        whole = parts.sum(axis=0) if is_k_fold else product(slice(None))
        return whole, np.subtract(whole, parts, out=parts)

    def _crosses(self, y: Array) -> Array:
        return self._sums(lambda rows: matmul(self.z[rows].T, y[rows]))[1]

    def _solve(self, grams: Array, weights: Array, alpha: float, right: Array) -> Array:
        penalties = alpha * self.table.train_weights.mean() / np.maximum(weights**2, 1e-100)
        # An absent intercept is a column of zeros, which any penalty keeps from being singular.
        last = float(not self.whole[-1, -1])
        return _solved(ridge_solutions(grams, np.append(penalties[self.owners], last), right))


def _rows_of(index: Array) -> slice | Array:
    """A slice if the rows are neighbours, so that they need not be copied."""
    return slice(index[0], index[-1] + 1) if index[-1] - index[0] + 1 == len(index) else index


def _solved(result: Array | None) -> Array:
    if result is None:
        raise np.linalg.LinAlgError("the penalty is too small for a Gram matrix")
    return result
