"""One fold's inputs under each choice: its design, and the factors that a regression needs.

None of it depends on the response, so a screen and the exact scores share it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtot._caching import Recent
from mtot._compress.design import Columns, Design, InputScores
from mtot._data.hyperparameters import InputChoice, InputChoices
from mtot._kernels import Cholesky, fold_products, gram, inner, matmul, sum_all, weighted_sum
from mtot._linalg import factor_sample_gram, factor_scores, ridge_hides_rounding
from mtot._search.fold import KEPT_BYTES, Fold
from mtot._search.sample_grams import SharedColumns, is_wide
from mtot._types import Array

_KEPT = 4  # choices of inputs


class System(NamedTuple):
    """Ridge predicts ``held @ inv(matrix + alpha I) @ target(response)``.

    It is among the scores or, if `is_dual`, among the samples: whichever are fewer.
    """

    design: Design[Columns]
    is_dual: bool
    matrix: Array
    held: Array
    trace: float
    target: Callable[[Array], Array]


class Spectrum(NamedTuple):
    """The training scores as ``q * s @ w.T``, but for w where it is not needed."""

    q: Array
    s: Array
    w: Array | None
    least_alpha: float  # that it has the digits for


class Systems:
    def __init__(self, fold: Fold, spectra: Recent[Spectrum] | None = None) -> None:
        count = min(KEPT_BYTES // (16 * fold.train.n_rows**2), _KEPT)
        self.fold, self.spectra = fold, spectra or Recent(count)
        self._columns: Recent[Columns] = Recent((count + 1) * len(fold.projectors))
        self._products: Recent[tuple[Design[Columns], Array]] = Recent(count)
        self._systems: Recent[System] = Recent(count)

    def design(self, choices: InputChoices) -> Design[Columns]:
        inputs = [
            self._columns.get((j, choice[:2]), functools.partial(self._make_columns, j, choice))
            for j, choice in enumerate(choices)
        ]
        return Design(inputs, [choice.weight for choice in choices])

    def system(self, choices: InputChoices) -> System:
        return self._systems.get(choices, lambda: self._make_system(choices))

    def kept_spectrum(self, choices: InputChoices, alpha: float) -> Spectrum | None:
        found = self.spectra.entries.get(choices)
        return found if found and found.least_alpha <= alpha else None

    def spectrum(self, choices: InputChoices, least_alpha: float, needs_w: bool) -> Spectrum:
        kept = self.kept_spectrum(choices, least_alpha)
        if kept is None or (needs_w and kept.w is None):
            self.spectra.entries.pop(choices, None)
        # With room to spare, as the next candidates are likely to have penalties nearby.
        least = least_alpha / 10 if ridge_hides_rounding(least_alpha / 10, 1.0, 0.0) else 0.0
        return self.spectra.get(choices, lambda: self._factor(choices, least, needs_w))

    def _make_columns(self, j: int, choice: InputChoice) -> Columns:
        train, held, projector = self.fold.train, self.fold.held, self.fold.projectors[j]
        if (shared := self.fold.shared) is not None and shared.holds(j, choice.ranks):
            return shared.columns(j, choice.smoothing, train.weights, held.weights, projector.scale)
        return InputScores(projector, train.scores(j), choice, held.scores(j))

    def _is_dual(self, design: Design[Columns]) -> bool:
        return sum(design.sizes) > self.fold.train.n_rows

    def _make_system(self, choices: InputChoices) -> System:
        design = self.design(choices)
        if self._is_dual(design):
            matrix, held = _sample_products(design)
            return System(design, True, matrix, held, sum_all(matrix.diagonal()), lambda y: y)
        # Designs that differ only in their weights share their products.
        plain, products = self._products.get(
            tuple(c[:2] for c in choices), lambda: _score_products(design)
        )
        weights = np.repeat(design.weights, design.sizes)
        matrix = products * weights
        matrix *= weights[:, None]

        def target(response: Array) -> Array:
            return np.asarray(matmul(plain.scores.T, response) * weights[:, None])

        return System(
            design, False, matrix, plain.held * weights, sum_all(matrix.diagonal()), target
        )

    def _factor(self, choices: InputChoices, least_alpha: float, needs_w: bool) -> Spectrum:
        design = self.design(choices)
        if self._is_dual(design) and not needs_w:
            product = self.system(choices).matrix
            if found := factor_sample_gram(product, design.total_noise, least_alpha):
                return Spectrum(*found, None, least_alpha)
        factor = factor_scores(design.scores, design.noise, least_alpha, rough=True)
        return Spectrum(*factor, least_alpha)


def _score_products(design: Design[Columns]) -> tuple[Design[Columns], Array]:
    plain = Design(design.inputs, [1.0] * len(design.inputs))
    return plain, gram(plain.scores, 1)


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


def weight_slopes(system: System, fold: Fold, alpha: float) -> Array:
    """The derivative of ridge's error in the log of each input's weight, all from one solve."""
    root, design = Cholesky(system.matrix, alpha), system.design
    solution = root.solve(system.target(fold.train.flat))
    predicted = matmul(system.held, solution).reshape(fold.held.shape)
    residual = fold.residual(predicted).reshape(len(predicted), -1)
    pull = root.solve(matmul(system.held.T, residual))
    if not system.is_dual:
        starts = np.cumsum([0, *design.sizes[:-1]])
        return np.asarray(4 * alpha * np.add.reduceat((pull * solution).sum(axis=1), starts))
    slopes, by_pair = [], None
    for part, weight in zip(design.inputs, design.weights, strict=True):
        if isinstance(part, SharedColumns):
            if by_pair is None:
                train, held = part.train_weights, part.held_weights
                left = part.spread(residual, held) - part.spread(pull, train)
                by_pair = matmul(left, part.spread(solution, train).T)
            slope = inner(by_pair, part.source.gram) / part.divisor**2
        else:
            left = matmul(part.held.T, residual) - matmul(part.scores.T, pull)
            slope = inner(left, matmul(part.scores.T, solution))
        slopes.append(4 * weight**2 * slope)
    return np.array(slopes)
