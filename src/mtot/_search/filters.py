"""The response's ranks and smoothing, as linear filters on any model's held-out predictions.

Along one mode, smoothing is S = inv(L L'), with L L' = I + strength D'D. Together with a rank it is
T T', with T = inv(L') V, and V the leading components of inv(L) Y. A filter F has the error

    tr(F A F') - 2 tr(F B) + a constant,

with A and B the mode's Gram matrices of the predictions with themselves and with the observations.
So one pass over the predictions serves all of a mode's ranks and smoothing. Each split takes V from
the responses that it does not hold out.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._kernels import gram, gram_factor, inner, matmul, mode_product
from mtot._linalg import BASIS_RESOLUTION, Roughness, count_above, fibres, leading_eigenpairs
from mtot._search.averaging import draw, plausibility
from mtot._search.space import Space
from mtot._search.table import Table
from mtot._solve.problem import Mask
from mtot._types import Array, Ranks

_MOST_COMPONENTS = 64  # unless the user asks for more
_DRAWS = 8  # of a mode's rank


class ModeFilter(NamedTuple):
    """The mean of one mode's filters at some ranks."""

    smoothing: float = 0.0
    ranks: Sequence[int | None] = (None,)  # rising
    bases: Sequence[Array] = ()  # each split's T, (size, rank), if the mode is truncated
    changes: dict[int | None, Array] = {}  # by rank: each split's error, less that of the mean

    def apply(self, tensor: Array, mode: int, split: int) -> Array:
        if not self.bases:
            return _smoothed(tensor, mode, self.smoothing)
        basis = self.bases[split]
        tapered = basis * _taper(self.ranks, basis.shape[1])
        return mode_product(mode_product(tensor, basis.T, mode), tapered, mode)

    @property
    def best_rank(self) -> int | None:
        return min(self.changes, key=lambda rank: self.changes[rank].sum(), default=None)


class Filter(NamedTuple):
    modes: Sequence[ModeFilter]
    mask: Mask | None

    def apply(self, tensor: Array, split: int, skipped: int = 0) -> Array:
        """To rows (n_rows, *shape), along all the modes but the `skipped` one, counted from 1."""
        tensor = tensor if self.mask is None else self.mask.extend(tensor)
        for mode, own in enumerate(self.modes, 1):
            tensor = tensor if mode == skipped else own.apply(tensor, mode, split)
        return tensor

    def __call__(self, predictions: Sequence[Array]) -> list[Array]:
        return [self.apply(own, split) for split, own in enumerate(predictions)]

    @property
    def smoothing(self) -> tuple[float, ...]:
        return tuple(own.smoothing for own in self.modes)

    def rank_shares(self) -> dict[Ranks, float]:
        """Tuples of ranks whose average is about this filter."""
        shares: dict[Ranks, float] = {}
        for i in range(_DRAWS):
            ranks = tuple(own.ranks[i % len(own.ranks)] for own in self.modes)
            shares[ranks] = shares.get(ranks, 0.0) + 1 / _DRAWS
        return shares

    def strongest(self) -> Filter:
        """The member of that average which leaves out most."""
        return self._replace(modes=[own._replace(ranks=own.ranks[:1]) for own in self.modes])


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
        left, predicted, observed = map(np.concatenate, zip(*parts, strict=True))
        if len(left) <= left.shape[1]:
            return cls(left, predicted, observed)
        return cls(np.eye(left.shape[1]), matmul(left.T, predicted), matmul(left.T, observed))

    def filtered(self, own: ModeFilter, split: int) -> _Grams:
        return _Grams(own.apply(self.left, 1, split), own.apply(self.predicted, 1, split), self[2])

    def error(self) -> float:
        return inner(self.left, self.predicted) - 2 * inner(self.left, self.observed)

    def by_component(self, basis: Array) -> tuple[Array, Array]:
        """(M, b) such that the filter T diag(t) T' has the error t'M t - 2 t'b."""
        left, predicted, observed = (matmul(rows, basis) for rows in self)
        return gram(basis, 1) * matmul(left.T, predicted), np.sum(left * observed, axis=0)


