"""The first pass over the data: means, variances, and the check that all is finite."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mtot._data.blocks import Block, merge_each
from mtot._data.samples import Samples, joined, pieces_of
from mtot._data.splits import Splits
from mtot._data.subsample import Subsample, choose_subsample
from mtot._kernels import column_moments, inner, max_abs, sum_all
from mtot._linalg import is_constant
from mtot._types import Array, Shape

# Squares of values beyond this range overflow or vanish in float64.
_SMALLEST, _LARGEST = 1e-140, 1e140


@dataclass(frozen=True)
class Moments:
    """Per position, flat: the weighted mean, and the weighted sum of squares about it."""

    weight: float
    mean: Array
    squares: Array

    def merge(self, other: Moments) -> Moments:
        """Chan's update, which never subtracts one large sum from another."""
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, step = self.weight + other.weight, other.mean - self.mean
        squares = self.squares + other.squares + step**2 * (self.weight * other.weight / weight)
        return Moments(weight, self.mean + step * (other.weight / weight), squares)

    def about(self, shift: Array | None) -> Array:
        """The sum of squares about `shift`, squares + weight (mean - shift)²; None is 0."""
        if shift is self.mean:
            return self.squares
        offset = self.mean if shift is None else self.mean - shift
        squares: Array = offset * offset
        squares *= self.weight
        squares += self.squares
        return squares

    def total(self, shift: Array | None, stds: Array | None) -> float:
        """The sum of `about` over all the positions, each divided by its variance, stds²."""
        if stds is not None:
            return sum_all(self.about(shift) / stds.reshape(-1) ** 2)
        if shift is None:
            return sum_all(self.squares) + self.weight * inner(self.mean, self.mean)
        return sum_all(self.about(shift))

    def are_constant(self, single: bool) -> Array:
        return is_constant(np.sqrt(self.squares / self.weight), self.mean, single)

    @classmethod
    def of_observed(cls, array: Array, weights: Array) -> Moments:
        """Each position's moments over its non-missing values, at unit weight."""
        flat = array.reshape(len(array), -1)[weights > 0].astype(np.float64, copy=False)
        mean = observed_mean(flat, weights[weights > 0])
        return cls(1.0, mean, observed_mean((flat - mean) ** 2, weights[weights > 0]))

    def stds(self, shape: Shape, modes: Sequence[int], centred: bool, single: bool) -> Array:
        """At each position, the standard deviation of its channel along `modes`.

        A constant channel gets its magnitude instead. `single` says that it was stored in float32.
        """
        pooled = tuple(mode for mode in range(len(shape)) if mode not in modes)
        variance, square = (
            self.about(shift).reshape(shape).mean(axis=pooled, keepdims=True) / self.weight
            for shift in (self.mean if centred else None, None)
        )
        variance = np.where(
            is_constant(np.sqrt(variance), np.sqrt(square), single), square, variance
        )
        return np.asarray(np.sqrt(np.where(variance, variance, 1)) * np.ones(shape))


def observed_mean(flat: Array, weights: Array, fallback: Array | float = 0.0) -> Array:
    totals = np.sum(weights[:, None] * ~np.isnan(flat), axis=0)
    # Sums run about an observed value, so that a constant position has an exact mean.
    pivot = np.fmax.reduce(flat, axis=0)
    sums = np.nansum(weights[:, None] * (flat - pivot), axis=0)
    return np.where(totals, pivot + sums / np.where(totals, totals, 1), fallback)


class Subset(NamedTuple):
    """A subset of the samples, such as a training set, and each array's moments over it."""

    weights: Array  # over all the samples; they sum to one
    total_weight: float  # what they summed to before
    moments: list[Moments]


def survey(
    samples: Samples, weights: Array, splits: Splits | None = None
) -> tuple[Subset, Subsample]:
    """All that the first pass finds."""
    held = None if splits is None else splits.joined().held
    index = choose_subsample(samples, weights, held)
    [whole], arrays = _measure(samples, [weights], (), index)
    return whole, Subsample(samples, index, arrays, held)


def measure(samples: Samples, weights: Sequence[Array], use: Sequence[int] = ()) -> list[Subset]:
    """The subset that each of the `weights` stands for; of all the arrays, or those in `use`."""
    return _measure(samples, weights, use, np.empty(0, int))[0]


def _measure(
    samples: Samples, weights: Iterable[Array], use: Sequence[int], index: Array
) -> tuple[list[Subset], list[Array]]:
    """`measure`, and arrays that hold the samples at `index`: stored ones are read on the way."""
    use, totals, normalized = use or range(len(samples.arrays)), [], []
    for row in weights:
        totals.append(sum_all(row))
        normalized.append(row / totals[-1])
    summarize = functools.partial(_summarize, None if samples.in_memory else index)
    moments, pieces = samples.reduce(summarize, _merge, use, normalized)
    subsets = [
        Subset(normalized[i], total, [moments[i, j] for j in use]) for i, total in enumerate(totals)
    ]
    return subsets, samples.arrays if samples.in_memory else joined(pieces)


def _summarize(index: Array | None, block: Block) -> tuple[Any, Any]:
    return _block_moments(block), [] if index is None else pieces_of(index, list, block)


def _merge(first: tuple[Any, Any], second: tuple[Any, Any]) -> tuple[Any, Any]:
    return merge_each(Moments.merge)(first[0], second[0]), first[1] + second[1]


def _block_moments(block: Block) -> dict[tuple[int, int], Moments]:
    moments = {}
    for subset, weights in enumerate(block.weights):
        total = sum_all(weights)
        for j, array in block.arrays.items():
            if not total and subset:
                moments[subset, j] = Moments(0.0, np.empty(0), np.empty(0))
                continue
            mean, squares = column_moments(array, weights)
            size = math.sqrt(max_abs(squares)) + max_abs(mean)
            if not size < _LARGEST:
                block.reject(j)
            if size and not _SMALLEST < size < _LARGEST:
                raise ValueError(
                    f"{block.labels[j]} is too {'small' if size < 1 else 'large'} to square in "
                    "float64: rescale it"
                )
            moments[subset, j] = Moments(total, mean, squares)
    return moments
