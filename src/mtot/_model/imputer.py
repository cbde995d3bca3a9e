"""The low-rank model that fills an input's gaps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtot._kernels import gram, matmul
from mtot._linalg import positive_inverse
from mtot._model.frozen import Frozen
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class Imputer(Frozen):
    """Probabilistic PCA of the flattened samples, with loadings in units of the noise."""

    mean: Array  # (size,)
    loadings: Array  # (size, rank)

    def fill(self, array: Array) -> Array:
        """Replace NaN by its expectation given the rest of its sample."""
        flat = array.reshape(len(array), -1)
        missing = np.isnan(flat)
        if not missing.any():
            return array
        filled = np.where(missing, self.mean.astype(flat.dtype), flat)
        patterns: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(missing.any(axis=1)).tolist():
            patterns.setdefault(missing[row].tobytes(), []).append(row)
        for rows in patterns.values():
            unseen = missing[rows[0]]
            seen = self.loadings[~unseen]
            precision = gram(seen, 1) + np.eye(seen.shape[1])
            evidence = matmul(seen.T, (filled[rows] - self.mean)[:, ~unseen].T)
            latent = matmul(positive_inverse(precision), evidence)
            filled[np.ix_(rows, unseen)] += matmul(self.loadings[unseen], latent).T
        return filled.reshape(array.shape)
