"""Missing entries, filled from a low-rank model of the array that they belong to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._data.hyperparameters import Options
from mtot._data.samples import Samples
from mtot._data.validation import check_sample_weight
from mtot._linalg import leading_vectors, squared_norm
from mtot._model.imputer import Imputer
from mtot._types import Array

_MAX_RANK = 32
_ROUNDS_AT_FULL_RANK = 3
_LEAST_NOISE = 1e-10  # against the leading variance: keeps every solve well conditioned


def learn_imputer(array: Array, weights: Array) -> Imputer:
    """Fit the model to the samples that have weight, by turns of filling and refitting."""
    data = array.reshape(len(array), -1)[weights > 0].astype(np.float64, copy=False)
    weights = weights[weights > 0, None] / weights.sum()
    missing = np.isnan(data)
    seen = np.sum(weights * ~missing, axis=0)
    # Sums run about an observed value, so that a constant position has an exact mean.
    pivot = np.nan_to_num(np.fmax.reduce(data, axis=0))

    def mean_of(values: Array, share: Array | float) -> Array:
        return np.asarray(pivot + np.nansum(weights * (values - pivot), axis=0) / share)

    imputer = Imputer(mean_of(data, np.where(seen > 0, seen, 1)), np.zeros((data.shape[1], 1)))
    n_varying = int(np.count_nonzero(seen))
    most = min(_MAX_RANK, len(data) // 3, n_varying // 2)
    if not most:
        return imputer
    # A rank that grows slowly cannot learn the errors of the first, crude fills.
    ranks = [2**i for i in range(most.bit_length() - 1)] + [most] * _ROUNDS_AT_FULL_RANK
    for rank in ranks if missing[:, seen > 0].any() else [most]:
        filled = imputer.fill(data)
        mean = mean_of(filled, 1.0)
        centred = (filled - mean) * np.sqrt(weights)
        variances, axes = leading_vectors(centred, 1, rank)
        if not variances[0]:
            break
        n_left = max(min(len(data) - 1, n_varying) - len(variances), 1)
        noise = max((squared_norm(centred) - variances.sum()) / n_left, _LEAST_NOISE * variances[0])
        imputer = Imputer(mean, axes * np.sqrt(np.maximum(variances / noise - 1, 0)))
    return imputer


@dataclass(frozen=True)
class Completed:
    """Samples with every gap filled, by models learned from the samples that have weight."""

    samples: Samples
    imputers: Sequence[Imputer]  # of the inputs
    missing: Array | None  # where the response was not observed, if anywhere


def check_imputable(samples: Samples) -> None:
    if not samples.in_memory:
        raise ValueError(
            "missing='impute' cannot stream: it needs all the samples at once. Load the arrays "
            "with np.array, or fill their gaps first and use missing='raise'."
        )
    samples.whole(nan_allowed=True)


def drop_unobserved(samples: Samples, weights: Array) -> Array:
    """Take the weight off the samples whose response is missing altogether."""
    weights = weights * ~np.isnan(samples.arrays[-1]).reshape(samples.n, -1).all(axis=1)
    if not weights.any():
        raise ValueError("y has no observed entries in samples that have weight")
    return np.asarray(weights)


def complete(samples: Samples, weights: Array) -> Completed:
    *inputs, y = (np.asarray(array, samples.dtype) for array in samples.arrays)
    imputers = [learn_imputer(x, weights) for x in inputs]
    filled = [imputer.fill(x) for imputer, x in zip(imputers, inputs, strict=True)]
    missing = np.isnan(y)
    if not missing.any():
        return Completed(samples.replaced([*filled, y]), imputers, None)
    return Completed(
        samples.replaced([*filled, learn_imputer(y, weights).fill(y)]), imputers, missing
    )


def training_weights(samples: Samples, sample_weight: Any, options: Options) -> Array:
    weights = check_sample_weight(sample_weight, samples.n)
    if options.impute:
        check_imputable(samples)
        weights = drop_unobserved(samples, weights)
    return weights
