"""Missing entries, of two kinds.

A *blank* is a position that no sample has observed, such as the sea on a map of land. It is read as
zero, and so streams. Any other *gap* is filled from a model of its array, which needs them all.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mtot._data.blocks import Block
from mtot._data.hyperparameters import Options
from mtot._data.samples import Samples
from mtot._data.validation import check_sample_weight
from mtot._fit.imputer_learning import learn_imputer
from mtot._model.imputer import Imputer
from mtot._types import Array

_LEARNING_BYTES = 64 << 20  # of an input without gaps, to learn its imputer from


@dataclass(frozen=True)
class Completed:
    """Samples with every gap filled, by models learned from the samples that have weight."""

    samples: Samples
    imputers: Mapping[int, Imputer]  # of the inputs that had gaps
    missing: Array | None  # where the response had gaps, if anywhere


class _Census(NamedTuple):
    """By array, the positions that a sample with weight has observed, and those with a NaN."""

    seen: list[Array]
    absent: list[Array]
    has_response: list[Array]  # by block, for each sample

    def merge(self, other: _Census) -> _Census:
        return _Census(
            list(map(operator.or_, self.seen, other.seen)),
            list(map(operator.or_, self.absent, other.absent)),
            self.has_response + other.has_response,
        )


def weighted_samples(
    samples: Samples, sample_weight: Any, options: Options
) -> tuple[Samples, Array]:
    """The samples with their blanks marked, and weights that are zero without a response."""
    weights = check_sample_weight(sample_weight, samples.n)
    if not options.impute:
        return samples, weights
    use = range(len(samples.arrays))
    census = samples.reduce(_take_census, _Census.merge, use, weights[None])
    weights = weights * np.concatenate(census.has_response)
    if not weights.any():
        raise ValueError("y has no observed entries in samples that have weight")
    for label, seen, absent in zip(samples.labels, census.seen, census.absent, strict=True):
        if (seen & absent).any():
            samples = samples.loaded(
                f"{label} has gaps that differ between samples, and filling those",
                "it needs all the samples at once. Load the arrays, or fill their gaps first.",
            )
    blanks = {j: np.asarray(~seen) for j, seen in enumerate(census.seen) if not seen.all()}
    return samples.with_blanks(blanks) if blanks else samples, weights


def has_gaps(samples: Samples) -> bool:
    """Of samples from `weighted_samples`, which are in memory if they have any."""
    return samples.in_memory and any(np.isnan(array).any() for array in samples.arrays)


def complete(samples: Samples, weights: Array, options: Options) -> Completed:
    if not has_gaps(samples):
        return Completed(samples, {}, None)
    arrays = [np.asarray(array, samples.dtype) for array in samples.arrays]
    rules = [*options.scaled_inputs, None]  # the response has been scaled already
    imputers = {
        j: learn_imputer(x, weights, rules[j]) for j, x in enumerate(arrays) if np.isnan(x).any()
    }
    filled = [imputers[j].fill(x) if j in imputers else x for j, x in enumerate(arrays)]
    missing = np.isnan(arrays[-1]) if imputers.pop(len(arrays) - 1, None) else None
    return Completed(samples.replaced(filled), imputers, missing)


def all_imputers(completed: Completed, weights: Array, options: Options) -> list[Imputer]:
    """One for every input, as any of them may have gaps at predict."""
    samples = completed.samples

    def learn(j: int) -> Imputer:
        rows = np.flatnonzero(weights)
        size = 8 * len(rows) * math.prod(samples.shapes[j])
        rows = rows[:: math.ceil(size / _LEARNING_BYTES)]
        return learn_imputer(samples.take(rows, [j])[0], weights[rows], options.scaled_inputs[j])

    return [completed.imputers.get(j) or learn(j) for j in range(len(samples.arrays) - 1)]


def _take_census(block: Block) -> _Census:
    absent = []
    for j, array in block.arrays.items():
        if np.isinf(array).any():
            block.reject(j, nan_allowed=True)
        absent.append(np.isnan(array))
    has_response = np.asarray(~absent[-1].reshape(len(absent[-1]), -1).all(axis=1))
    counted = has_response & (block.weights[0] > 0)
    seen = [np.asarray(~nan[counted].all(axis=0)) for nan in absent]
    return _Census(seen, [np.asarray(nan.any(axis=0)) for nan in absent], [has_response])
