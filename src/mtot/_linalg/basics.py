"""Norms, inner products and slices of arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mtot._kernels import column_moments, permuted
from mtot._types import Array

EPS = float(np.finfo(np.float64).eps)
EPS_SINGLE = float(np.finfo(np.float32).eps)


def squared_norm(array: Array) -> float:
    return inner(array, array)


def inner(a: Array, b: Array) -> float:
    return float(np.einsum("i,i", a.reshape(-1), b.reshape(-1), dtype=np.float64))


def column_squares(array: Array) -> Array:
    flat = array.reshape(len(array), math.prod(array.shape[1:]))
    if flat.size > 1 << 18:  # worth the kernel's threads
        mean, squares = column_moments(flat, np.ones(len(flat)))
        return np.asarray(squares + len(flat) * mean**2)
    return np.asarray(np.einsum("ij,ij->j", flat, flat, dtype=np.float64))


def fibres(tensor: Array, mode: int) -> Array:
    """The transposed unfolding: one row for each fibre along `mode`."""
    axes = [axis for axis in range(tensor.ndim) if axis != mode]
    return permuted(tensor, [*axes, mode], (tensor.size // tensor.shape[mode], tensor.shape[mode]))


def spans(sizes: Sequence[int]) -> list[slice]:
    """Where each input's scores lie among all of them."""
    return list(itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(sizes)])))
