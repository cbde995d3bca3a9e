"""A subsample, small enough for its errors and distances to be measured one by one."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mtot._caching import cached
from mtot._data.blocks import MEGABYTE
from mtot._data.samples import Samples
from mtot._data.splits import MOST_BLOCKS
from mtot._kernels import inner, max_abs, sum_all
from mtot._types import Array

_FEWEST, _MOST = 200, 1000
_FEW_BYTES, _MOST_BYTES = 4 * MEGABYTE, 64 * MEGABYTE  # between these, a sixteenth of the data
_HUGE_BYTES, _FEWEST_HUGE = 256 * MEGABYTE, 40  # samples so large must still be able to stream
_FEWEST_WEIGHTED = 20
_FROM_EACH_SPLIT = 30  # held-out samples that are sure to be among them
_CHUNK_BYTES = 2 * MEGABYTE


class Subsample:
    """The samples at `index`. The `arrays` hold either these alone, or all the samples."""

    def __init__(
        self, samples: Samples, index: Array, arrays: Sequence[Array], held: Array | None
    ) -> None:
        """`held` has the weights of each split's held-out side; by default, runs of neighbours."""
        self.index, self._arrays, self._held = index, arrays, held
        self.missing = {j: missing[index] for j, missing in samples.missing.items()}

    @cached
    def owners(self) -> Array:
        """For each sample, the block that it is held out with, or -1."""
        if self._held is None:
            return np.arange(len(self.index)) // math.ceil(len(self.index) / MOST_BLOCKS)
        return first_holders(self._held[:, self.index])

    @property
    def n_held_out(self) -> int:
        """How many lie in blocks that leave at least two samples to learn from."""
        sizes = np.bincount(self.owners + 1)[1:].tolist()
        return sum([n for n in sizes if len(self.index) - n > 1])

    def chunks(self, j: int) -> list[slice]:
        """Of array j: small ones if its rows have to be copied to be read."""
        array, n = self._arrays[j], len(self.index)
        if _is_ready(array):
            return [slice(0, n)]
        step = math.ceil(n / math.ceil(8 * n * math.prod(array.shape[1:]) / _CHUNK_BYTES))
        return [slice(first, first + step) for first in range(0, n, step)]

    def read(self, j: int, positions: slice | Array) -> Array:
        """Those of array j in float64, which may be a view of the user's data."""
        array = self._arrays[j]
        rows = array[positions if len(array) == len(self.index) else self.index[positions]]
        return np.asarray(rows, np.float64, "C")

    def glance(self, j: int, count: int) -> tuple[Array, Array]:
        """Array j as it lies, and at most `count` of these samples' rows in it, evenly spaced."""
        array = self._arrays[j]
        rows = self.index if len(array) > len(self.index) else np.arange(len(array))
        return array, rows[:: math.ceil(len(rows) / count)]

    def columns(self, j: int, entries: Array) -> Array:
        """Some flat entries of array j, without a copy of the others."""
        array, rows = self.glance(j, len(self.index))
        return np.asarray(array.flat[rows[:, None] * (array.size // len(array)) + entries], float)

    def locate(self, j: int, chunk: slice) -> tuple[Array, Array | None]:
        """As `read`, with no copy if it can: an array, and which of its rows, or None for all."""
        array = self._arrays[j]
        if len(array) > len(self.index) and _is_ready(array):
            return array, self.index[chunk]
        return self.read(j, chunk), None


def choose_subsample(samples: Samples, weights: Array, held: Array | None) -> Array:
    """The rising index of a seeded draw: the larger the samples, the fewer."""
    sample_bytes = 8 * sum(map(math.prod, samples.shapes))
    budget = min(max(samples.nbytes // 16, _FEW_BYTES), _MOST_BYTES)
    count = min(max(budget // sample_bytes, _FEWEST), _MOST)
    count = min(count, max(_HUGE_BYTES // sample_bytes, _FEWEST_HUGE))
    weights = _thinned(weights)
    [index] = weights.nonzero()
    if len(index) <= count:
        return index
    if held is None:
        return np.sort(in_priority(weights, np.empty((0, len(weights))))[:count])
    order = in_priority(weights, held)
    is_held = held.sum(axis=0)[order] > 0
    # Some that no split holds out are needed too, to learn from, where there is just one split.
    return np.sort(np.concatenate([order[is_held][:count], order[~is_held][: count // 2]]))


def in_priority(weights: Array, held: Array) -> Array:
    """The samples that have weight, in a fixed random order, with some of every split in front."""
    order = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    in_front = np.zeros(len(order), bool)
    for side in held:
        in_front[np.flatnonzero(side[order])[:_FROM_EACH_SPLIT]] = True
    return np.concatenate([order[in_front], order[~in_front]])


def first_holders(held: Array) -> Array:
    """For each sample, the first split that holds it out, or -1."""
    return np.where(held.any(axis=0), (held > 0).argmax(axis=0), -1)


def blocks_of(owners: Array) -> Sequence[Array]:
    return [np.flatnonzero(owners == i) for i in np.unique(owners[owners >= 0])]


def _is_ready(array: Array) -> bool:
    return bool(array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned)


def _thinned(weights: Array) -> Array:
    """Its rows count alike, so a sample is kept with a chance in proportion to its weight."""
    [index] = weights.nonzero()
    own = weights[index]
    if not max_abs(own - own[0]):
        return weights
    own = own / own.max()
    # A few very heavy samples count for less than their due, or they would be all that is left.
    sure = min(1.0, 2 * inner(own, own) / sum_all(own))
    keys = np.random.default_rng(1).random(len(own)) / own
    least = min(_FEWEST_WEIGHTED, len(own)) - 1
    kept = np.zeros(len(weights))
    kept[index] = keys <= max(1 / sure, np.partition(keys, least)[least])
    return kept
