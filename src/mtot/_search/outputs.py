"""The choice of the response's ranks and smoothing, from mode Gram matrices.

A filter F along one mode has the held-out error tr(F A F') - 2 tr(F B) plus a constant, with A and
B the mode's Gram matrices of the predictions with themselves and with the observations. So one pass
over the predictions serves all of a mode's ranks and smoothing.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mtot._caching import Recent
from mtot._kernels import gram, gram_factor, inner, matmul
from mtot._linalg import (
    BASIS_RESOLUTION,
    Roughness,
    count_above,
    fibres,
    leading_eigenpairs,
    orthonormalize,
)
from mtot._search.averaging import draw, plausibility
from mtot._search.filters import Filter, ModeFilter, taper
from mtot._search.space import Space
from mtot._search.table import Table
from mtot._solve.problem import Mask
from mtot._types import Array

_MOST_COMPONENTS = 48  # unless the user asks for more
_DRAWS = 7  # of a mode's rank, which join the best one in the average
_MANY_VALUES = 1 << 20  # of a response, beyond which the splits' Gram matrices must be smaller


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
            return cls(rows := _fibres(predicted, mode), rows, _fibres(observed, mode))
        return cls(np.eye(size), gram(predicted, mode), gram(observed, mode, left=predicted))

    @classmethod
    def pooled(cls, parts: Iterable[_Grams]) -> _Grams:
        left, predicted, observed = map(np.concatenate, zip(*parts, strict=True))
        return cls(np.eye(left.shape[1]), matmul(left.T, predicted), matmul(left.T, observed))

    def filtered(self, by: ModeFilter, split: int = 0) -> _Grams:
        left = by.apply(self.left, 1, split)
        predicted = left if self.predicted is self.left else by.apply(self.predicted, 1, split)
        return _Grams(left, predicted, self.observed)

    def error(self) -> float:
        """tr(A) - 2 tr(B)."""
        return inner(self.left, self.predicted) - 2 * inner(self.left, self.observed)

    def by_component(self, basis: Array) -> tuple[Array, Array]:
        """(M, b) such that the filter T diag(t) T' has the error t'M t - 2 t'b."""
        left, predicted, observed = (matmul(rows, basis) for rows in self)
        return gram(basis, 1) * matmul(left.T, predicted), np.sum(left * observed, axis=0)