class FilterSearch:
    """Chooses filters for predictions of one table's response."""

    def __init__(self, table: Table, space: Space, average: bool) -> None:
        self.table, self.space, self.average = table, space, average
        self.mask, self.shape = Mask.of(table.samples.response_mask), table.samples.shapes[-1]
        self.identity = Filter([ModeFilter()] * len(self.shape), self.mask)
        self.observed = self.identity([own.observed for own in table.validation.sets])
        self._training_fibres = functools.cache(self._training_fibres_of)
        self._bases = functools.cache(self._bases_of)

    def choose(self, predictions: Sequence[Array]) -> Filter:
        """Mode by mode. Smoothing waits until all are truncated, or it would do their work badly."""
        modes, count = list(self.identity.modes), len(self.shape)
        for step, mode in enumerate([*range(1, count), *range(count, 0, -1)], 1):
            others = Filter(modes, self.mask)
            grams = [
                _Grams.of(others.apply(own, f, skipped=mode), self.observed[f], mode)
                for f, own in enumerate(predictions)
            ]
            strengths = self.space.strengths_of(mode - 1)
            own = self._ranks(grams, mode, strengths[0])
            if (
                step >= count
                and (strength := self._smoothing(grams, own, strengths)) != strengths[0]
            ):
                own = self._ranks(grams, mode, strength)
            modes[mode - 1] = own
        return Filter(modes, self.mask)

    def _ranks(self, grams: Sequence[_Grams], mode: int, strength: float) -> ModeFilter:
        """The mode whole if that is best, and else the plausible truncations."""
        whole, grid = ModeFilter(strength), self.space.ranks_of(mode - 1)
        ranks, squares = [rank for rank in grid if rank], {}
        if None in grid:
            squares[None] = np.array([own.filtered(whole, 0).error() for own in grams])
        if ranks:
            most = (
                ranks[0]
                if "output_ranks" not in self.space.automatic
                else min(ranks[0], _MOST_COMPONENTS)
            )
            bases = self._bases(mode, strength, most)
            parts = list(map(_Grams.by_component, grams, bases))
            paths = [(m.cumsum(0).cumsum(1).diagonal() - 2 * b.cumsum()) for m, b in parts]
            if "output_ranks" in self.space.automatic:
                ranks = list(range(max(map(len, paths)), 0, -1))
            table = np.array([path.take(np.subtract(ranks, 1), mode="clip") for path in paths]).T
            squares |= dict(zip(ranks, table, strict=True))
        best = min(squares, key=lambda rank: squares[rank].sum())
        if best is None:
            return whole._replace(changes={r: own - squares[None] for r, own in squares.items()})
        drawn = [best]
        if self.average:
            constant = self.table.validation.totals.squares
            weights = plausibility(table[::-1] + constant, self.table.validation.n_held)
            drawn = [ranks[::-1][i] for i in draw(weights / ranks[::-1], _DRAWS)]
        tapers = [_taper(drawn, len(b)) for _, b in parts]
        mean = np.array([t @ m @ t - 2 * t @ b for t, (m, b) in zip(tapers, parts, strict=True)])
        changes = {rank: own - mean for rank, own in squares.items()}
        return ModeFilter(strength, drawn, [basis[:, : drawn[-1]] for basis in bases], changes)

    def _smoothing(
        self, grams: Sequence[_Grams], ranks: ModeFilter, strengths: list[float]
    ) -> float:
        """Of the truncated predictions: more for as long as the error falls."""
        if len(strengths) == 1:
            return strengths[0]
        truncation = ranks if ranks.bases else ModeFilter()
        pooled = _Grams.pooled([own.filtered(truncation, f) for f, own in enumerate(grams)])
        error = functools.cache(lambda i: pooled.filtered(ModeFilter(strengths[i]), 0).error())
        best = 0
        for i in range(1, len(strengths), 2):
            if error(i) >= error(best):
                break
            best = i
        nearby = range(best - 1, min(best + 2, len(strengths))) if best else [0]
        return strengths[min(nearby, key=error)]

    def _bases_of(self, mode: int, strength: float, count: int) -> list[Array]:
        """Each split's T."""
        roughness, bases = Roughness(self.shape[mode - 1 : mode], [strength]), []
        for rows in map(roughness.whiten, self._training_fibres(mode)):
            is_long = len(rows) < rows.shape[1]
            product = gram(rows, int(not is_long))
            values, vectors = leading_eigenpairs(product, min(count, len(product)))
            rank = max(count_above(values, BASIS_RESOLUTION * values[0]), 1)
            values, vectors = values[:rank], vectors[:, :rank].T
            if is_long:
                vectors = matmul(vectors / np.sqrt(np.maximum(values, 1e-300))[:, None], rows)
            bases.append(roughness.restore(vectors).T)
        return bases

    def _training_fibres_of(self, mode: int) -> list[Array]:
        """For each split, few rows with the Gram matrix of the fibres that it does not hold out."""
        y, size = (
            self.identity.apply(self.table.rows.response.reshape(-1, *self.shape), 0),
            self.shape[mode - 1],
        )
        if y.size < size * size:
            return [fibres(np.delete(y, held, axis=0), mode) for held in self.table.held]
        whole = gram(y, mode)
        return [gram_factor(whole - gram(y[held], mode)).T for held in self.table.held]


def _smoothed(tensor: Array, mode: int, strength: float) -> Array:
    if not strength:
        return tensor
    roughness = Roughness(tensor.shape[1:], [strength * (k == mode) for k in range(1, tensor.ndim)])
    return roughness.restore(roughness.whiten(tensor), overwrite=True)


def _taper(ranks: Sequence[int | None], count: int) -> Array:
    """For each of `count` components, the fraction of the ranks that keep it."""
    return np.asarray((np.arange(count)[:, None] < np.array(ranks)).mean(axis=1))
