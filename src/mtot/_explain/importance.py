"""The fraction of the response's variance that each entry of each input explains.

A prediction is split among the entries by integrated gradients (Sundararajan et al., 2017), from
the samples' mean m to the sample x:

    c_e(x) = (x - m)_e ∫ ∂f/∂x_e (m + t (x - m)) dt,  so that  Σ_e c_e(x) = f(x) - f(m).

An entry's importance is cov(c_e, target) / var(target), each summed over the response. For a linear
model that is Pratt's (1987) measure. It is additive, so blocks of any size cost the same.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from mtot._data.samples import Samples
from mtot._linalg import is_constant
from mtot._model.model import Model
from mtot._types import Array

# Gauss-Legendre rules for the integral, tried in turn until the parts add up within the tolerance.
_NODES, _TOLERANCE = (1, 8, 32, 128), 2e-3
_WORKSPACE = 4096  # values that a nonlinear term takes for a sample, one for each landmark


def entry_importances(model: Model, samples: Samples) -> list[Array]:
    """Shaped like each input. The target is y if the samples have it, and else the prediction."""
    counts = sums = np.zeros(model.linear.output_mean.shape)
    means = [np.zeros((1, *mean.shape)) for mean in model.linear.means]
    for inputs, target in _with_targets(model, samples):
        means = [mean + x.sum(axis=0) / samples.n for mean, x in zip(means, inputs, strict=True)]
        counts, sums = counts + np.sum(~np.isnan(target), axis=0), sums + np.nansum(target, axis=0)
    target_mean = sums / np.maximum(counts, 1)

    covariances, variance = [np.zeros(mean.size) for mean in means], 0.0
    for inputs, target in _with_targets(model, samples):
        centred = np.nan_to_num(target - target_mean)
        variance += float(np.sum(centred**2))
        for total, parts in zip(
            covariances, _weighted_parts(model, inputs, means, centred), strict=True
        ):
            total += parts.sum(axis=0)
    if is_constant(np.sqrt(variance / samples.n), np.sqrt(np.sum(target_mean**2)), False):
        variance = math.inf  # there is nothing to explain
    return [(c / variance).reshape(m.shape[1:]) for c, m in zip(covariances, means, strict=True)]


def _weighted_parts(
    model: Model, inputs: list[Array], means: list[Array], weights: Array
) -> list[Array]:
    """Σ weights * c_e over the response, for weights shaped like y: by input, (n_samples, size)."""
    n = len(weights)
    deviations = [x - mean for x, mean in zip(inputs, means, strict=True)]
    changes = np.nan_to_num(model.predict(inputs) - model.predict(means))
    exact = (weights * changes).reshape(n, -1).sum(axis=1)
    for n_nodes in _NODES:
        parts = [np.zeros((n, mean.size)) for mean in means]
        for node, weight in zip(*np.polynomial.legendre.leggauss(n_nodes), strict=True):
            path = [mean + (node + 1) / 2 * d for mean, d in zip(means, deviations, strict=True)]
            for j, gradient in enumerate(model.gradients(path, weights)):
                parts[j] += weight / 2 * gradient * deviations[j].reshape(n, -1)
        if (
            abs(exact - sum(part.sum(axis=1) for part in parts)).sum()
            <= _TOLERANCE * abs(exact).sum()
        ):
            break
    return parts


def _with_targets(model: Model, samples: Samples) -> Iterator[tuple[list[Array], Array]]:
    """Block by block, the filled inputs; and the target, NaN where it is unknown or masked."""
    count = len(model.linear.means)
    sizes = [mean.size for mean in (*model.linear.means, model.linear.output_mean)]
    for block in samples.blocks(2 * sum(sizes) + _WORKSPACE * (model.linear_terms is None)):
        inputs = [model.filled(block, j) for j in range(count)]
        if (y := block.arrays.get(count)) is None:
            yield inputs, model.predict(inputs)
        else:
            block.reject(count, nan_allowed=model.imputers is not None)
            yield inputs, y + 0 * model.linear.output_mean
