"""The model that fills an input's gaps: a low-rank part, and interpolation of what is left."""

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

# Where a gap is far from all data, it stays at zero: zero counts as this share of an observation.
_PRIOR = 0.05
_DENSE_SIZE = 256  # up to here, a product with the whole matrix of weights beats a filter


@dataclass(frozen=True, eq=False)
class Imputer(Frozen):
    """Probabilistic PCA of the flattened samples, with loadings in units of the noise."""

    mean: Array  # (size,)
    loadings: Array  # (size, rank)
    smooth_modes: tuple[int, ...] = ()
    widths: tuple[float, ...] = ()  # at which the residual is interpolated along those modes
    scale: Array | None = None  # all the above describe the samples divided by this

    def fill(self, array: Array) -> Array:
        """Replace NaN by its expectation given the rest of its sample."""
        missing = np.isnan(array)
        rows = np.flatnonzero(missing.reshape(len(array), -1).any(axis=1))
        if not len(rows):
            return array
        scale, filled = 1.0 if self.scale is None else self.scale, array.copy()
        estimate = self._estimate(array[rows, None] / scale, missing[rows, None], self.mean)
        filled[rows] = np.where(missing[rows], estimate[:, 0] * scale, array[rows])
        return filled

    def errors(self, deviations: Array, missing: Array) -> Array:
        """For each pattern of gaps, what `fill` gets wrong in each deviation from the mean."""
        scale, missing = 1.0 if self.scale is None else self.scale, missing[:, None]
        deviations = deviations / scale
        missed = self._estimate(deviations + np.where(missing, np.nan, 0.0), missing, None)
        missed -= deviations
        missed *= missing * -scale
        return missed

    def _estimate(self, groups: Array, missing: Array, mean: Array | None) -> Array:
        """The samples along the second axis have the same gaps."""
        estimate = self.low_rank(groups, mean, groups.shape[1])
        modes = [mode + 1 for mode in self.smooth_modes]
        for width in self.widths:
            estimate += Interpolator(missing, modes, width)(groups - estimate)
        return estimate

    def low_rank(self, array: Array, mean: Array | None, group: int = 1) -> Array:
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
    """At each position, the mean of the observed entries nearby, with Gaussian weights."""

    def __init__(self, missing: Array, modes: Sequence[int], width: float) -> None:
        self.missing, self.modes, self.width = missing, modes, width
        self.counts = self._blur(1.0 - missing) + _PRIOR

    def __call__(self, samples: Array) -> Array:
        return np.asarray(self._blur(np.where(self.missing, 0.0, samples)) / self.counts)

    def _blur(self, samples: Array) -> Array:
        reach = math.ceil(3 * self.width)
        for mode in self.modes:
            size = samples.shape[mode + 1]
            if size <= _DENSE_SIZE:
                samples = mode_product(samples, _dense_weights(size, self.width), mode + 1)
            else:
                from scipy.ndimage import correlate1d  # slow to import, and only needed here

                weights = _weights(np.arange(-reach, reach + 1), self.width)
                samples = correlate1d(samples, weights, mode + 1, mode="constant")
        return samples


def _weights(distances: Array, width: float) -> Array:
    is_near = abs(distances) <= math.ceil(3 * width)
    return np.asarray(np.exp(-0.5 * (distances / width) ** 2) * is_near)


@functools.lru_cache(16)
def _dense_weights(size: int, width: float) -> Array:
    return _weights(np.subtract.outer(np.arange(size), np.arange(size)), width)
