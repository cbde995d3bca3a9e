"""An input's imputer: probabilistic PCA, plus Gaussian kernel smoothing of its residual."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._arguments import is_integer
from mtot._kernels import expand, mode_product, ridge_with_missing
from mtot._model.array_fields import read_array, read_scale
from mtot._model.frozen import Frozen
from mtot._types import Array, Shape

# The kernel weight of a pseudo-observation of zero, so that far from all data the estimate is zero.
_PRIOR_WEIGHT = 0.05
_DENSE_SIZE = 256  # up to this mode size, a dense kernel matrix is faster than a convolution


@dataclass(frozen=True, eq=False)
class Imputer(Frozen):
    """Probabilistic PCA of the flattened samples: x = mean + W z + e.

    Here z ~ N(0, I), e ~ N(0, s² I), and `loadings` is W / s.
    """

    mean: Array  # (size,)
    loadings: Array  # (size, rank)
    smooth_modes: tuple[int, ...] = ()
    widths: tuple[float, ...] = ()  # kernel bandwidths along those modes, coarsest first
    scale: Array | None = None  # all the above describe the samples divided by this

    def fill(self, array: Array) -> Array:
        """Replace each NaN by its conditional mean given the sample's observed entries."""
        missing = np.isnan(array)
        rows = np.flatnonzero(missing.reshape(len(array), -1).any(axis=1))
        if not len(rows):
            return array
        scale, filled = 1.0 if self.scale is None else self.scale, array.copy()
        estimate = self._estimate(array[rows, None] / scale, missing[rows, None], self.mean)
        filled[rows] = np.where(missing[rows], estimate[:, 0] * scale, array[rows])
        return filled

    def errors(self, deviations: Array, missing: Array) -> Array:
        """The imputation error, truth - estimate, of each deviation from the mean.

        `deviations` is (k, ...) and `missing` has n patterns, (n, ...). The result is (n, k, ...),
        and zero at observed entries.
        """
        scale, missing = 1.0 if self.scale is None else self.scale, missing[:, None]
        deviations = deviations / scale
        errors = self._estimate(deviations + np.where(missing, np.nan, 0.0), missing, None)
        errors -= deviations
        errors *= missing * -scale
        return errors

    def _estimate(self, groups: Array, missing: Array, mean: Array | None) -> Array:
        """The PCA estimate plus the smoothed residual, shaped like `groups`: (n, k, ...).

        The k samples of a group have the same pattern in `missing`, (n, 1, ...).
        """
        estimate = self.low_rank(groups, mean, groups.shape[1])
        modes = [mode + 1 for mode in self.smooth_modes]
        for width in self.widths:
            estimate += Interpolator(missing, modes, width)(groups - estimate)
        return estimate

    def low_rank(self, array: Array, mean: Array | None, group: int = 1) -> Array:
        """mean + L (L_o'L_o + I)⁻¹ L_o'(x - mean)_o, for loadings L and observed entries o.

        Each `group` consecutive samples must have the same missing entries.
        """
        latent = ridge_with_missing(
            array.reshape(-1, len(self.loadings)), self.loadings, group, mean
        )
        return expand(latent, [self.loadings], mean).reshape(array.shape)

    def to_fields(self) -> dict[str, Any]:
        return {
            "imputer": [self.mean, self.loadings],
            "interpolation": [self.smooth_modes, self.widths],
            "imputer_scale": self.scale,
        }

    @classmethod
    def from_fields(cls, entry: dict[str, Any], shape: Shape) -> Imputer:
        (modes, widths), size = entry["interpolation"], math.prod(shape)
        if not set(modes) <= set(range(len(shape))) or not all(0 < w <= size for w in widths):
            raise ValueError("an imputer's interpolation does not suit its input")
        if len(modes) > len(shape) or not all(map(is_integer, modes)):
            raise ValueError("an imputer's modes do not suit its input")
        loadings = read_array(entry["imputer"][1], "an imputer's loadings", (size, None))
        if loadings.shape[1] > size:
            raise ValueError("an imputer has more components than its input has entries")
        return cls(
            read_array(entry["imputer"][0], "an imputer's mean", (size,)),
            loadings,
            tuple(modes),
            tuple(widths),
            read_scale(entry["imputer_scale"], shape),
        )


class Interpolator:
    """Nadaraya-Watson smoothing of the observed entries, with a Gaussian kernel K.

    The estimate at i is Σ K_ij x_j / (Σ K_ij + _PRIOR_WEIGHT), summed over the observed j.
    """

    def __init__(self, missing: Array, modes: Sequence[int], width: float) -> None:
        self.missing, self.modes, self.width = missing, modes, width
        self.total_weight = self._convolve(1.0 - missing) + _PRIOR_WEIGHT

    def __call__(self, samples: Array) -> Array:
        return np.asarray(self._convolve(np.where(self.missing, 0.0, samples)) / self.total_weight)

    def _convolve(self, samples: Array) -> Array:
        radius = math.ceil(3 * self.width)
        for mode in self.modes:
            size = samples.shape[mode + 1]
            if size <= _DENSE_SIZE:
                samples = mode_product(samples, _kernel_matrix(size, self.width), mode + 1)
            else:
                from scipy.ndimage import correlate1d  # slow to import, and only needed here

                weights = _gaussian_kernel(np.arange(-radius, radius + 1), self.width)
                samples = correlate1d(samples, weights, mode + 1, mode="constant")
        return samples


def _gaussian_kernel(distances: Array, width: float) -> Array:
    """exp(-d² / (2 width²)), truncated beyond three widths."""
    is_near = abs(distances) <= math.ceil(3 * width)
    return np.asarray(np.exp(-0.5 * (distances / width) ** 2) * is_near)


@functools.lru_cache(16)
def _kernel_matrix(size: int, width: float) -> Array:
    return _gaussian_kernel(np.subtract.outer(np.arange(size), np.arange(size)), width)
