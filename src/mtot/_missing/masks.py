"""The pass that finds which positions are masked, and whether there are gaps besides."""

from __future__ import annotations

import operator
from typing import NamedTuple

import numpy as np

from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._types import Array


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


def find_masks(samples: Samples, weights: Array) -> tuple[Samples, Array]:
    """The samples with their masks applied, and weights that are zero without a response.

    Samples that have gaps are then in memory.
    """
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
    masks = {j: np.asarray(~seen) for j, seen in enumerate(census.seen) if not seen.all()}
    return samples.with_masks(masks) if masks else samples, weights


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
