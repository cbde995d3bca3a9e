"""The response's ranks and smoothing, as linear filters on any model's held-out predictions.

Along one mode, smoothing is inv(L L'), with the Cholesky factor L of I + strength D'D. Together
with a rank it is T T', with T = inv(L') V, and V the leading components of inv(L) Y. Each split
takes V from its own training responses.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mtot._kernels import matmul, mode_product
from mtot._linalg import Roughness, orthonormalize
from mtot._solve.problem import Mask
from mtot._types import Array, Ranks, Shape


class ModeFilter(NamedTuple):
    """The mean of one mode's filters at a few ranks."""

    smoothing: float = 0.0
    ranks: Sequence[int | None] = (None,)  # the best, and then others in rising order
    bases: Sequence[Array] = ()  # each split's T, (size, rank), if the mode is truncated
    # For each rank that was tried: each split's squared error, less this filter's.
    changes: Mapping[int | None, Array | float] = {None: 0.0}

    def apply(self, tensor: Array, mode: int, split: int) -> Array:
        if self.bases:
            basis = self.bases[split]
            return mode_product(mode_product(tensor, basis.T, mode), self._tapered(basis), mode)
        if not self.smoothing:
            return tensor
        strengths = [self.smoothing * (k == mode) for k in range(1, tensor.ndim)]
        roughness = Roughness(tensor.shape[1:], strengths)
        return roughness.restore(roughness.whiten(tensor), overwrite=True)

    def reduced(
        self, predicted: Array, observed: Array, mode: int, split: int
    ) -> tuple[Array, Array]:
        """(Q'F P, Q'Y), with Q an orthonormal basis of the filter's range: less to work on."""
        if not self.bases:
            return self.apply(predicted, mode, split), observed
        basis = self.bases[split]
        q = orthonormalize(basis)
        matrix = matmul(matmul(q.T, self._tapered(basis)), basis.T)
        return mode_product(predicted, matrix, mode), mode_product(observed, q.T, mode)

    def _tapered(self, basis: Array) -> Array:
        return np.asarray(basis * taper(self.ranks, basis.shape[1]))


class Filter(NamedTuple):
    modes: Sequence[ModeFilter]
    shape: Shape
    mask: Mask | None

    def __call__(self, predictions: Sequence[Array]) -> list[Array]:
        return [self.apply(predicted, split) for split, predicted in enumerate(predictions)]

    def apply(self, tensor: Array, split: int) -> Array:
        """To rows of shape (n_rows, *shape)."""
        tensor = tensor if self.mask is None else self.mask.extend(tensor)
        for mode, along_mode in enumerate(self.modes, 1):
            tensor = along_mode.apply(tensor, mode, split)
        return tensor

    def flat(self, rows: Array) -> Array:
        """The first split's filter, on rows of shape (n_rows, n_entries)."""
        return self.apply(rows.reshape(-1, *self.shape), 0).reshape(rows.shape)

    @property
    def smoothing(self) -> tuple[float, ...]:
        return tuple(mode.smoothing for mode in self.modes)

    def rank_weights(self) -> dict[Ranks, float]:
        """Tuples of ranks, and the weights with which their average is about this filter."""
        count = max((len(mode.ranks) for mode in self.modes), default=1)
        weights: dict[Ranks, float] = {}
        for i in range(count):
            ranks = tuple(mode.ranks[i % len(mode.ranks)] for mode in self.modes)
            weights[ranks] = weights.get(ranks, 0.0) + 1 / count
        return weights

    def changes_by_ranks(self) -> dict[Ranks, Array | float]:
        """What other ranks would add to each split's squared error, if the modes' changes add up.

        The best ranks come first, then those in the average, and those that differ in one mode.
        """
        best, *_ = tuples = list(self.rank_weights())
        for k, mode in enumerate(self.modes):
            tuples += [(*best[:k], rank, *best[k + 1 :]) for rank in mode.changes]
        return {
            ranks: sum(mode.changes[rank] for mode, rank in zip(self.modes, ranks, strict=True))
            for ranks in tuples
        }

    def lowest_ranks(self) -> Filter:
        """The filter with the lowest of each mode's ranks."""
        modes = [m._replace(ranks=[min(filter(None, m.ranks), default=None)]) for m in self.modes]
        return self._replace(modes=modes)


def taper(ranks: Sequence[int | None], count: int) -> Array:
    """For each of `count` components, the fraction of the ranks that keep it."""
    return np.asarray((np.arange(count)[:, None] < np.array(ranks)).sum(axis=1) / len(ranks))
