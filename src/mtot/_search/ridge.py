"""From Gram matrices to ridge regression's held-out residuals, in a wide and a tall form.

Both minimise ||Y - 1 m' - sum_j w_j Z_j B_j||² + alpha t sum_j ||B_j||² on each split's training
rows. The blocks Z_j are the inputs' scores, w_j their weights, and t the splits' mean training
weight. `alphas` maps penalties to their weights in a sum, and Y is (n_rows, m). A LinAlgError says
that a penalty is too small for a Gram matrix to resolve.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mtot._compress.levels import LevelDesign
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
from mtot._kernels.threads import parallel_map
from mtot._linalg import column_squares
from mtot._search.table import Table
from mtot._types import Array

Alphas = Mapping[float, float]


class Fit(NamedTuple):
    """To all the rows, for which t is 1."""

    solution: Array  # it has a column for each of Y's, and is linear in them
    fitted: Callable[[], Array]
    coefficients: Callable[[Array, int, Array], Array]  # from a solution, j and Z_j, to w_j B_j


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

    def residuals(self, weights: Array, y: Array) -> Callable[[Alphas], Array]:
        """A function from the penalties to all the splits' held-out residuals, stacked."""
        kernel = self._kernel(weights)

        def at(alpha: float) -> Array | None:
            precision = self._precision(kernel, alpha * self.table.mean_train_weight)
            duals = matmul(precision, y)
            return left_out_residuals(precision, duals, self.left_out, self.starts)

        return lambda alphas: summed(at, alphas)[self.is_held]

    def fit(self, weights: Array, alphas: Alphas, y: Array) -> Fit:
        """The solution is A Y, the fitted values K A Y, and B_j = w_j Z_j'A Y."""
        kernel = self._kernel(weights)
        duals = matmul(summed(lambda alpha: self._precision(kernel, alpha), alphas), y)
        return Fit(
            duals,
            lambda: matmul(kernel, duals),
            lambda solution, j, z: matmul(z.T, solution * weights[j] ** 2),
        )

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
        terms, factors = list(self.grams.values()), list(weights[list(self.grams)] ** 2)
        if self.narrow is not None:
            terms.append(gram(self.narrow * weights[self.owners], 0))
            factors.append(1.0)
        return weighted_sum(terms, factors)

    def _precision(self, kernel: Array, penalty: float) -> Array:
        return resolved(ridge_precision(kernel, penalty, self.table.intercept))


class TallRidge:
    """A split's Gram matrix of [Z 1] is the whole one, less that of the rows that it leaves out.

    The weights go into the penalty, as alpha / w_j². The methods are those of `WideRidge`.
    """

    multiply: Callable[[Any, Array], Array] = staticmethod(matmul)  # for products with [Z 1]

    def __init__(self, blocks: Iterable[Array], table: Table) -> None:
        blocks = list(blocks)
        self.table, self.z = table, np.column_stack([*blocks, table.intercept])
        self.owners = np.repeat(np.arange(len(blocks)), [z.shape[1] for z in blocks])
        self.whole, self.grams = table.training_sums(self._gram)

    def residuals(self, weights: Array, y: Array) -> Callable[[Alphas], Array]:
        _, crosses = self.table.training_sums(lambda rows: self.multiply(self.z[rows].T, y[rows]))

        def at(alphas: Alphas) -> Array:
            scaled = {alpha * self.table.mean_train_weight: alphas[alpha] for alpha in alphas}
            pairs = zip(
                self.table.held, self._sum(self.grams, weights, scaled, crosses), strict=True
            )
            residuals = y[self.table.stacked]
            residuals *= sum(alphas.values())
            for span, (held, solution) in zip(self.table.spans, pairs, strict=True):
                residuals[span] -= self.multiply(self.z[held], solution)
            return residuals

        return at

    def fit(self, weights: Array, alphas: Alphas, y: Array) -> Fit:
        [b] = self._sum(self.whole[None], weights, alphas, self.multiply(self.z.T, y)[None])
        return Fit(b, lambda: self.multiply(self.z, b), lambda b, j, _: b[:-1][self.owners == j])

    def evidence_ratios(self, weights: Array, alpha: float, y: Array) -> Array:
        """||B_j||² over input j's effective number of parameters: the same ratio."""
        penalties = self._penalties(weights, alpha)
        [b] = self._sum(self.whole[None], weights, {alpha: 1.0}, self.multiply(self.z.T, y)[None])
        fits = np.bincount(self.owners, row_squares(b)[:-1])
        traces = np.bincount(self.owners, (1 - penalties * self._variances(penalties))[:-1])
        return np.asarray(fits * (traces > 0) / np.maximum(traces * weights**2, 1e-300))

    def _sum(self, grams: Array, weights: Array, alphas: Alphas, right: Array) -> list[Array]:
        """For each Gram matrix, the weighted sum of the solutions, (p, m)."""
        penalties = functools.partial(self._penalties, weights)
        if 2 * right.shape[2] < right.shape[1]:
            return list(summed(lambda a: ridge_solutions(grams, penalties(a), right), alphas))
        inverses = summed(lambda alpha: ridge_inverses(grams, penalties(alpha)), alphas)
        return list(map(matmul, inverses, right))

    def _penalties(self, weights: Array, alpha: float) -> Array:
        """An absent intercept is a column of zeros, which any penalty keeps from being singular."""
        by_input = alpha / np.maximum(weights**2, 1e-100)
        return np.append(by_input[self.owners], not self.whole[-1, -1])

    def _gram(self, rows: slice | Array) -> Array:
        return gram(self.z[rows], 1)

    def _variances(self, penalties: Array) -> Array:
        """The diagonal of inv(whole + diag(penalties))."""
        return np.diagonal(resolved(ridge_inverses(self.whole[None], penalties))[0])


class LevelRidge(TallRidge):
    """The tall form, where [Z 1] is sparse."""

    multiply = staticmethod(operator.matmul)

    def __init__(self, design: LevelDesign, table: Table) -> None:
        self.design, self.table, self.z = design, table, design.z
        self.owners = np.repeat(np.arange(len(design.sizes)), design.sizes)
        self.whole, self.grams = table.training_sums(design.gram)

    def _sum(self, grams: Array, weights: Array, alphas: Alphas, right: Array) -> list[Array]:
        def solve(product: Array, cross: Array, alpha: float) -> Array | None:
            return self.design.solve(product, self._penalties(weights, alpha), cross)

        pairs = zip(grams, right, strict=True)
        return [summed(functools.partial(solve, *pair), alphas) for pair in pairs]

    def _variances(self, penalties: Array) -> Array:
        return resolved(self.design.variances(self.whole, penalties))


def sum_of(terms: Iterable[Array]) -> Array:
    """In the memory of the first."""
    return functools.reduce(operator.iadd, terms)


def summed(function: Callable[[float], Array | None], alphas: Alphas) -> Array:
    terms = parallel_map(lambda alpha: resolved(function(alpha)), list(alphas))
    return sum_of(map(operator.imul, terms, alphas.values()))


def resolved(result: Array | None) -> Array:
    if result is None:
        raise np.linalg.LinAlgError("the penalty is too small for a Gram matrix")
    return result
