"""Arrays in memory and in files, cut into blocks that this process reads in turn."""

from __future__ import annotations

import copy
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from mtot._data.arrays import FLOAT32, FLOAT64, LazyVariable, in_memory, is_single
from mtot._data.blocks import MEGABYTE, Adjustments, Block, Weights, read_rows, weights_of
from mtot._types import Array, Shape

_Summary = TypeVar("_Summary")

# What one block may allocate for data in memory: half the data's size, clipped to this range.
_SMALL_BLOCK, _MEMORY_BLOCK = 16 * MEGABYTE, 512 * MEGABYTE
_STORED_BLOCK = 128 * MEGABYTE  # the same for data on disk
_MAPPED_BLOCK = 256 * MEGABYTE  # pages of a memory map that several kernels read in turn
_CONVERT_ONCE = 64 * MEGABYTE  # a small array is converted whole, not in every pass


class Samples:
    """Arrays that share a sample axis, read in blocks by this process."""

    def __init__(self, arrays: Sequence[Any], labels: Sequence[str]) -> None:
        self.labels = list(labels)
        self.n = int(arrays[0].shape[0])
        self.index: Any = None  # the samples' labels, as the validation found them
        self.shapes: list[Shape] = [tuple(map(int, array.shape[1:])) for array in arrays]
        self.stored_single = list(map(is_single, arrays))
        self.dtype: np.dtype[Any] = FLOAT32 if all(self.stored_single) else FLOAT64
        self.in_memory = all(map(in_memory, arrays))
        self.nbytes = self.n * sum(map(math.prod, self.shapes)) * self.dtype.itemsize
        self._block_budget = min(max(self.nbytes // 2, _SMALL_BLOCK), _MEMORY_BLOCK)
        self.adjustments = Adjustments()  # applied at once in memory, else to each block
        self.missing: Mapping[int, Array] = {}  # by array, a mask of the imputed entries
        self.arrays: list[Any] = [
            np.ascontiguousarray(array, self.dtype)
            if in_memory(array) and array.size * self.dtype.itemsize <= _CONVERT_ONCE
            else array
            for array in arrays
        ]

    def replaced(
        self, arrays: Sequence[Array], missing: Mapping[int, Array] | None = None
    ) -> Samples:
        """The same samples with new in-memory values; `missing` marks the imputed entries."""
        other = Samples(arrays, self.labels)
        other.stored_single, other.adjustments = self.stored_single, self.adjustments
        other.missing = missing or {}
        return other

    def detach(self) -> None:
        """Copy the in-memory arrays, as the user may modify them later."""
        self.arrays = [array.copy() for array in self.arrays]

    def refilled(self, expected: Array) -> Samples:
        """The same samples, with the response's missing values replaced from `expected`."""
        *inputs, y = self.arrays
        y = np.where(self.missing[len(inputs)], expected.astype(y.dtype, copy=False), y)
        return self.replaced([*inputs, y], self.missing)

    def with_masks(self, masks: Mapping[int, Array]) -> Samples:
        """The same samples, with zeros at these positions of these arrays."""
        return self._adjusted(Adjustments(masks=masks))

    def ignoring(self, weights: Array) -> Samples:
        """The same samples, with any NaN, inf or huge values of zero-weight samples zeroed."""
        if np.count_nonzero(weights) == self.n:
            return self
        return self._adjusted(Adjustments(ignored=weights == 0))

    def with_response_scale(self, scale: Array) -> Samples:
        """The same samples, with the response divided by `scale`."""
        return self._adjusted(Adjustments(scales={len(self.arrays) - 1: scale}))

    def _adjusted(self, new: Adjustments) -> Samples:
        if self.in_memory:
            other = self.replaced([new.apply(j, x, slice(None)) for j, x in enumerate(self.arrays)])
        else:
            other = copy.copy(self)
        old = self.adjustments
        ignored = old.ignored if new.ignored is None else new.ignored
        other.adjustments = Adjustments(
            {**old.masks, **new.masks}, {**old.scales, **new.scales}, ignored
        )
        return other

    def loaded(self, feature: str, remedy: str) -> Samples:
        """The samples in memory. Only xarray's files are loaded implicitly, as xarray does."""
        if self.in_memory:
            return self
        if not all(in_memory(x) or isinstance(x, LazyVariable) for x in self.arrays):
            raise ValueError(f"{feature} cannot stream: {remedy}")
        return self.replaced(self.whole(nan_allowed=True))

    def whole(self, *, nan_allowed: bool = False) -> list[Array]:
        """All the samples at once, checked to be finite."""
        block = self._read(slice(0, self.n), range(len(self.arrays)))
        for j, array in block.arrays.items():
            if not np.isfinite(array).all():
                block.reject(j, nan_allowed=nan_allowed)
        return list(block.arrays.values())

    def take(
        self,
        rows: Array,
        use: Sequence[int],
        convert: Callable[[list[Array]], list[Array]] = list,
    ) -> list[Array]:
        """Gather the sorted `rows` of the arrays in `use` in one pass, applying `convert`."""
        summarize = functools.partial(pieces_of, rows, convert)
        return joined(self.reduce(summarize, operator.iadd, use))

    @property
    def masks(self) -> Mapping[int, Array]:
        """By array, the positions that no sample has observed."""
        return self.adjustments.masks

    @property
    def response_scale(self) -> Array | None:
        return self.adjustments.scales.get(len(self.arrays) - 1)

    @property
    def missing_response(self) -> Array | None:
        return self.missing.get(len(self.arrays) - 1)

    @property
    def response_mask(self) -> Array | None:
        return self.masks.get(len(self.arrays) - 1)

    def can_hold(self, width: int) -> bool:
        """Whether to keep `width` float64 values for every sample, rather than sums alone."""
        return self.n * width * 8 <= max(self.nbytes // 16, self._block_budget * self.in_memory)

    def reduce(
        self,
        summarize: Callable[[Block], _Summary],
        merge: Callable[[_Summary, _Summary], _Summary],
        use: Sequence[int],
        weights: Weights = (),
        width: int = 0,
    ) -> _Summary:
        """Make one pass over the arrays in `use`, and merge the blocks' summaries in order.

        `merge` may overwrite its first argument. `width` is how many values `summarize` derives
        from each sample.
        """
        total = None
        for rows in self._block_slices(use, width + len(weights) // 2):
            summary = summarize(self._read(rows, use, weights))
            total = summary if total is None else merge(total, summary)
            del summary  # free it before the next one is allocated
        assert total is not None
        return total

    def map(
        self, function: Callable[[Block], Array], shape: Shape, out: Any = None, width: int = 0
    ) -> Any:
        """Apply `function` to each block, giving (n_samples, *shape). `width` is as in `reduce`."""
        if not self.n:
            return np.empty((0, *shape), self.dtype) if out is None else out
        for block in self.blocks(max(math.prod(shape), width)):
            values = function(block)
            if out is None:
                if len(values) == self.n:
                    return values
                out = np.empty((self.n, *shape), self.dtype)
            out[block.rows] = values
        return out

    def blocks(self, width: int = 0) -> Iterator[Block]:
        """Yield the blocks in order, read by this process, for sequential work."""
        use = range(len(self.arrays))
        for rows in self._block_slices(use, width) if self.n else ():
            yield self._read(rows, use)

    def _read(self, rows: slice, use: Sequence[int], weights: Weights = ()) -> Block:
        arrays = {j: read_rows(self.arrays[j], rows, self.labels[j], self.dtype) for j in use}
        if not self.in_memory:
            arrays = {j: self.adjustments.apply(j, array, rows) for j, array in arrays.items()}
        return Block(arrays, self.labels, rows, weights_of(weights, rows))

    def _block_slices(self, use: Sequence[int], width: int) -> Iterator[slice]:
        """Row ranges that fit the memory budget. `copied` and `viewed` are bytes per sample."""
        copied, viewed, chunk = 3 * 8 * width + 1, 1, 1  # derived values are copied about twice
        if self.in_memory and self.nbytes + self.n * copied <= self._block_budget:
            return iter([slice(0, self.n)])
        for j in use:
            array, size = self.arrays[j], math.prod(self.shapes[j]) * self.dtype.itemsize
            is_viewable = isinstance(array, np.ndarray) and array.dtype == self.dtype
            if (
                is_viewable
                and array.flags.c_contiguous
                and (self.in_memory or j not in self.adjustments)
            ):
                viewed += size
            else:
                copied += size
                chunk = max(chunk, _chunk_rows(array))
        if self.in_memory:
            step = self._block_budget // copied
        else:
            budget = min(_STORED_BLOCK, self.nbytes // 8)
            max_rows = (
                self.n if all(isinstance(self.arrays[j], np.ndarray) for j in use) else self.n // 8
            )
            step = min(budget // copied, _MAPPED_BLOCK // viewed, max_rows)
        # Align the blocks with the storage chunks, so that each is decompressed only once.
        if step >= chunk or chunk * copied <= _STORED_BLOCK:
            step = max(step // chunk, 1) * chunk
        step = max(step, 1)
        return (slice(start, min(start + step, self.n)) for start in range(0, self.n, step))


def _chunk_rows(array: Any) -> int:
    chunks = array.chunking() if hasattr(array, "chunking") else getattr(array, "chunks", None)
    return chunks[0] if chunks and isinstance(chunks[0], int) else 1


def pieces_of(
    rows: Array, convert: Callable[[list[Array]], list[Array]], block: Block
) -> list[list[Array]]:
    first, stop = np.searchsorted(rows, (block.rows.start, block.rows.stop))
    chosen = rows[first:stop] - block.rows.start
    return [convert([x[chosen] for x in block.arrays.values()])] if len(chosen) else []


def joined(pieces: list[list[Array]]) -> list[Array]:
    return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
