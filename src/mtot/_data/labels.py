"""The labels of a table's columns, and of a DataArray's dimensions and coordinates."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._data.arrays import is_a
from mtot._types import Array

# Column headers of a spectrum or a time series: "402.5", "402 nm", "2025-01-31T06:00" or "06:00".
_NUMBER_OR_DATE = re.compile(r"\s*[-+]?[\d.][-+\d.,:/eET ]*[^\W\d_]{0,4}(-1)?\s*")


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels of an array's modes, without the sample axis."""

    kind: str  # "pandas", "xarray", or "table" for polars, Arrow and the like
    dims: tuple[str, ...] | None  # only xarray names its modes
    ticks: tuple[Array | None, ...]  # for each mode, numbers or text for its positions
    are_text: bool = True  # False if the column labels were not strings, such as dates

    @property
    def names(self) -> tuple[str, ...]:
        """A table's columns, or a DataArray's dimensions."""
        if self.dims is not None:
            return tuple(f"dimension {name}" for name in self.dims)
        return tuple(str(tick) for ticks in self.ticks if ticks is not None for tick in ticks)

    def is_named(self, mode: int) -> bool:
        """Whether the mode holds named columns, as opposed to points along a curve."""
        ticks = self.ticks[mode]
        if ticks is None or ticks.dtype.kind != "U" or not self.are_text:
            return False
        return not all(_NUMBER_OR_DATE.fullmatch(tick) for tick in ticks)


def labels_of(value: Any) -> Labels | None:
    if isinstance(value, np.ndarray | float | int):
        return None
    if is_a(value, "xarray", "DataArray"):
        dims = value.dims[1:]
        ticks = (coordinate_ticks(value, dim) for dim in dims)
        return Labels("xarray", tuple(map(str, dims)), tuple(ticks))
    # Looked up on the class, as pandas exposes every column as an attribute of the instance.
    columns = getattr(
        value, "column_names" if hasattr(type(value), "column_names") else "columns", None
    )
    if columns is None or len(getattr(value, "shape", ())) != 2:
        return None
    kind = "pandas" if is_a(value, "pandas", "DataFrame") else "table"
    parts = [part for name in columns for part in (name if isinstance(name, tuple) else [name])]
    are_text = all(isinstance(part, str) for part in parts)
    return Labels(kind, None, (as_ticks(columns),), are_text)


def coordinate_ticks(array: Any, dim: Any) -> Array | None:
    """The dimension coordinate, or else the first 1-D coordinate along that dimension."""
    along = (
        [dim] if dim in array.coords else [k for k, c in array.coords.items() if c.dims == (dim,)]
    )
    if not along:
        return None
    coordinate = array.coords[along[0]]
    has_zone = getattr(coordinate.dtype, "tz", None) is not None
    values = np.asarray(coordinate.data.tz_convert(None)) if has_zone else coordinate.values
    if values.dtype.kind == "M":
        return np.asarray(np.datetime_as_string(values, unit="auto"))
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    return as_ticks(values)


def as_ticks(values: Any) -> Array:
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
        return np.array(values)
    return np.array([str(value) for value in values])
