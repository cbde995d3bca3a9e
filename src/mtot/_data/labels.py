"""The labels of a table's columns, and of a DataArray's dimensions and coordinates.

Values are matched by position. Labels serve only to detect a mismatch.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._data.arrays import is_a
from mtot._exceptions import warn
from mtot._types import Array

_SHOWN = 10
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
    if isinstance(value, np.ndarray):
        return None
    if is_a(value, "xarray", "DataArray"):
        dims = value.dims[1:]
        ticks = (_coordinate(value, dim) for dim in dims)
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
    return Labels(kind, None, (_as_ticks(columns),), are_text)


def check_input_labels(seen: Labels | None, fitted: Labels | None, label: str) -> None:
    """As `check_labels`, but pandas columns and xarray dimensions must be exactly those at fit."""
    if seen and fitted and "table" not in (seen.kind, fitted.kind) and seen.names != fitted.names:
        raise ValueError(
            f"the columns or dimensions of {label} differ from those at fit: "
            f"{_difference(list(seen.names), list(fitted.names))}"
        )
    check_labels(seen, fitted, label, "at fit")


def check_labels(seen: Labels | None, known: Labels | None, label: str, where: str) -> None:
    """Raise if the known labels come in another order, and warn if the labels differ."""
    if seen is None or known is None:
        return
    if seen.dims is not None and known.dims is not None:
        _compare(np.array(seen.dims), np.array(known.dims), f"dimensions of {label}", where)
    for mode, (ticks, known_ticks) in enumerate(zip(seen.ticks, known.ticks, strict=False)):
        if ticks is not None and known_ticks is not None:
            what = "columns" if seen.dims is None else f"{seen.dims[mode]!r} coordinates"
            _compare(ticks, known_ticks, f"{what} of {label}", where)


def _compare(seen: Array, known: Array, what: str, where: str) -> None:
    if seen.dtype.kind == "U" or known.dtype.kind == "U":
        seen, known = seen.astype(str), known.astype(str)
    if len(seen) != len(known) or _match(seen, known):  # the shape check reports lengths
        return
    if _match(np.sort(seen), np.sort(known)):
        raise ValueError(f"the {what} differ from those {where}: {_reordered(known.tolist())}")
    warn(
        f"the {what} differ from those {where}, and are matched by position: "
        f"{_difference(seen.tolist(), known.tolist())}"
    )


def _match(a: Array, b: Array) -> bool:
    """Equality; for floats, within a quarter of the least spacing or 1e-6 of the largest value.

    The smaller tolerance applies. Coordinates are often rounded to float32.
    """
    if "f" not in (a.dtype.kind, b.dtype.kind):
        return np.array_equal(a, b)
    distinct = np.unique(b[np.isfinite(b)]).astype(float)
    rounding = 1e-6 * np.abs(distinct).max(initial=0)
    tolerance = np.diff(distinct).min(initial=4 * rounding) / 4
    return bool(np.allclose(a, b, rtol=0, atol=tolerance, equal_nan=True))


def _reordered(known: list[Any]) -> str:
    return f"they are in another order; expected {known[:_SHOWN]}"


def _difference(seen: list[Any], known: list[Any]) -> str:
    lacks, extra = sorted(set(known) - set(seen)), sorted(set(seen) - set(known))
    return (
        f"missing {lacks[:_SHOWN]}, unseen {extra[:_SHOWN]}"
        if lacks or extra
        else _reordered(known)
    )


def _coordinate(array: Any, dim: Any) -> Array | None:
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
    return _as_ticks(values)


def _as_ticks(values: Any) -> Array:
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
        return np.array(values)
    return np.array([str(value) for value in values])
