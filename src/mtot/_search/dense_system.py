"""A `System` of dense scores: among the scores or among the samples, whichever are fewer."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from mtot._compress.design import Columns, Design, InputScores
from mtot._kernels import (
    Cholesky,
    fold_products,
    gram,
    matmul,
    ridge_predictions,
    sum_all,
    weighted_sum,
)
from mtot._linalg import EPS, ridge_hides_rounding
from mtot._search.sample_grams import SharedColumns, is_wide
from mtot._types import Array

_HAT_RESOLUTION = 1e-8  # of the trace: under a smaller penalty, the hat matrix has too few digits


class ScoreProducts:
    """What the designs share that differ only in their weights."""

    def __init__(self, inputs: Sequence[Columns]) -> None:
        self.plain = Design(inputs, [1.0] * len(inputs))
        self.matrix = gram(self.plain.scores, 1)


class DenseSystem:
    """Ridge predicts ``held @ inv(matrix + alpha I) @ target(response)``."""

    def __init__(
        self,
        design: Design[Columns],
        matrix: Array,
        held: Array,
        target: Callable[[Array], Array] | None,
    ) -> None:
        """Among the samples there is no `target`, as the response is its own."""
        self.design, self.matrix, self.held, self._target = design, matrix, held, target
        self.is_dual, self.trace = target is None, sum_all(matrix.diagonal())

    @classmethod
    def among_scores(cls, design: Design[Columns], products: ScoreProducts) -> DenseSystem:
        weights, plain = np.repeat(design.weights, design.sizes), products.plain
        matrix = products.matrix * weights
        matrix *= weights[:, None]

        def target(response: Array) -> Array:
            return np.asarray(matmul(plain.scores.T, response) * weights[:, None])

        return cls(design, matrix, plain.held * weights, target)

    @classmethod
    def among_samples(cls, design: Design[Columns]) -> DenseSystem:
        return cls(design, *_sample_products(design), None)

    @property
    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.design.sizes)), self.design.sizes)

    def hides_rounding(self, alpha: float) -> bool:
        return ridge_hides_rounding(alpha, self.trace, self.design.total_noise)

    def root(self, alpha: float) -> Cholesky:
        return Cholesky(self.matrix, alpha)

    def target(self, response: Array) -> Array:
        return response if self._target is None else self._target(response)

    def pull(self, residual: Array) -> Array:
        return matmul(self.held.T, residual)

    def predict(self, solution: Array) -> Array:
        return matmul(self.held, solution)

    def predictions(self, target: Array, alphas: Sequence[float]) -> Array:
        found = ridge_predictions(self.matrix, self.held, target, alphas)
        if found is None:
            raise np.linalg.LinAlgError("the system is not positive definite")
        return found

    def shrunk(self, target: Array, alpha: float) -> Array:
        if not self.is_dual:
            return self.root(alpha).whiten(target)
        if alpha < _HAT_RESOLUTION * self.trace:
            raise np.linalg.LinAlgError("the hat matrix would have too few digits")
        # A root of the hat matrix, I - alpha inv(matrix + alpha I).
        hat = self.root(alpha).inverse()
        hat *= -alpha
        rounding = 16 * EPS * (self.trace / alpha + len(hat))
        return Cholesky(hat, 1 + rounding, overwrite=True).times(target)


def _sample_products(design: Design[Columns]) -> tuple[Array, Array]:
    """Each side's rows times the training rows. A wide input's serve every design that has it."""
    terms, shared, narrow = [], [], []
    for part, weight in zip(design.inputs, design.weights, strict=True):
        if isinstance(part, SharedColumns):
            shared.append((part, (weight / part.divisor) ** 2))
        elif isinstance(part, InputScores) and is_wide(part.size, len(part.scores)):
            terms.append((part.grams, weight**2))
        else:
            narrow.append((part, weight))
    if shared:
        total = weighted_sum([part.source.gram for part, _ in shared], [f for _, f in shared])
        first = shared[0][0]
        products = fold_products(total, first.train_weights, first.held_weights, first.is_centred)
        terms.append((products, 1.0))
    if narrow:
        some = Design([part for part, _ in narrow], [weight for _, weight in narrow])
        terms.append(((gram(some.scores, 0), matmul(some.held, some.scores.T)), 1.0))
    pairs, factors = zip(*terms, strict=True)
    if factors == (1.0,):
        return terms[0][0]
    train, held = (weighted_sum(list(side), factors) for side in zip(*pairs, strict=True))
    return train, held
