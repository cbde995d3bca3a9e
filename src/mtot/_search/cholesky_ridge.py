"""A `Ridge` from one Cholesky factorization for each penalty: a twentieth of a spectrum's work."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._search.fold import Fold
from mtot._search.systems import System
from mtot._types import Array


class CholeskyRidge:
    """A LinAlgError from any method says that a penalty is too small for this route."""

    def __init__(self, fold: Fold, system: System, target: Array) -> None:
        self.fold, self.system, self.target = fold, system, target

    def squares(self, alphas: Sequence[float]) -> Array:
        residuals = self.fold.residual(self._predict(alphas)).reshape(len(alphas), -1)
        return np.asarray(np.einsum("ij,ij->i", residuals, residuals))

    def predicted(self, alpha: float) -> Array:
        return np.asarray(self._predict([alpha])[0])

    def shrunk(self, alpha: float) -> Array:
        return self.system.shrunk(self.target, alpha).reshape(-1, *self.fold.held.rest.shape)

    def _predict(self, alphas: Sequence[float]) -> Array:
        return self.system.predictions(self.target, alphas).reshape(
            len(alphas), *self.fold.held.shape
        )
