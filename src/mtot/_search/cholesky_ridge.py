"""A `Ridge` from one Cholesky factorization for each penalty: a twentieth of a spectrum's work."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._kernels import Cholesky, ridge_predictions
from mtot._linalg import EPS
from mtot._search.fold import Fold
from mtot._search.systems import System
from mtot._types import Array

_HAT_RESOLUTION = 1e-8  # of the trace: under a smaller penalty, the hat matrix has too few digits


class CholeskyRidge:
    """A LinAlgError from any method says that a penalty is too small for this route."""

    def __init__(self, fold: Fold, system: System) -> None:
        self.fold, self.system, self.target = fold, system, system.target(fold.train.flat)

    def squares(self, alphas: Sequence[float]) -> Array:
        residuals = self.fold.residual(self._predict(alphas)).reshape(len(alphas), -1)
        return np.asarray(np.einsum("ij,ij->i", residuals, residuals))

    def predicted(self, alpha: float) -> Array:
        return np.asarray(self._predict([alpha])[0])

    def shrunk(self, alpha: float) -> Array:
        system = self.system
        if system.is_dual and alpha < _HAT_RESOLUTION * system.trace:
            raise np.linalg.LinAlgError("the hat matrix would have too few digits")
        root = Cholesky(system.matrix, alpha)
        if system.is_dual:  # a root of the hat matrix, I - alpha inv(matrix + alpha I)
            hat, rounding = root.inverse(), 16 * EPS * (system.trace / alpha + len(system.matrix))
            hat *= -alpha
            rows = Cholesky(hat, 1 + rounding, overwrite=True).times(self.target)
        else:
            rows = root.whiten(self.target)
        return rows.reshape(-1, *self.fold.held.rest.shape)

    def _predict(self, alphas: Sequence[float]) -> Array:
        found = ridge_predictions(self.system.matrix, self.system.held, self.target, alphas)
        if found is None:
            raise np.linalg.LinAlgError("the system is not positive definite")
        return found.reshape(len(alphas), *self.fold.held.shape)