class FilterSearch:
    """Chooses filters for predictions of one table's response."""

    def __init__(self, table: Table, space: Space, average: bool) -> None:
        self.table, self.space, self.average = table, space, average
        self.shape = shape = table.samples.shapes[-1]
        mask = Mask.of(table.samples.response_mask)
        self.identity = Filter([ModeFilter()] * len(shape), shape, mask)
        self.observed = self.identity([held.observed for held in table.validation.sets])
        self._fibres: dict[int, list[Array]] = {}
        self._bases: Recent[list[Array]] = Recent(2 * len(shape) - 1)

    def choose(self, predictions: Sequence[Array]) -> Filter:
        """Mode by mode. Smoothing waits until all are truncated, or it does their work badly."""
        modes, count = dict(enumerate(self.identity.modes, 1)), len(self.shape)

        def grams_of(mode: int, split: int) -> _Grams:
            pair = self.identity.apply(predictions[split], split), self.observed[split]
            for other in sorted(modes.keys() - {mode}):
                pair = modes[other].reduced(*pair, other, split)
            return _Grams.of(*pair, mode)

        for step, mode in enumerate([*range(1, count), *range(count, 0, -1)], 1):
            grams = [grams_of(mode, split) for split in range(len(predictions))]
            strengths = self.space.strengths_of(mode - 1)
            modes[mode] = self._choose_ranks(grams, mode, strengths[0])
            if step >= count and (place := _choose_smoothing(grams, modes[mode], strengths)):
                modes[mode] = self._choose_ranks(grams, mode, strengths[place])
        return self.identity._replace(modes=list(modes.values()))

    def _choose_ranks(self, grams: Sequence[_Grams], mode: int, strength: float) -> ModeFilter:
        """The whole mode if that is best, and else an average of the plausible truncations."""
        grid, validation = self.space.ranks_of(mode - 1), self.table.validation
        ranks = [rank for rank in grid[::-1] if rank]
        squares: dict[int | None, Array] = {}
        if None in grid:
            squares[None] = np.array([g.filtered(ModeFilter(strength)).error() for g in grams])
        if ranks:
            is_automatic = "output_ranks" in self.space.automatic
            most = min(ranks[-1], _MOST_COMPONENTS) if is_automatic else ranks[-1]
            bases = self._training_bases(mode, strength, most)
            parts = list(map(_Grams.by_component, grams, bases))
            paths = [m.cumsum(0).cumsum(1).diagonal() - 2 * b.cumsum() for m, b in parts]
            if is_automatic:
                ranks = list(range(1, max(map(len, paths)) + 1))
            by_rank = np.array([path.take(np.subtract(ranks, 1), mode="clip") for path in paths]).T
            squares |= dict(zip(ranks, by_rank, strict=True))
        best = list(squares)[np.sum(list(squares.values()), axis=1).argmin()]

        chosen, error = ModeFilter(strength), squares[best]
        if best is not None:
            drawn = [best]
            if self.average:  # with a prior of 1 / rank, or a long plateau would outweigh the rest
                weights = plausibility(by_rank + validation.totals.squares, validation.n_held)
                drawn += [ranks[i] for i in draw(weights / ranks, _DRAWS)]
            chosen = ModeFilter(strength, drawn, [basis[:, : max(drawn)].copy() for basis in bases])
            tapers = taper(drawn, most)
            error = np.array([(t := tapers[: len(b)]) @ (m @ t - 2 * b) for m, b in parts])
        listed = [*chosen.ranks, *(rank for rank in grid if rank in squares)]
        return chosen._replace(changes={rank: squares[rank] - error for rank in listed})

    def _training_bases(self, mode: int, strength: float, count: int) -> list[Array]:
        """Each split's T, (size, at most count)."""
        roughness = Roughness((self.shape[mode - 1],), [strength])

        def learn(split: int) -> Array:
            whitened = roughness.whiten(self._training_fibres(mode, split), overwrite=True)
            return roughness.restore(_components(whitened, count)).T

        return self._bases.get(
            (mode, strength), lambda: list(map(learn, range(len(self.observed))))
        )

    def _training_fibres(self, mode: int, split: int) -> Array:
        """New rows with the Gram matrix of the split's training fibres; few, if that pays."""
        if mode not in self._fibres:
            y, size = self.table.rows.response.reshape(-1, *self.shape), self.shape[mode - 1]
            if y.size < size**2 * (1 if y.size < _MANY_VALUES else 8):
                return _fibres(self.identity.apply(y[self.table.train[split]], 0), mode)
            y = self.identity.apply(y, 0)
            _, grams = self.table.training_sums(lambda rows: gram(y[rows], mode))
            self._fibres[mode] = [gram_factor(product).T for product in grams]
        return self._fibres[mode][split].copy()


def _choose_smoothing(grams: Sequence[_Grams], ranks: ModeFilter, strengths: list[float]) -> int:
    """The place in `strengths`, for the truncated predictions: more while the error falls."""
    if len(strengths) == 1:
        return 0
    truncation = ranks if ranks.bases else ModeFilter()
    parts = [part.filtered(truncation, split) for split, part in enumerate(grams)]
    if sum(len(part.left) for part in parts) > parts[0].left.shape[1]:
        parts = [_Grams.pooled(parts)]

    @functools.cache
    def error(place: int) -> float:
        return sum(part.filtered(ModeFilter(strengths[place])).error() for part in parts)

    best = 0
    for place in range(1, len(strengths), 2):
        if error(place) >= error(best):
            break
        best = place
    return min(range(best - 1, min(best + 2, len(strengths))), key=error) if best else 0


def _components(rows: Array, count: int) -> Array:
    """About the leading right singular vectors, as at most `count` orthonormal rows."""
    if 2 * count <= min(rows.shape):  # a range finder (Halko, Martinsson and Tropp, 2011)
        rows = matmul(orthonormalize(matmul(rows, rows[:count].T)).T, rows)
    is_long = len(rows) < rows.shape[1]
    product = gram(rows, int(not is_long))
    values, vectors = leading_eigenpairs(product, min(count, len(product)))
    rank = max(count_above(values, BASIS_RESOLUTION * values[0]), 1)
    values, vectors = np.maximum(values[:rank], 1e-300), vectors[:, :rank]
    return matmul((vectors / np.sqrt(values)).T, rows) if is_long else vectors.T


def _fibres(tensor: Array, mode: int) -> Array:
    """Those of the last mode are a view."""
    return tensor.reshape(-1, tensor.shape[-1]) if mode == tensor.ndim - 1 else fibres(tensor, mode)
