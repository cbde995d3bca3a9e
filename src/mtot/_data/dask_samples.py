"""Sample blocks as Dask tasks: the kernels run where the chunks are, and only sums come back."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

from mtot._data.arrays import is_dask
from mtot._data.blocks import Block, as_block, read_error
from mtot._data.samples import Samples
from mtot._kernels.threads import thread_budget
from mtot._types import Array, Shape

_Summary = TypeVar("_Summary")

_BLOCK_BYTES = 256 << 20
_FAN_IN = 4
_WRITE_BATCH = 8  # blocks of predictions that come to the client at once


class DaskSamples(Samples):
    def __init__(self, arrays: Sequence[Any], labels: Sequence[str]) -> None:
        super().__init__(arrays, labels)
        # Blocks follow the largest array's chunks, so that the least data has to move.
        leader = max(filter(is_dask, arrays), key=lambda array: array.nbytes)
        most = max(1, _BLOCK_BYTES * self.n // self.nbytes)
        sizes = tuple(
            min(most, size - start) for size in leader.chunks[0] for start in range(0, size, most)
        )
        edges = [0, *itertools.accumulate(sizes)]
        self._rows = list(itertools.starmap(slice, itertools.pairwise(edges)))
        self._chunks = []
        for array, shape in zip(self.arrays, self.shapes, strict=True):
            chunks = (sizes, *shape)
            aligned = (
                array.rechunk(chunks)
                if is_dask(array)
                else da.from_array(array, chunks, name=False)
            )
            self._chunks.append(aligned.to_delayed().ravel())

    def can_hold(self, width: int) -> bool:
        return False

    def reduce(
        self,
        summarize: Callable[[Block], _Summary],
        merge: Callable[[_Summary, _Summary], _Summary],
        use: Sequence[int],
        weights: Array,
        width: int = 0,
    ) -> _Summary:
        level = self._tasks(summarize, use, weights)
        while len(level) > 1:
            groups = (level[i : i + _FAN_IN] for i in range(0, len(level), _FAN_IN))
            level = [dask.delayed(_merge_all)(merge, *group) for group in groups]
        total: _Summary = self._compute(level, use)[0]
        return total

    def map(self, function: Callable[[Block], Array], shape: Shape, out: Any = None) -> Any:
        use = range(len(self.arrays))
        tasks = self._tasks(function, use, np.empty((0, self.n)))
        if out is None:
            shapes = ((rows.stop - rows.start, *shape) for rows in self._rows)
            return da.concatenate(
                [da.from_delayed(*pair, self.dtype) for pair in zip(tasks, shapes, strict=True)]
            )
        # Written from here, as an open HDF5 file or an ndarray cannot travel to the workers.
        for first in range(0, len(tasks), _WRITE_BATCH):
            batch = self._compute(tasks[first : first + _WRITE_BATCH], use)
            for rows, values in zip(self._rows[first:], batch, strict=False):
                out[rows] = values
        return out

    def _tasks(
        self, function: Callable[[Block], Any], use: Sequence[int], weights: Array
    ) -> list[Any]:
        # One key for the function, so that the bases it closes over go to each worker once.
        job = dask.delayed(_Job(function, list(use), self.labels, self.dtype), traverse=False)
        run = dask.delayed(_Job.run, name="mtot-block")
        return [
            run(job, rows.start, weights[:, rows], *(self._chunks[j][i] for j in use))
            for i, rows in enumerate(self._rows)
        ]

    def _compute(self, tasks: Sequence[Any], use: Sequence[int]) -> Any:
        try:
            return dask.compute(*tasks)
        except Exception as error:
            if not getattr(error, "raised_by_mtot", False):
                for j in use:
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


class _Job:
    """What a worker needs to turn chunks into a block, and to apply a function to it."""

    def __init__(
        self, function: Callable[[Block], Any], use: list[int], labels: list[str], dtype: Any
    ) -> None:
        self.function, self.use, self.labels, self.dtype = function, use, labels, dtype

    def run(self, start: int, weights: Array, *chunks: Any) -> Any:
        try:
            arrays = {
                j: as_block(chunk, self.labels[j], self.dtype)
                for j, chunk in zip(self.use, chunks, strict=True)
            }
            with thread_budget(1):  # Dask runs a task on each core already
                rows = slice(start, start + len(chunks[0]))
                return self.function(Block(arrays, self.labels, rows, weights))
        except Exception as error:
            vars(error)["raised_by_mtot"] = True
            raise


def _merge_all(merge: Callable[[Any, Any], Any], first: Any, *rest: Any) -> Any:
    total = copy.deepcopy(first)  # `merge` overwrites it, and a retry would need it intact
    with thread_budget(1):
        for summary in rest:
            total = merge(total, summary)
    return total
