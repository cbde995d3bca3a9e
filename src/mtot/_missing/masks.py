"""The pass that finds the masked positions, and whether any other values are missing."""

from __future__ import annotations

import operator
from typing import NamedTuple

import numpy as np

from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._types import Array


class _MissingPattern(NamedTuple):
    """By array, the positions observed in a sample of non-zero weight, and those with a NaN."""

    observed: list[Array]
    has_nan: list[Array]
    has_response: list[Array]  # by block, for each sample

    def merge(self, other: _MissingPattern) -> _MissingPattern:
        return _MissingPattern(
            list(map(operator.or_, self.observed, other.observed)),
            list(map(operator.or_, self.has_nan, other.has_nan)),
            self.has_response + other.has_response,
        )


def find_masks(samples: Samples, weights: Array) -> tuple[Samples, Array]:
    """Return the masked samples, and the weights, zeroed where the whole response is missing.

    Samples with missing values outside the masks are loaded into memory.
    """
    use = range(len(samples.arrays))
    pattern = samples.reduce(_block_pattern, _MissingPattern.merge, use, weights[None])
    weights = weights * np.concatenate(pattern.has_response)
    if not weights.any():
        raise ValueError("y has no observed entries in samples that have weight")
    for label, observed, has_nan in zip(
        samples.labels, pattern.observed, pattern.has_nan, strict=True
    ):
        if (observed & has_nan).any():
            samples = samples.loaded(
                f"{label} has missing values at differing places, and filling those",
                "it needs all the samples at once. Load the arrays, or fill them first.",
            )
    masks = {j: np.asarray(~seen) for j, seen in enumerate(pattern.observed) if not seen.all()}
    return samples.with_masks(masks) if masks else samples, weights


def _block_pattern(block: Block) -> _MissingPattern:
    is_nan = []
    for j, array in block.arrays.items():
        if np.isinf(array).any():
            block.reject(j, nan_allowed=True)
        is_nan.append(np.isnan(array))
    has_response = np.asarray(~is_nan[-1].reshape(len(is_nan[-1]), -1).all(axis=1))
    counted = has_response & (block.weights[0] > 0)
    observed = [np.asarray(~nan[counted].all(axis=0)) for nan in is_nan]
    return _MissingPattern(
        observed, [np.asarray(nan.any(axis=0)) for nan in is_nan], [has_response]
    )
