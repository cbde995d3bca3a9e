"""One fold's inputs under each choice: its design, and the factors that a regression needs.

None of it depends on the response, so a screen and the exact scores share it.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mtot._caching import Recent
from mtot._compress.design import Columns, Design, InputScores
from mtot._data.hyperparameters import InputChoice, InputChoices
from mtot._kernels import Cholesky, inner, matmul
from mtot._linalg import ArrowCholesky, factor_sample_gram, factor_scores, ridge_hides_rounding
from mtot._search.dense_system import DenseSystem, ScoreProducts
from mtot._search.fold import KEPT_BYTES, Fold
from mtot._search.levels import LevelColumns, LevelProducts, LevelSystem
from mtot._search.sample_grams import SharedColumns
from mtot._types import Array

_KEPT = 4  # choices of inputs


class System(Protocol):
    """Ridge's equations: it predicts ``predict(root(alpha).solve(target(response)))``.

    A LinAlgError from any method says that a penalty is too small for them.
    """

    design: Design[Columns]
    is_dual: bool  # whether the unknowns belong to the samples, and not to the scores
    trace: float

    @property
    def owners(self) -> Array:
        """For each score, the input that it belongs to."""

    def hides_rounding(self, alpha: float) -> bool:
        """Whether a held-out error at this penalty has all the digits that it needs."""

    def root(self, alpha: float) -> Cholesky | ArrowCholesky: ...

    def target(self, response: Array) -> Array: ...

    def predict(self, solution: Array) -> Array:
        """For the held-out rows."""

    def pull(self, residual: Array) -> Array:
        """The transpose of `predict`."""

    def predictions(self, target: Array, alphas: Sequence[float]) -> Array:
        """All the steps from the target on, for each penalty."""

    def shrunk(self, target: Array, alpha: float) -> Array:
        """As that of a `Ridge`."""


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
        self._products: Recent[ScoreProducts] = Recent(count)
        self._level_products: Recent[LevelProducts] = Recent(count)
        self._systems: Recent[DenseSystem] = Recent(count)

    def design(self, choices: InputChoices) -> Design[Columns]:
        inputs = [
            self._columns.get((j, choice[:2]), functools.partial(self._make_columns, j, choice))
            for j, choice in enumerate(choices)
        ]
        return Design(inputs, [choice.weight for choice in choices])

    def system(self, choices: InputChoices) -> System:
        if self.fold.levels is None:
            return self.dense_system(choices)
        design, j = self.design(choices), self.fold.levels[0].input
        make = functools.partial(LevelProducts, design.inputs, j)
        return LevelSystem(design, self._level_products.get(_unweighted(choices), make))

    def dense_system(self, choices: InputChoices) -> DenseSystem:
        return self._systems.get(choices, lambda: self._make_system(choices))

    def kept_spectrum(self, choices: InputChoices, alpha: float) -> Spectrum | None:
        found = self.spectra.entries.get(choices)
        return found if found and found.least_alpha <= alpha else None

    def spectrum(self, choices: InputChoices, least_alpha: float, needs_w: bool) -> Spectrum:
        kept = self.kept_spectrum(choices, least_alpha)
        if kept is None or (needs_w and kept.w is None):
            self.spectra.entries.pop(choices, None)
        # With room to spare if that is free, as the next penalties are likely to lie nearby.
        hidden = [a for a in (least_alpha / 10, least_alpha) if ridge_hides_rounding(a, 1.0, 0.0)]
        least = min(hidden, default=0.0)
        return self.spectra.get(choices, lambda: self._factor(choices, least, needs_w))

    def _make_columns(self, j: int, choice: InputChoice) -> Columns:
        train, held, projector = self.fold.train, self.fold.held, self.fold.projectors[j]
        if (shared := self.fold.shared) is not None and shared.holds(j, choice.ranks):
            return shared.columns(j, choice.smoothing, train.weights, held.weights, projector.scale)

        def dense() -> InputScores:
            return InputScores(projector, train.scores(j), choice, held.scores(j))

        if (levels := self.fold.levels) is not None and levels[0].input == j:
            return LevelColumns(*levels, projector, [train.weights, held.weights], dense)
        return dense()

    def _is_dual(self, design: Design[Columns]) -> bool:
        return sum(design.sizes) > self.fold.train.n_rows

    def _make_system(self, choices: InputChoices) -> DenseSystem:
        design = self.design(choices)
        if self._is_dual(design):
            return DenseSystem.among_samples(design)
        products = self._products.get(_unweighted(choices), lambda: ScoreProducts(design.inputs))
        return DenseSystem.among_scores(design, products)

    def _factor(self, choices: InputChoices, least_alpha: float, needs_w: bool) -> Spectrum:
        design = self.design(choices)
        if self._is_dual(design) and not needs_w:
            product = self.dense_system(choices).matrix
            if found := factor_sample_gram(product, design.total_noise, least_alpha):
                return Spectrum(*found, None, least_alpha)
        factor = factor_scores(design.scores, design.noise, least_alpha, rough=True)
        return Spectrum(*factor, least_alpha)


def _unweighted(choices: InputChoices) -> tuple[object, ...]:
    return tuple(choice[:2] for choice in choices)


def weight_slopes(system: System, fold: Fold, alpha: float) -> Array:
    """The derivative of ridge's error in the log of each input's weight, all from one solve."""
    root, design = system.root(alpha), system.design
    solution = root.solve(system.target(fold.train.flat))
    predicted = system.predict(solution).reshape(fold.held.shape)
    residual = fold.residual(predicted).reshape(len(predicted), -1)
    pull = root.solve(system.pull(residual))
    if not system.is_dual:
        by_input = np.bincount(system.owners, (pull * solution).sum(axis=1))
        return 4 * alpha * by_input[: len(design.inputs)]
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
