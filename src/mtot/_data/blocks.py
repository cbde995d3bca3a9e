"""A block of consecutive samples: the unit in which a pass reads the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mtot._data.arrays import as_loaded
from mtot._kernels.threads import parallel_map
from mtot._types import Array

_Item = TypeVar("_Item")
_Summary = TypeVar("_Summary")

Weights = Sequence[Array] | Array  # sample weights, (n_subsets, n_samples)

MEGABYTE = 1 << 20
# Below this a value's square is finite in float32, so multiplying by a zero weight removes it.
_MAX_IGNORED_VALUE = 1e12


@dataclass(frozen=True)
class Block:
    """Consecutive samples, as C-ordered floats. Arrays that the pass does not use are absent."""

    arrays: dict[int, Array]
    labels: Sequence[str]
    rows: slice
    weights: Array  # (n_subsets, n_rows)

    def map(self, kernel: Callable[[_Item], _Summary], items: Sequence[_Item]) -> list[_Summary]:
        """Apply `kernel` to each item: in parallel if the block is too small to split well."""
        largest = max(array.nbytes for array in self.arrays.values())
        if MEGABYTE // 4 < largest < 4 * MEGABYTE:
            return parallel_map(kernel, items)
        return list(map(kernel, items))

    def reject(self, index: int, *, nan_allowed: bool = False) -> None:
        """Raise if array `index` is not finite, naming the first bad sample."""
        if nan_allowed and not np.isinf(self.arrays[index]).any():
            return
        for row, sample in enumerate(self.arrays[index], self.rows.start):
            if np.isinf(sample).any():
                cause, remedy = "inf", ""
            elif not nan_allowed and np.isnan(sample).any():
                cause = "NaN or masked entries"
                remedy = " Fit with missing='impute' to work around missing entries."
            else:
                continue
            raise ValueError(
                f"{self.labels[index]} contains {cause}, first in sample {row} "
                f"(of samples {self.rows.start} to {self.rows.stop - 1}).{remedy}"
            )


def weights_of(weights: Weights, rows: slice) -> Array:
    if isinstance(weights, np.ndarray):
        return weights[:, rows]
    return np.array([subset[rows] for subset in weights]).reshape(
        len(weights), rows.stop - rows.start
    )


def read_rows(array: Any, rows: slice, label: str, dtype: np.dtype[Any]) -> Array:
    if type(array) is np.ndarray and array.dtype == dtype and array.flags.carray:
        return array[rows]
    try:
        values = array[rows]
    except MemoryError:
        raise
    except Exception as error:
        raise read_error(label, rows, error) from error
    return as_block(values, label, dtype)


def as_block(values: Any, label: str, dtype: np.dtype[Any]) -> Array:
    array = np.asarray(as_loaded(values, label), dtype=dtype, order="C")
    return array if array.flags.aligned else array.copy()


def masked(array: Array, mask: Array | None) -> Array:
    return array if mask is None else np.where(mask, array.dtype.type(0), array)


@dataclass(frozen=True)
class Adjustments:
    """Masking and scaling that are applied before any pass. The keys are array indices."""

    masks: Mapping[int, Array] = field(default_factory=dict)  # positions that are read as zero
    scales: Mapping[int, Array] = field(default_factory=dict)  # divisors
    ignored: Array | None = None  # (n_samples,) bool: zero weight, so any values are allowed

    def __contains__(self, j: int) -> bool:
        return j in self.masks or j in self.scales

    def apply(self, j: int, array: Array, rows: slice) -> Array:
        if (
            self.ignored is not None
            and not (abs(array[self.ignored[rows]]) < _MAX_IGNORED_VALUE).all()
        ):
            array = masked(array, self.ignored[rows].reshape(-1, *[1] * (array.ndim - 1)))
        array = masked(array, self.masks.get(j))
        return array / self.scales[j] if j in self.scales else array


def read_error(label: str, rows: slice, cause: BaseException) -> OSError:
    return OSError(f"could not read samples {rows.start} to {rows.stop - 1} of {label}: {cause!r}")


def merge_each(
    merge: Callable[[Any, Any], Any],
) -> Callable[[dict[Any, Any], dict[Any, Any]], dict[Any, Any]]:
    """Turn a merge of two summaries into a key-by-key merge of two dicts of summaries."""
    return lambda first, second: {key: merge(first[key], second[key]) for key in first}
