"""Both sides of one split, in a form from which no candidate needs the samples again."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtot._caching import cached
from mtot._compress.input_bases import Projector
from mtot._data.blocks import MEGABYTE
from mtot._kernels import matmul, weighted_rows
from mtot._linalg import slices_of, squared_norm
from mtot._search.levels import Levels
from mtot._search.sample_grams import SampleGrams
from mtot._solve.problem import Mask
from mtot._types import Array, Shape

KEPT_BYTES = 16 * MEGABYTE  # for a fold; what is larger is formed again whenever it is needed


@dataclass(frozen=True)
class Side:
    """Rows that stand in for one side's samples: any linear model errs on them by as much.

    They are the samples that have weight, times its root; or else compressed from many.
    """

    scores: Callable[[int], Array]  # of input j
    read_response: Callable[[], Array]
    n_rows: int
    rest: Array  # per entry, the mean square that no combination of the scores can reach
    weights: Array  # over all the samples; they sum to one
    is_compressed: bool
    counted: Array | None = None  # the entries of `response` that count, if that varies by row
    is_read_anew: bool = False  # whether `response` is a new array each time

    @classmethod
    def of_rows(
        cls, scores: Sequence[Array], response: Array, rest: Array, weights: Array, compressed: bool
    ) -> Side:
        return cls(scores.__getitem__, lambda: response, len(response), rest, weights, compressed)

    @classmethod
    def of_samples(
        cls,
        arrays: Sequence[Array],
        dtype: np.dtype[Any],
        weights: Array,
        projectors: Sequence[Projector],
        shift: Array | None,
    ) -> Side:
        """Each array is read only when it is needed."""
        [index], y = weights.nonzero(), arrays[-1]

        @functools.cache
        def scores(j: int) -> Array:
            rows = projectors[j].encode(np.asarray(arrays[j][index], dtype))
            return weighted_rows(rows, weights[index], None, projectors[j].scale)

        read = functools.partial(weighted_rows, y, weights, shift)
        if not (is_large := 8 * len(index) * y[0].size > KEPT_BYTES):
            read = functools.cache(read)  # type: ignore[assignment]
        return cls(scores, read, len(index), np.zeros(y.shape[1:]), weights, False, None, is_large)

    @property
    def response(self) -> Array:
        return self.read_response()

    @property
    def flat(self) -> Array:
        return self.response.reshape(self.n_rows, -1)

    @property
    def shape(self) -> Shape:
        return self.n_rows, *self.rest.shape

    @property
    def nbytes(self) -> int:
        return self.n_rows * self.rest.nbytes

    def with_response(self, response: Array, **changes: Any) -> Side:
        return replace(self, read_response=lambda: response, is_read_anew=False, **changes)

    def counting(self, gaps: Array | None, train_weights: Array, mask: Mask | None) -> Side:
        """The held-out side without the response's gaps, and what the other side never saw."""
        if gaps is None:
            return self
        counted = ~gaps[self.weights > 0] & ~gaps[train_weights > 0].all(axis=0)
        counted = counted if mask is None else counted & ~mask.where
        return self.with_response(self.response * counted, counted=counted)

    def mixed(self, matrix: Array | None) -> Side:
        """The side with its flat response times a matrix, or each entry times a vector's."""
        if matrix is None or matrix.ndim == 1:
            factors = 1.0 if matrix is None else matrix
            response, rest = self.flat * factors, self.rest.reshape(-1) * factors**2
        else:
            response = matmul(self.flat, matrix)
            rest = matmul(self.rest.reshape(1, -1), matrix**2)[0]
        counted = None if self.counted is None else self.counted.reshape(response.shape)
        return self.with_response(response, rest=rest, counted=counted)


@dataclass(frozen=True)
class Fold:
    """One without `projectors` has been regressed already: its training response is fitted."""

    train: Side
    held: Side
    held_weight: float
    mask: Mask | None
    projectors: Sequence[Projector] = ()
    shift: Array | None = None  # of the response
    shared: SampleGrams | None = None
    levels: tuple[Levels, Array] | None = None  # and the samples of their input
    predicted: Array | None = None  # by that regression, for the held-out rows

    @cached
    def counted(self) -> Array | None:
        """The entries of the held-out response that count, if not all."""
        if self.held.counted is None and self.mask is not None:
            return ~self.mask.where
        return self.held.counted

    @cached
    def observed(self) -> Array:
        """Per entry, the share of the held-out weight that counts."""
        if self.held.counted is not None:
            return np.tensordot(self.held.weights[self.held.weights > 0], self.held.counted, 1)
        return np.ones(self.held.rest.shape) * (True if self.counted is None else self.counted)

    @cached
    def total(self) -> float:
        """The training response's mean square."""
        return squared_norm(self.train.response) + float(self.train.rest.sum())

    def residual(self, predicted: Array) -> Array:
        counted = predicted if self.counted is None else predicted * self.counted
        return np.asarray(counted - self.held.response)

    def of_coefficients(self) -> Fold:
        """The fold that holds out the identity, so that its predictions are the coefficients."""
        sizes = [projector.size for projector in self.projectors]
        identity, shape = np.eye(sum(sizes)), self.held.rest.shape
        scores = [np.ascontiguousarray(identity[:, columns]) for columns in slices_of(sizes)]
        nothing = np.zeros((len(identity), *shape))
        held = Side.of_rows(scores, nothing, self.held.rest, self.held.weights, True)
        return replace(self, held=held)
