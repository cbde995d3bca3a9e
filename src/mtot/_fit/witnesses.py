"""The *witnesses*: the few samples whose errors and distances are measured one by one."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._data.blocks import MEGABYTE
from mtot._data.samples import Samples
from mtot._kernels import sum_all
from mtot._model.fitted import FEWEST_TO_CALIBRATE
from mtot._types import Array

MOST_BLOCKS = 10
_FEWEST, _MOST = 200, 1000
_FEW_BYTES, _MOST_BYTES = 4 * MEGABYTE, 64 * MEGABYTE  # between these, a sixteenth of the data
_HUGE_BYTES, _FEWEST_HUGE = 256 * MEGABYTE, 40  # samples so large must still be able to stream
_FROM_EACH_SPLIT = 30  # held-out samples that are sure to be among them
_CHUNK_BYTES = 2 * MEGABYTE


class HeldWitnesses(NamedTuple):
    """The witnesses among the rows of one held-out side."""

    rows: Array
    positions: Array  # among all the witnesses
    roots: Array  # of the weights that their rows were multiplied by


class Witnesses:
    def __init__(self, samples: Samples, weights: Array, held: Array | None = None) -> None:
        """`held` has the weights of each split's held-out side; by default, runs of neighbours."""
        width = sum(map(math.prod, samples.shapes))
        budget = min(max(samples.nbytes // 16, _FEW_BYTES), _MOST_BYTES)
        count = min(max(budget // (8 * width), _FEWEST), _MOST)
        count = min(count, max(_HUGE_BYTES // (8 * width), _FEWEST_HUGE))
        self.index = _choose(_thinned(weights), held, count)
        if held is None:
            size = math.ceil(len(self.index) / MOST_BLOCKS)
            owners = np.arange(len(self.index)) // size
        else:
            owners = first_holders(held[:, self.index])
        self.owners = owners  # for each, the block that it is held out with, or -1
        self.nbytes = 8 * width * len(self.index)
        self._arrays, self._are_own = samples.arrays, False
        self._taken = None if samples.in_memory else samples.take_along(self.index)

    def load(self) -> None:
        """Call this before `read`, once the first pass has brought stored ones along."""
        if self._taken is not None:
            self._arrays, self._taken, self._are_own = self._taken(), None, True

    def detach(self) -> None:
        """Let go of the user's arrays, which may change."""
        if not self._are_own:
            self._arrays, self._are_own = [x.take(self.index, 0) for x in self._arrays], True

    @property
    def are_enough(self) -> bool:
        sizes = np.bincount(self.owners + 1)[1:].tolist()
        return bool(sum(n for n in sizes if len(self.index) - n > 1) >= FEWEST_TO_CALIBRATE)

    def chunks(self, j: int, to_copy: bool = False) -> list[slice]:
        """Of array j: small ones if its rows have to be copied, to be read or by the caller."""
        array, n = self._arrays[j], len(self.index)
        if _is_ready(array) and not to_copy:
            return [slice(0, n)]
        step = math.ceil(n / math.ceil(8 * n * math.prod(array.shape[1:]) / _CHUNK_BYTES))
        return [slice(first, first + step) for first in range(0, n, step)]

    def read(self, j: int, positions: slice | Array) -> Array:
        """Those of array j in float64, which may be a view of the user's data."""
        array = self._arrays[j]
        rows = array[positions if len(array) == len(self.index) else self.index[positions]]
        return np.asarray(rows, np.float64, "C")

    def locate(self, j: int, chunk: slice) -> tuple[Array, Array | None]:
        """As `read`, with no copy if it can: an array, and which of its rows, or None for all."""
        array = self._arrays[j]
        if len(array) > len(self.index) and _is_ready(array):
            return array, self.index[chunk]
        return self.read(j, chunk), None

    def among(self, index: Array, weights: Array) -> HeldWitnesses:
        """Of a held-out side whose rows are these samples, times the roots of these weights."""
        _, rows, positions = np.intersect1d(index, self.index, True, return_indices=True)
        return HeldWitnesses(rows, positions, np.sqrt(weights[rows])[:, None])


def in_priority(weights: Array, held: Array) -> Array:
    """The samples that have weight, in a fixed random order, with some of every split in front."""
    order = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    is_held = held[:, order] > 0
    in_front = (is_held & (np.cumsum(is_held, axis=1) <= _FROM_EACH_SPLIT)).any(axis=0)
    return np.concatenate([order[in_front], order[~in_front]])


def first_holders(held: Array) -> Array:
    """For each sample, the first split that holds it out, or -1."""
    return np.where(held.any(axis=0), (held > 0).argmax(axis=0), -1)


def blocks_of(owners: Array) -> Sequence[Array]:
    return [np.flatnonzero(owners == i) for i in np.unique(owners[owners >= 0])]


def _is_ready(array: Array) -> bool:
    return bool(array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned)


def _thinned(weights: Array) -> Array:
    """Witnesses count alike, so one of under half the usual weight is kept only by chance."""
    positive = weights[weights.nonzero()]
    usual = sum_all(positive) / len(positive) / 2
    if positive.min() >= usual:
        return weights
    return np.where(weights >= usual * np.random.default_rng(0).random(len(weights)), weights, 0)


def _choose(weights: Array, held: Array | None, count: int) -> Array:
    [index] = weights.nonzero()
    if len(index) <= count:
        return index
    if held is None:
        return np.sort(in_priority(weights, np.empty((0, len(weights))))[:count])
    order = in_priority(weights, held)
    is_held = held.sum(axis=0)[order] > 0
    # Some that no split holds out are needed too, to learn from, where there is just one split.
    return np.sort(np.concatenate([order[is_held][:count], order[~is_held][: count // 2]]))
