"""The second-difference penalty along one mode, as a change of coordinates.

With I + strength * D'D = L L', a coefficient b = inv(L') c has ||b||² + strength * ||Db||² equal
to ||c||². So the penalised problem is the plain one on data multiplied by inv(L).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy.linalg import cholesky_banded

from mtot._kernels import band_solve, eigh, gram, matmul, mode_product, qr
from mtot._linalg.basics import squared_norm
from mtot._linalg.factorizations import thin_svd
from mtot._types import Array, Bases, Shape


class Roughness:
    """The penalties of all the modes after the first, on coefficients of the given bases."""

    def __init__(
        self, shape: Shape, strengths: Sequence[float], bases: Bases | None = None
    ) -> None:
        self.bands: dict[int, Array] = {}
        self.matrices: dict[int, Array] = {}
        for k, (size, strength) in enumerate(zip(shape, strengths, strict=True)):
            basis = None if bases is None else bases[k]
            if strength and size > 2:
                if basis is None:
                    self.bands[k] = _band(size, strength)
                else:
                    self.matrices[k] = _whitener(basis, strength)

    def __bool__(self) -> bool:
        return bool(self.bands or self.matrices)

    def whiten(self, tensor: Array, overwrite: bool = False) -> Array:
        """Multiply data by inv(L) along each penalised mode."""
        return self._apply(tensor, transpose=False, overwrite=overwrite)

    def restore(self, tensor: Array, overwrite: bool = False) -> Array:
        """Multiply coefficients by inv(L') along each penalised mode."""
        return self._apply(tensor, transpose=True, overwrite=overwrite)

    def restore_tucker(self, core: Array, bases: Bases) -> tuple[Array, list[Array | None]]:
        """`restore` for a Tucker tensor: on a mode's basis if it has one, and else on the core."""
        restored = list(bases)
        for k, band in self.bands.items():
            basis = bases[k]
            if basis is None:
                core = band_solve(core, band, k + 1, True)
            else:
                restored[k] = band_solve(basis, band, 0, True)
        return core, restored

    def _apply(self, tensor: Array, transpose: bool, overwrite: bool = False) -> Array:
        for count, (k, band) in enumerate(self.bands.items()):
            tensor = band_solve(tensor, band, k + 1, transpose, overwrite or count > 0)
        for k, matrix in self.matrices.items():
            tensor = mode_product(tensor, matrix.T if transpose else matrix, k + 1)
        return tensor


def effective_size(size: int, strength: float) -> float:
    """A smoothed mode's degrees of freedom: tr inv(I + strength * D'D), approximately."""
    if not strength or size < 3:
        return size
    eigenvalues = (2 * np.sin(np.pi * (np.arange(1, size - 1) + 0.5) / (2 * size))) ** 4
    return 2 + float(np.sum(1 / (1 + strength * eigenvalues)))


@functools.lru_cache(maxsize=64)
def _band(size: int, strength: float) -> Array:
    """The Cholesky factor L of I + strength * D'D, in LAPACK's lower band storage: (3, size)."""
    stencil, diagonals = (1.0, -2.0, 1.0), np.zeros((3, size))
    for lag in range(3):
        for start in range(3 - lag):
            diagonals[lag, start : start + size - 2] += stencil[start] * stencil[start + lag]
    diagonals *= strength
    diagonals[0] += 1
    return np.ascontiguousarray(cholesky_banded(diagonals, lower=True))


def _whitener(basis: Array, strength: float) -> Array:
    """The inverse square root of I + strength * U'D'DU, for a basis U of shape (size, rank)."""
    differences = strength**0.5 * (basis[2:] - 2 * basis[1:-1] + basis[:-2])
    if squared_norm(differences) < 1e5:  # so the Gram matrix keeps eleven digits of the identity
        values, vectors = eigh(gram(differences, 1), basis.shape[1])
        return matmul(vectors / np.sqrt(1 + values), vectors.T)
    stacked = np.vstack([np.eye(basis.shape[1]), differences])
    _, s, w = thin_svd(qr(stacked).r)
    return mode_product(w / s, w, 1)
