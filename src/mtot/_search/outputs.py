"""The choice of the response's ranks and smoothing, from mode Gram matrices.

A filter F along one mode has the held-out error tr(F A F') - 2 tr(F B) plus a constant, with A and
B the mode's Gram matrices of the predictions with themselves and with the observations. So one pass
over the predictions serves all of a mode's ranks and smoothing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mtot._kernels import column_products, gram, gram_factor, inner, matmul, mode_product, sum_all
from mtot._linalg import (
    BASIS_RESOLUTION,
    Roughness,
    count_above,
    fibres,
    leading_eigenpairs,
    orthonormalize,
)
from mtot._search.filters import Filter, ModeFilter
from mtot._search.ridge import sum_of
from mtot._search.settings import Settings
from mtot._search.small_entries import are_unlike, does_harm
from mtot._search.table import Table
from mtot._search.validation import Validation
from mtot._solve.problem import Mask
from mtot._types import Array

_MOST_COMPONENTS = 48  # unless the user asks for more
_FIBRES_FOR_A_GRAM = 4  # for each position of a mode; fewer are less work than their Gram matrices


class _Grams(NamedTuple):
    """A = left' @ predicted and B = left' @ observed, each of shape (at most size, size).

    For a mode that is longer than it has fibres, these are the fibres themselves.
    """

    left: Array
    predicted: Array
    observed: Array

    @classmethod
    def of(cls, predicted: Array, observed: Array, mode: int) -> _Grams:
        size = predicted.shape[mode]
        if predicted.size < size * size:
            return cls(rows := fibres(predicted, mode), rows, fibres(observed, mode))
        return cls(np.eye(size), gram(predicted, mode), gram(observed, mode, left=predicted))

    @classmethod
    def pooled(cls, parts: Sequence[_Grams]) -> _Grams:
        a, b = (sum_of(matmul(part.left.T, part[i]) for part in parts) for i in (1, 2))
        return cls(np.eye(len(a)), a, b)

    def filtered(self, by: ModeFilter, split: int = 0) -> _Grams:
        left = by.apply(self.left, 1, split)
        predicted = left if self.predicted is self.left else by.apply(self.predicted, 1, split)
        return _Grams(left, predicted, self.observed)

    def error(self) -> float:
        """tr(A) - 2 tr(B)."""
        return inner(self.left, self.predicted) - 2 * inner(self.left, self.observed)

    def errors_by_rank(self, basis: Array) -> Array:
        """The error under T T', for T the first one, two, three and so on of these columns."""
        left, predicted, observed = (matmul(rows, basis) for rows in self)
        squares = (gram(basis, 1) * matmul(left.T, predicted)).cumsum(0).cumsum(1).diagonal()
        return np.asarray(squares - 2 * column_products(left, observed).cumsum())


