"""Sample blocks as Dask tasks: the kernels run where the chunks are, and only sums come back."""

from __future__ import annotations

import copy
import itertools
import math
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

from mtot._data.arrays import in_memory, is_a, is_dask
from mtot._data.blocks import (
    Adjustments,
    Block,
    Weights,
    as_block,
    read_error,
    read_rows,
    weights_of,
)
from mtot._data.samples import Samples
from mtot._kernels.threads import thread_budget
from mtot._types import Array, Shape

_Summary = TypeVar("_Summary")

_BLOCK_BYTES = 256 << 20
_FAN_IN = 4  # summaries that one task of the tree reduction merges
_WRITE_BATCH = 8  # blocks of predictions that come to the client at once
_READ_LOCK = threading.Lock()


class DaskSamples(Samples):
    def __init__(self, arrays: Sequence[Any], labels: Sequence[str]) -> None:
        super().__init__(arrays, labels)
        # Blocks follow the largest array's chunks, so that the least data has to move.
        largest = max(filter(is_dask, arrays), key=lambda array: array.nbytes)
        max_rows = max(1, _BLOCK_BYTES * self.n // self.nbytes)
        sizes = tuple(
            min(max_rows, size - start)
            for size in largest.chunks[0]
            for start in range(0, size, max_rows)
        )
        edges = [0, *itertools.accumulate(sizes)]
        self._rows = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._chunks = {}  # of the arrays that the workers read; this process reads the rest
        for j, (array, shape) in enumerate(zip(self.arrays, self.shapes, strict=True)):
            if is_a(array, "zarr", "Array"):
                array = da.from_array(array, (sizes, *shape), name=False)
            if is_dask(array):
                # Masks become NaN first, as rechunking may drop them.
                meta = np.empty((0,) * array.ndim, self.dtype)
                array = array.map_blocks(as_block, labels[j], self.dtype, meta=meta)
                self._chunks[j] = array.rechunk((sizes, *shape)).to_delayed().ravel()

    def can_hold(self, width: int) -> bool:
        return False

    def reduce(
        self,
        summarize: Callable[[Block], _Summary],
        merge: Callable[[_Summary, _Summary], _Summary],
        use: Sequence[int],
        weights: Weights = (),
        width: int = 0,
    ) -> _Summary:
        totals: list[_Summary] = []
        for batch in self._batches(use, len(self._rows)):
            tasks = self._tasks(summarize, use, weights, batch)
            while len(tasks) > 1:
                groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
                tasks = [dask.delayed(_merge_all)(merge, *group) for group in groups]
            totals = [_merge_all(merge, *totals, *self._compute(tasks, use))]
        return totals[0]

    def map(
        self, function: Callable[[Block], Array], shape: Shape, out: Any = None, width: int = 0
    ) -> Any:
        use, weights = range(len(self.arrays)), ()
        if out is None:
            tasks = self._tasks(function, use, weights, range(len(self._rows)), lazy=True)
            shapes = ((rows.stop - rows.start, *shape) for rows in self._rows)
            return da.concatenate(
                [da.from_delayed(*pair, self.dtype) for pair in zip(tasks, shapes, strict=True)]
            )
        # Written from here, as an open HDF5 file or an ndarray cannot travel to the workers.
        for batch in self._batches(use, _WRITE_BATCH):
            results = self._compute(self._tasks(function, use, weights, batch), use)
            for i, values in zip(batch, results, strict=True):
                out[self._rows[i]] = values
        return out

    def _batches(self, use: Sequence[int], batch_size: int) -> list[range]:
        """Split the blocks into batches: small ones if this process must read files for them."""
        files = [j for j in use if j not in self._chunks and not in_memory(self.arrays[j])]
        if files:
            block_bytes = self.nbytes / len(self._rows)
            batch_size = min(
                batch_size, max(2, int(min(_BLOCK_BYTES, self.nbytes / 8) / block_bytes))
            )
        blocks = range(len(self._rows))
        return [blocks[first : first + batch_size] for first in blocks[::batch_size]]

    def _tasks(
        self,
        function: Callable[[Block], Any],
        use: Sequence[int],
        weights: Weights,
        batch: range,
        lazy: bool = False,
    ) -> list[Any]:
        def chunk(j: int, i: int) -> Any:
            if j in self._chunks:
                return self._chunks[j][i]
            rows = _LocalRows(self.arrays[j], self._rows[i], self.labels[j], self.dtype)
            return dask.delayed(rows if lazy else rows.read(), traverse=False)

        # One key for the function, so that the bases it closes over go to each worker once.
        job = _Job(function, list(use), self.labels, self.dtype, self.adjustments)
        job, run = dask.delayed(job, traverse=False), dask.delayed(_Job.run, name="mtot-block")
        return [
            run(
                job,
                self._rows[i].start,
                weights_of(weights, self._rows[i]),
                *(chunk(j, i) for j in use),
            )
            for i in batch
        ]

    def _compute(self, tasks: Sequence[Any], use: Sequence[int]) -> Any:
        try:
            return dask.compute(*tasks)
        except Exception as error:
            if not getattr(error, "raised_by_mtot", False):
                for j in self._chunks.keys() & use:
                    self._find_unreadable(j, 0, len(self._rows))
            raise

    def _find_unreadable(self, j: int, first: int, stop: int) -> None:
        """Bisect for a chunk that fails, as Dask's own error names neither input nor samples."""
        try:
            dask.compute(*map(dask.delayed(len), self._chunks[j][first:stop]))
        except Exception as error:
            if stop - first == 1:
                raise read_error(self.labels[j], self._rows[first], error) from error
        else:
            return
        middle = math.ceil((first + stop) / 2)
        self._find_unreadable(j, first, middle)
        self._find_unreadable(j, middle, stop)


@dataclass(frozen=True, eq=False)
class _LocalRows:
    """Rows of an array that only this process can read, and only one thread at a time.

    Pickling reads them, so a remote worker receives an ndarray.
    """

    array: Any
    rows: slice
    label: str
    dtype: Any

    def read(self) -> Array:
        # The netCDF library is not thread-safe, and xarray may be reading from it too.
        xarrays = sys.modules.get("xarray.backends.netCDF4_")
        is_netcdf = is_a(self.array, "netCDF4", "Variable")
        with getattr(xarrays, "NETCDF4_PYTHON_LOCK", _READ_LOCK) if is_netcdf else _READ_LOCK:
            return read_rows(self.array, self.rows, self.label, self.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self.read(),)


@dataclass(frozen=True, eq=False)
class _Job:
    """What a worker needs to turn chunks into a block, and to apply a function to it."""

    function: Callable[[Block], Any]
    use: list[int]
    labels: list[str]
    dtype: Any
    adjustments: Adjustments

    def run(self, start: int, weights: Array, *chunks: Any) -> Any:
        try:
            chunks = tuple(c.read() if isinstance(c, _LocalRows) else c for c in chunks)
            rows = slice(start, start + len(chunks[0]))
            arrays = {
                j: self.adjustments.apply(j, as_block(chunk, self.labels[j], self.dtype), rows)
                for j, chunk in zip(self.use, chunks, strict=True)
            }
            with thread_budget(1):  # Dask runs a task on each core already
                return self.function(Block(arrays, self.labels, rows, weights))
        except Exception as error:
            vars(error)["raised_by_mtot"] = True
            raise


def _merge_all(merge: Callable[[Any, Any], Any], first: Any, *rest: Any) -> Any:
    if not rest:
        return first
    total = copy.deepcopy(first)  # `merge` overwrites it, and a retry would need it intact
    with thread_budget(1):
        for summary in rest:
            total = merge(total, summary)
    return total
