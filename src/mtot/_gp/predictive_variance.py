"""How little the landmarks say of a sample: a Gaussian process's variance, over the noise's."""

from __future__ import annotations

import numpy as np

from mtot._kernels import Cholesky, add_matern, eigh, gram, row_squares
from mtot._types import Array

# Landmarks come in a covering order, so the first ones already cover all the data.
_MOST_LANDMARKS = 400
# The length scales were learned where the data is dense, so over a hole half of them is trusted.
_CAUTION = 2.0


class PredictiveVariance:
    """1 amid dense data, rising to 1 plus the amplitude in a hole or far away."""

    def __init__(self, landmarks: Array, amplitude: float) -> None:
        self.landmarks, self.amplitude = _CAUTION * landmarks[:_MOST_LANDMARKS], amplitude
        matrix = np.zeros((len(self.landmarks),) * 2)
        add_matern(matrix, self.landmarks, None, amplitude)
        self.root = Cholesky(matrix, ridge=1.0, overwrite=True)

    def __call__(self, positions: Array) -> Array:
        cross = np.zeros((len(positions), len(self.landmarks)))
        add_matern(cross, _CAUTION * positions, self.landmarks, self.amplitude)
        return 1 + np.fmax(self.amplitude - self.root.squares(cross), 0)

    def gradient_covariance_factor(self, position: Array) -> Array:
        """A root of the covariance of the process's gradient there."""
        known = self.root.whiten(
            self.amplitude * _matern_gradients(_CAUTION * position, self.landmarks)
        )
        covariance = 5 / 3 * self.amplitude * np.eye(len(position)) - gram(known, 1)
        values, vectors = eigh(covariance, len(position))
        return np.asarray(_CAUTION * vectors * np.sqrt(np.maximum(values, 0)))


def covering_order(positions: Array) -> Array:
    """Each is the furthest from those before it, for as many as a `PredictiveVariance` of some of them uses."""
    ranks = np.arange(len(positions))
    if len(positions) > _MOST_LANDMARKS:
        products, nearest = gram(positions, 0), np.full(len(positions), np.inf)
        squares = products.diagonal().copy()
        chosen = squares.argmax()
        for rank in range(-min(2 * _MOST_LANDMARKS, len(positions)), 0):
            np.minimum(nearest, squares - 2 * products[chosen] + squares[chosen], out=nearest)
            ranks[chosen], nearest[chosen] = rank, -np.inf
            chosen = nearest.argmax()
    return np.argsort(ranks)


def _matern_gradients(position: Array, landmarks: Array) -> Array:
    """For each landmark, the gradient of the Matérn 5/2 correlation with it."""
    differences = position - landmarks
    distances = np.sqrt(5 * row_squares(differences))
    return np.asarray(differences * (-5 / 3 * (1 + distances) * np.exp(-distances))[:, None])
