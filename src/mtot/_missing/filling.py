"""Impute the training samples, with a separate model for each array."""

from __future__ import annotations

import math

import numpy as np

from mtot._data.hyperparameters import Options
from mtot._data.samples import Samples
from mtot._missing.imputer import Imputer
from mtot._missing.imputer_learning import learn_imputer
from mtot._types import Array

_LEARNING_BYTES = 64 << 20  # a complete input's imputer is fitted on at most about this much


def fill_missing(
    samples: Samples, weights: Array, options: Options
) -> tuple[Samples, dict[int, Imputer]]:
    """Return the imputed samples, and the imputers, fitted on the samples of non-zero weight."""
    if not (samples.in_memory and any(np.isnan(array).any() for array in samples.arrays)):
        return samples, {}
    arrays = [np.asarray(array, samples.dtype, "C") for array in samples.arrays]
    missing = {j: is_nan for j, x in enumerate(arrays) if (is_nan := np.isnan(x)).any()}
    rules = [*options.scaled_inputs, None]  # the response has been scaled already
    imputers = {j: learn_imputer(arrays[j], weights, rules[j]) for j in missing}
    filled = [imputers[j].fill(x) if j in missing else x for j, x in enumerate(arrays)]
    return samples.replaced(filled, missing), imputers


def impute(
    samples: Samples, weights: Array, options: Options
) -> tuple[Samples, list[Imputer] | None]:
    """As `fill_missing`, with an imputer for every input, as any may hold NaN at predict."""
    if not options.impute:
        return samples, None
    weights = weights / weights.sum()
    filled, imputers = fill_missing(samples, weights, options)

    def learn(j: int) -> Imputer:
        rows = np.flatnonzero(weights)
        size = 8 * len(rows) * math.prod(samples.shapes[j])
        rows = rows[:: math.ceil(size / _LEARNING_BYTES)]
        return learn_imputer(samples.take(rows, [j])[0], weights[rows], options.scaled_inputs[j])

    return filled, [imputers.get(j) or learn(j) for j in range(len(samples.arrays) - 1)]
