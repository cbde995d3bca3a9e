"""A few columns that stand for a large response while the inputs' choices are compared."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mtot._kernels import matmul
from mtot._linalg import orthonormalize
from mtot._types import Array

_COMPONENTS, _PROBES = 12, 6


def sketching_matrix(y: Array, transform: Callable[[Array], Array] = np.asarray) -> Array:
    """S (m, n_entries) with ||E S'|| about ||E F||, for residuals E of y (n_rows, n_entries).

    `transform` multiplies rows by the symmetric matrix F. S F⁻¹ holds the leading components of
    y F (Halko, Martinsson and Tropp, 2011), and Hutchinson's random probes for the rest.
    """
    size = y.shape[1]
    if size <= _COMPONENTS + _PROBES:
        return transform(np.eye(size))
    random = np.random.default_rng(0).uniform(-1, 1, (_COMPONENTS + _PROBES, size))
    column_space = orthonormalize(matmul(y, transform(random[:_COMPONENTS]).T))
    components = orthonormalize(transform(matmul(column_space.T, y)).T).T
    probes = np.sign(random[_COMPONENTS:]) / math.sqrt(_PROBES)
    probes -= matmul(matmul(probes, components.T), components)
    return transform(np.vstack([components, probes]))
