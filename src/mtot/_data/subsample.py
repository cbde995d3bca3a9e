"""A subsample of the training set, small enough to compute residuals and distances per sample."""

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

# The subsample has as many samples as fit its memory budget, clipped to this range.
_MIN_SAMPLES, _MAX_SAMPLES = 200, 1000
_MIN_BUDGET, _MAX_BUDGET = 4 * MEGABYTE, 64 * MEGABYTE  # clip the budget, a sixteenth of the data
# Samples over about 1 MB must still stream, so this cap lowers their number, to as few as 40.
_CAP_BYTES, _MIN_LARGE_SAMPLES = 256 * MEGABYTE, 40
_MIN_THINNED = 20  # samples that thinning keeps, however unequal the weights
_MIN_PER_SPLIT = 30  # samples of each test set that are drawn first, so that all are represented
_LARGEST_FOLD = 0.75  # of the subsample
_CHUNK_BYTES = 2 * MEGABYTE
_COLUMNS = 64  # of each array, from which the order of the rows and their repeats are judged


class Subsample:
    """The samples at `index`. The `arrays` hold either these alone, or all the samples."""

    def __init__(
        self, samples: Samples, index: Array, arrays: Sequence[Array], held: Array | None
    ) -> None:
        """`held` has the test-set weights, (n_splits, n_samples); None for contiguous folds."""
        self.index, self._arrays, self._held = index, arrays, held
        self.stored_single = samples.stored_single
        self.missing = {j: missing[index] for j, missing in samples.missing.items()}

    @cached
    def owners(self) -> Array:
        """The split that first holds out each sample, or -1; without splits, contiguous blocks."""
        if self._held is None:
            return self._contiguous_blocks()
        return first_holders(self._held[:, self.index])

    @cached
    def folds(self) -> Array:
        """The `owners`; or contiguous blocks, where the weights leave little but one of those."""
        is_uneven = np.bincount(self.owners + 1)[1:].max(initial=0) > _LARGEST_FOLD * len(
            self.index
        )
        return self._contiguous_blocks() if is_uneven else self.owners

    def _contiguous_blocks(self) -> Array:
        return np.arange(len(self.index)) // math.ceil(len(self.index) / MOST_BLOCKS)

    @property
    def n_held_out(self) -> int:
        """The number of samples in folds that leave at least two training samples."""
        sizes = np.bincount(self.folds + 1)[1:].tolist()
        return sum([n for n in sizes if len(self.index) - n > 1])

    def chunks(self, j: int) -> list[slice]:
        """Slices in which to read array j: small ones if reading has to copy its rows."""
        array, n = self._arrays[j], len(self.index)
        if _is_c_float64(array):
            return [slice(0, n)]
        step = math.ceil(n / math.ceil(8 * n * math.prod(array.shape[1:]) / _CHUNK_BYTES))
        return [slice(first, first + step) for first in range(0, n, step)]

    def read(self, j: int, positions: slice | Array) -> Array:
        """These subsample rows of array j, in float64. It may be a view of the user's data."""
        array = self._arrays[j]
        rows = array[positions if len(array) == len(self.index) else self.index[positions]]
        return np.asarray(rows, np.float64, "C")

    def glance(self, j: int, count: int) -> tuple[Array, Array]:
        """Array j, uncopied, and the indices in it of at most `count` evenly spaced samples."""
        array = self._arrays[j]
        rows = self.index if len(array) > len(self.index) else np.arange(len(array))
        return array, rows[:: math.ceil(len(rows) / count)]

    def some_columns(self) -> list[Array]:
        """A few evenly spaced entries of each array, (n_subsample, n_entries), in float64."""
        columns = []
        for j in range(len(self._arrays)):
            array, rows = self.glance(j, len(self.index))
            size = array.size // len(array)
            entries = np.arange(min(size, _COLUMNS)) * size // min(size, _COLUMNS)
            columns.append(np.asarray(array.flat[rows[:, None] * size + entries], float))
        return columns

    def locate(self, j: int, chunk: slice) -> tuple[Array, Array | None]:
        """As `read`, without a copy if possible: an array and its row indices, or None for all."""
        array = self._arrays[j]
        if len(array) > len(self.index) and _is_c_float64(array):
            return array, self.index[chunk]
        return self.read(j, chunk), None


def choose_subsample(samples: Samples, weights: Array, held: Array | None) -> Array:
    """Sorted indices of a seeded draw, with probabilities proportional to the weights.

    The larger a sample, the fewer are drawn; a small training set is taken whole.
    """
    sample_bytes = 8 * sum(map(math.prod, samples.shapes))
    budget = min(max(samples.nbytes // 16, _MIN_BUDGET), _MAX_BUDGET)
    count = min(max(budget // sample_bytes, _MIN_SAMPLES), _MAX_SAMPLES)
    count = min(count, max(_CAP_BYTES // sample_bytes, _MIN_LARGE_SAMPLES))
    weights = _thinned(weights)
    [index] = weights.nonzero()
    if len(index) <= count:
        return index
    if held is None:
        return np.sort(in_priority(weights, np.empty((0, len(weights))))[:count])
    order = in_priority(weights, held)
    is_held = held.sum(axis=0)[order] > 0
    # With a single split, samples that are never held out are needed too, as training data.
    return np.sort(np.concatenate([order[is_held][:count], order[~is_held][: count // 2]]))


def in_priority(weights: Array, held: Array) -> Array:
    """Samples of non-zero weight in a seeded random order, with some of each test set first."""
    order = np.random.default_rng(0).permutation(np.flatnonzero(weights))
    in_front = np.zeros(len(order), bool)
    for test_set in held:
        in_front[np.flatnonzero(test_set[order])[:_MIN_PER_SPLIT]] = True
    return np.concatenate([order[in_front], order[~in_front]])


def first_holders(held: Array) -> Array:
    """For each sample, the first split that holds it out, or -1."""
    return np.where(held.any(axis=0), (held > 0).argmax(axis=0), -1)


def blocks_of(owners: Array) -> Sequence[Array]:
    return [np.flatnonzero(owners == i) for i in np.unique(owners[owners >= 0])]


def _is_c_float64(array: Array) -> bool:
    return bool(array.dtype == np.float64 and array.flags.c_contiguous and array.flags.aligned)


def _thinned(weights: Array) -> Array:
    """Rejection sampling, as the subsample is unweighted. Returns 0 or 1 for each sample.

    Sample i is kept with probability min(1, w_i / c), where c = min(max w, 2 Σw² / Σw). Equal
    weights are returned as they are.
    """
    [index] = weights.nonzero()
    positive = weights[index]
    if not max_abs(positive - positive[0]):
        return weights
    positive = positive / positive.max()
    # The cap under-represents a few very heavy samples, which would otherwise be all that is kept.
    cap = min(1.0, 2 * inner(positive, positive) / sum_all(positive))
    keys = np.random.default_rng(1).random(len(positive)) / positive
    last = min(_MIN_THINNED, len(positive)) - 1
    kept = np.zeros(len(weights))
    kept[index] = keys <= max(1 / cap, np.partition(keys, last)[last])
    return kept
