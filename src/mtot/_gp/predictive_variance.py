"""A Gaussian process's predictive variance, in units of the noise variance."""

from __future__ import annotations

import numpy as np

from mtot._kernels import Cholesky, add_matern, eigh, gram, row_squares
from mtot._types import Array

# Landmarks come in farthest-point order, so the first ones already cover all the data.
_MAX_LANDMARKS = 400
# The length scales were learned where the data is dense, so they are halved for sparse regions.
_DISTANCE_FACTOR = 2.0


class PredictiveVariance:
    """1 + amplitude - k' inv(K + I) k, by Rasmussen and Williams (2006), eq. 2.26, plus the noise.

    K is the Matérn covariance of the landmarks, (n_landmarks, width), and k is theirs with a
    sample. The variance is about 1 amid dense data, and 1 + amplitude far from any.
    """

    def __init__(self, landmarks: Array, amplitude: float) -> None:
        self.landmarks, self.amplitude = _DISTANCE_FACTOR * landmarks[:_MAX_LANDMARKS], amplitude
        matrix = np.zeros((len(self.landmarks),) * 2)
        add_matern(matrix, self.landmarks, None, amplitude)
        self.cholesky = Cholesky(matrix, ridge=1.0, overwrite=True)

    def __call__(self, positions: Array) -> Array:
        """From positions (n, width) to variances (n,)."""
        cross = np.zeros((len(positions), len(self.landmarks)))
        add_matern(cross, _DISTANCE_FACTOR * positions, self.landmarks, self.amplitude)
        return 1 + np.fmax(self.amplitude - self.cholesky.squares(cross), 0)

    def gradient_covariance_factor(self, position: Array) -> Array:
        """F, (width, width), with F F' the posterior covariance of the gradient at `position`.

        That is 5/3 amplitude I - J' inv(K + I) J, times _DISTANCE_FACTOR², for the Jacobian J of k.
        """
        whitened = self.cholesky.whiten(
            self.amplitude * _matern_gradients(_DISTANCE_FACTOR * position, self.landmarks)
        )
        covariance = 5 / 3 * self.amplitude * np.eye(len(position)) - gram(whitened, 1)
        values, vectors = eigh(covariance, len(position))
        return np.asarray(_DISTANCE_FACTOR * vectors * np.sqrt(np.maximum(values, 0)))


def covering_order(positions: Array) -> Array:
    """Farthest-point order of positions (n, width): each is the farthest from those before it.

    Only the first 2 * _MAX_LANDMARKS are ordered, so that a split's training set has enough.
    """
    ranks = np.arange(len(positions))
    if len(positions) > _MAX_LANDMARKS:
        products, nearest = gram(positions, 0), np.full(len(positions), np.inf)
        squares = products.diagonal().copy()
        chosen = squares.argmax()
        for rank in range(-min(2 * _MAX_LANDMARKS, len(positions)), 0):
            np.minimum(nearest, squares - 2 * products[chosen] + squares[chosen], out=nearest)
            ranks[chosen], nearest[chosen] = rank, -np.inf
            chosen = nearest.argmax()
    return np.argsort(ranks)


def _matern_gradients(position: Array, landmarks: Array) -> Array:
    """The gradients of the Matérn 5/2 correlations with the landmarks: (n_landmarks, width).

    Each is -5/3 (1 + r) exp(-r) d, with d = position - landmark and r = sqrt(5) ||d||.
    """
    differences = position - landmarks
    distances = np.sqrt(5 * row_squares(differences))
    return np.asarray(differences * (-5 / 3 * (1 + distances) * np.exp(-distances))[:, None])
