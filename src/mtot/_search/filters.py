"""The response's ranks and smoothing, as linear filters on any model's predictions.

Along one mode, smoothing is inv(L L'), with the Cholesky factor L of I + strength D'D. Together
with a rank it is T T', with T = inv(L') V, and V the leading components of inv(L) Y. Each split
takes V from its own training responses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from mtot._kernels import matmul, mode_product
from mtot._linalg import Roughness, orthonormalize
from mtot._solve.problem import Mask
from mtot._types import Array, Bases, Shape


class ModeFilter(NamedTuple):
    smoothing: float = 0.0
    rank: int | None = None
    bases: Sequence[Array] = ()  # with a rank: T for each split, and last for all the rows
    # For each rank that was tried: each split's squared error, less this filter's.
    changes: Mapping[int | None, Array] = {}

    def apply(self, tensor: Array, mode: int, split: int) -> Array:
        if self.rank:
            basis = self.bases[split]
            return mode_product(mode_product(tensor, basis.T, mode), basis, mode)
        strengths = [self.smoothing * (k == mode) for k in range(1, tensor.ndim)]
        roughness = Roughness(tensor.shape[1:], strengths)
        return roughness.restore(roughness.whiten(tensor), overwrite=True)

    def factors(self, mode: int, split: int) -> tuple[Array | None, Callable[[Array], Array]]:
        """An orthonormal basis Q of the range of this filter F, and the map Q'F along the mode."""
        if not self.rank:
            return None, lambda tensor: self.apply(tensor, mode, split)
        q = orthonormalize(basis := self.bases[split])
        matrix = matmul(matmul(q.T, basis), basis.T)
        return q, lambda tensor: mode_product(tensor, matrix, mode)


class Filter(NamedTuple):
    modes: Sequence[ModeFilter]
    shape: Shape
    mask: Mask | None

    def __call__(self, predictions: Iterable[Array]) -> Iterator[Array]:
        """From each split's rows to (n_rows, *shape); lazily, as they may be large."""
        for split, rows in enumerate(predictions):
            tensor = self.extended(rows)
            for mode, along_mode in enumerate(self.modes, 1):
                tensor = along_mode.apply(tensor, mode, split)
            yield tensor

    def extended(self, rows: Array) -> Array:
        """Masked positions copy their neighbours, or they would be smoothed into them as zeros."""
        return (rows if self.mask is None else self.mask.extend(rows)).reshape(-1, *self.shape)

    def final(self) -> tuple[Bases, Callable[[Array], Array]]:
        """For the fit to all the rows: orthonormal bases, and a map from rows to flat cores."""
        factors = [along_mode.factors(mode, -1) for mode, along_mode in enumerate(self.modes, 1)]

        def cores_of(rows: Array) -> Array:
            tensor = self.extended(rows)
            for _, reduce in factors:
                tensor = reduce(tensor)
            return tensor.reshape(len(rows), -1)

        return [basis for basis, _ in factors], cores_of
