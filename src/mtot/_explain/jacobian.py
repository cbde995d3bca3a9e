"""The dense Jacobian of the prediction with respect to one input."""

from __future__ import annotations

import numpy as np

from mtot._data.blocks import Block
from mtot._kernels import matmul
from mtot._model.model import Filler, Model
from mtot._types import Array

_AT_ONCE = 256  # unit vectors that go through an imputer


def dense_jacobian(model: Model, j: int, block: Block) -> Array:
    """The terms' factors, multiplied out and summed: (n_samples, *output_shape, *input_shape)."""
    inputs = [model.filled(block, k) for k in block.arrays]
    x, output_mean = inputs[j], model.linear.output_mean
    total = np.zeros((1, x[0].size, output_mean.size))  # a linear term's is one for all samples
    for jacobian in model.jacobians(inputs):
        by_entry = jacobian.by_entry({j: np.arange(x[0].size)})
        part = jacobian.outer.respond(by_entry.reshape(-1, by_entry.shape[2]))
        total = total + part.reshape(len(by_entry), *total.shape[1:])
    total[:, :, np.isnan(output_mean).reshape(-1)] = np.nan

    result = np.empty((len(x), output_mean.size, x[0].size), x.dtype)
    result[:] = total.transpose(0, 2, 1)
    missing = np.isnan(block.arrays[j]) & ~np.isnan(model.linear.means[j])
    for row in np.flatnonzero(missing.reshape(len(x), -1).any(axis=1)):
        assert model.imputers is not None
        result[row] = _through_imputer(result[row].astype(float), model.imputers[j], missing[row])
    return result.reshape(len(x), *output_mean.shape, *x.shape[1:])


def _through_imputer(jacobian: Array, imputer: Filler, missing: Array) -> Array:
    """The chain rule, as an observed entry moves the imputed ones too: J (I - E)'.

    J is (n_outputs, size). An imputer is linear, and row e of E is its error on unit vector e.
    """
    result, size = jacobian.copy(), missing.size
    for first in range(0, size, _AT_ONCE):
        units = np.eye(min(_AT_ONCE, size - first), size, first)
        errors = imputer.errors(units.reshape(-1, *missing.shape), missing[None])
        result[:, first : first + _AT_ONCE] -= matmul(jacobian, errors.reshape(units.shape).T)
    return result
