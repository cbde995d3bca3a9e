"""The design matrix of a candidate: the gathered scores, truncated, smoothed and weighted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np

from mtot._caching import cached
from mtot._compress.input_bases import Projector, carry_noise, oversampled
from mtot._data.hyperparameters import InputChoice
from mtot._kernels import expand, gram, matmul, project, sum_all
from mtot._linalg import (
    Roughness,
    column_squares,
    concatenated,
    hooi_sweeps,
    sliced,
    slices_of,
    squared_norm,
)
from mtot._types import Array, Bases, Ranks

# Input bases only have to span the signal, so HOOI may stop once a sweep gains little.
_HOOI_TOL, _HOOI_SWEEPS = 1e-2, 10


class Columns(Protocol):
    """One input's columns of a design matrix."""

    size: int
    total_noise: float  # at least the sum of `noise`

    @property
    def scores(self) -> Array:
        """The training rows."""

    @property
    def held(self) -> Array:
        """The held-out rows."""

    @property
    def noise(self) -> Array:
        """The variance of each column's rounding error."""


_Columns = TypeVar("_Columns", bound=Columns, covariant=True)


class InputScores:
    """One input under one choice of ranks and smoothing, learned from its training scores."""

    def __init__(
        self, projector: Projector, scores: Array, choice: InputChoice, held: Array | None = None
    ) -> None:
        self.projector = projector
        self.truncation = _choose_truncation(projector, scores, choice.ranks)
        self.bases, shape = list(projector.bases), list(projector.ranks)
        for mode, matrix in enumerate(self.truncation):
            if matrix is not None:
                self.bases[mode], shape[mode] = _compose(self.bases[mode], matrix), matrix.shape[1]
        self.shape, self.size = tuple(shape), math.prod(shape)
        self.roughness = Roughness(projector.shape, choice.smoothing, self.bases)
        self.scores = self.apply(scores)
        self._squares = squares = column_squares(self.scores)
        self.total_noise = projector.total_noise + (2 * projector.eps) ** 2 * sum_all(squares)
        # Scaling to unit variance has amplified the rounding jitter of a constant input.
        if np.count_nonzero((squares > 0) & (squares <= self.total_noise)):
            self.scores = np.where(squares <= self.noise, 0.0, self.scores)
        self.held = self.scores[:0] if held is None else self.apply(held)

    @cached
    def noise(self) -> Array:
        stored = carry_noise(self.projector.noise, self.truncation).reshape(-1)
        return stored + (2 * self.projector.eps) ** 2 * self._squares

    @cached
    def grams(self) -> tuple[Array, Array]:
        """Z Z' of shape (n, n), and Z_held Z' of shape (n_held, n)."""
        return gram(self.scores, 0), matmul(self.held, self.scores.T)

    def apply(self, scores: Array) -> Array:
        """Truncate and smooth the projector's scores: (n, projector.size) to (n, size)."""
        scores = self.truncate(scores)
        if not self.roughness:
            return scores
        tensor = scores.reshape(len(scores), *self.shape)
        return self.roughness.whiten(tensor).reshape(len(scores), self.size)

    def truncate(self, scores: Array) -> Array:
        """From rows of the projector's scores to rows of scores on `bases`."""
        tensor = project(scores.reshape(len(scores), *self.projector.ranks), self.truncation)
        return tensor.reshape(len(scores), self.size)

    def pull_back(self, coefficients: Array, factor: float, to_projector: bool) -> Array:
        """Map (size, k) coefficients on these scores to ones on `bases`, or on the projector."""
        scaled = np.multiply(coefficients, factor / self.projector.scale, order="C")
        if not (self.roughness or to_projector):
            return scaled
        # As one sample whose last mode is the columns, they need not be transposed.
        tensor = self.roughness.restore(scaled.reshape(1, *self.shape, -1), overwrite=True)
        if to_projector:
            tensor = expand(tensor, [*self.truncation, None])
        return tensor.reshape(-1, scaled.shape[1])


class Design(Generic[_Columns]):
    """The paper's Z = [w_1 Z_1, ..., w_p Z_p], for input scores Z_j and weights w_j."""

    def __init__(self, inputs: Sequence[_Columns], weights: Sequence[float]) -> None:
        self.inputs, self.weights = inputs, weights
        self.sizes = [part.size for part in inputs]

    @cached
    def scores(self) -> Array:
        return self._join([part.scores for part in self.inputs])

    @cached
    def held(self) -> Array:
        return self._join([part.held for part in self.inputs])

    @cached
    def noise(self) -> Array:
        return self._join([part.noise for part in self.inputs], power=2)

    @cached
    def total_noise(self) -> float:
        return sum(p.total_noise * w**2 for p, w in zip(self.inputs, self.weights, strict=True))

    def _join(self, parts: Sequence[Array], power: int = 1) -> Array:
        scaled = [z if w == 1 else z * w**power for z, w in zip(parts, self.weights, strict=True)]
        return concatenated(scaled, -1)

    def pull_back(self: Design[InputScores], coefficients: Array, to_projector: bool) -> Array:
        """Coefficients on scores in each input's original units."""
        parts = zip(self.inputs, slices_of(self.sizes), self.weights, strict=True)
        blocks = [
            part.pull_back(coefficients[rows], weight, to_projector) for part, rows, weight in parts
        ]
        return concatenated(blocks)


def _compose(first: Array | None, second: Array | None) -> Array | None:
    if first is None or second is None:
        return second if first is None else first
    return matmul(first, second)


def _leading(projector: Projector, ranks: Ranks) -> list[Array | None]:
    """The matrices that take the projector's scores to those on its first `ranks` vectors."""
    matrices: list[Array | None] = []
    for size, reserve, rank in zip(projector.ranks, projector.reserve, ranks, strict=True):
        if rank and reserve is not None:
            matrices.append(reserve[:, :rank])
        else:
            matrices.append(np.eye(size, rank) if rank and rank < size else None)
    return matrices


def _choose_truncation(projector: Projector, scores: Array, ranks: Ranks) -> Bases:
    """A truncation matrix per mode: the HOSVD's, refined by HOOI if the projector asks for it."""
    if not projector.refine:
        return _leading(projector, ranks)
    wide = _leading(projector, tuple(rank and oversampled(rank) for rank in ranks))
    sizes = [
        size if m is None else m.shape[1] for size, m in zip(projector.ranks, wide, strict=True)
    ]
    lower = tuple(r if r and r < size else None for r, size in zip(ranks, sizes, strict=True))
    if sum(map(bool, lower)) < 2:  # with one mode to truncate, the HOSVD is already the best
        return _leading(projector, ranks)
    start = sliced(
        [np.eye(size) if r else None for r, size in zip(lower, sizes, strict=True)], lower
    )
    tensor = project(scores.reshape(len(scores), *projector.ranks), wide)
    total, sweeps = squared_norm(tensor), hooi_sweeps(tensor, lower, start)
    for _ in range(_HOOI_SWEEPS):
        bases, core, gain = next(sweeps)
        if gain <= _HOOI_TOL * (total - squared_norm(core)) + 1e-14 * total:
            break
    return list(map(_compose, wide, bases))