class FilterSearch:
    """Chooses filters for held-out predictions of one table's response."""

    def __init__(self, table: Table, validation: Validation, settings: Settings) -> None:
        self.table, self.validation, self.settings = table, validation, settings
        shape, mask = table.samples.shapes[-1], Mask.of(table.samples.response_mask)
        self.identity = Filter([ModeFilter()] * len(shape), shape, mask)
        self._fibres: dict[int, list[Array]] = {}
        self._bases: dict[tuple[int, float], list[Array]] = {}

    def choose(self, predictions: Sequence[Array]) -> Filter:
        """Each mode behind those before it. None at all, if they would harm the small entries."""
        validation, modes = self.validation, list[ModeFilter]()
        predicted = list(self.identity(predictions))
        observed = list(self.identity(test.observed for test in validation.sets))
        for mode in range(1, len(self.identity.shape) + 1):
            for split in range(len(predicted) if modes else 0):  # what is left is less to work on
                basis, reduce = modes[-1].factors(mode - 1, split)
                predicted[split] = reduce(predicted[split])
                if basis is not None:
                    observed[split] = mode_product(observed[split], basis.T, mode - 1)
            grams = [_Grams.of(*pair, mode) for pair in zip(predicted, observed, strict=True)]
            strengths = sorted(self.settings.space.of_mode("smoothing", mode))
            modes.append(self._choose_rank(grams, mode, strengths[0]))
            if len(strengths) > 1:
                error = self._smoothing_error(grams, modes, predictions)
                if (strength := _descend(strengths, functools.cache(error))) != strengths[0]:
                    modes[-1] = self._choose_rank(grams, mode, strength)

        chosen = self.identity._replace(modes=modes)
        if self.settings.protects_small_entries and are_unlike(validation.variance):
            errors, baseline = map(validation.errors, (chosen(predictions), predictions))
            if does_harm(errors, baseline, validation.variance):
                return self.identity
        return chosen

    def _choose_rank(self, grams: Sequence[_Grams], mode: int, strength: float) -> ModeFilter:
        """An automatic grid only says how far to go, as every lower rank comes for nothing."""
        grid = self.settings.space.of_mode("output_ranks", mode)
        squares: dict[int | None, Array] = {}
        if None in grid:
            squares[None] = np.array([g.filtered(ModeFilter(strength)).error() for g in grams])
        bases: list[Array] = []
        if ranks := sorted(grid - {None}):
            if "output_ranks" in self.settings.space.automatic:
                ranks = list(range(1, min(ranks[-1], _MOST_COMPONENTS) + 1))
            bases = self._training_bases(mode, strength, ranks[-1])
            paths = map(_Grams.errors_by_rank, grams, bases)
            by_rank = np.array([path.take(np.subtract(ranks, 1), mode="clip") for path in paths]).T
            squares |= dict(zip(ranks, by_rank, strict=True))
        best = list(squares)[np.sum(list(squares.values()), axis=1).argmin()]
        changes = {rank: squares[rank] - squares[best] for rank in squares if rank in grid}
        return ModeFilter(strength, best, [basis[:, :best].copy() for basis in bases], changes)

    def _smoothing_error(
        self, grams: Sequence[_Grams], modes: Sequence[ModeFilter], predictions: Sequence[Array]
    ) -> Callable[[float], float]:
        """The held-out error as a function of the smoothing of the last of these modes.

        It is judged on the truncated predictions, or it would do the truncation's work, badly.
        """
        if self.identity.mask is not None:  # Gram matrices would count the masked positions too
            truncated = list(self.identity._replace(modes=modes)(predictions))
            return lambda strength: sum_all(
                self.validation.squares(
                    ModeFilter(strength).apply(tensor, len(modes), 0) for tensor in truncated
                )
            )
        if modes[-1].rank:
            grams = [part.filtered(modes[-1], split) for split, part in enumerate(grams)]
        if sum(len(part.left) for part in grams) > grams[0].left.shape[1]:
            grams = [_Grams.pooled(grams)]
        return lambda strength: sum(part.filtered(ModeFilter(strength)).error() for part in grams)

    def _training_bases(self, mode: int, strength: float, count: int) -> list[Array]:
        """T (size, at most count) for each split, and then for all the rows."""
        if (mode, strength) not in self._bases:
            y = self.identity.extended(self.table.rows.response)
            if mode not in self._fibres and y.size > _FIBRES_FOR_A_GRAM * y.shape[mode] ** 2:
                whole, grams = self.table.training_sums(lambda rows: gram(y[rows], mode))
                self._fibres[mode] = [gram_factor(product).T for product in (*grams, whole)]
            trains = [*self.table.train, slice(None)]
            by_split = self._fibres.get(mode) or (fibres(y[rows], mode) for rows in trains)
            self._bases[mode, strength] = [_basis(rows, strength, count) for rows in by_split]
        return self._bases[mode, strength]


def _basis(rows: Array, smoothing: float, count: int) -> Array:
    """T (size, at most count), from rows (n, size) with the Gram matrix of the mode's fibres."""
    roughness = Roughness(rows.shape[1:], [smoothing])
    rows = roughness.whiten(rows)
    if 2 * count <= min(rows.shape):  # a range finder (Halko, Martinsson and Tropp, 2011)
        rows = matmul(orthonormalize(matmul(rows, rows[:count].T)).T, rows)
    is_wide = len(rows) < rows.shape[1]
    product = gram(rows, int(not is_wide))
    values, vectors = leading_eigenpairs(product, min(count, len(product)))
    rank = max(count_above(values, BASIS_RESOLUTION * values[0]), 1)
    lengths, components = values[:rank, None].clip(1e-300) ** 0.5, vectors[:, :rank].T
    return roughness.restore(matmul(components / lengths, rows) if is_wide else components).T


def _descend(strengths: Sequence[float], error: Callable[[float], float]) -> float:
    """Two steps at a time while the error falls, and then the best of that and its neighbours."""
    best = 0
    for place in range(1, len(strengths), 2):
        if error(strengths[place]) >= error(strengths[best]):
            break
        best = place
    return min(strengths[best - 1 : best + 2], key=error) if best else strengths[0]
