"""An input that comes as a collection of runs, one for each sample, and not as one array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def runs_in(value: Any) -> list[Any] | None:
    """The items of a list, a dict, or a column of objects or lists; None unless they are arrays."""
    if isinstance(value, Mapping) and not hasattr(value, "toarray"):  # a sparse dok_array is a dict
        items = list(value.values())
    elif isinstance(value, list | tuple) or (
        str(getattr(value, "dtype", "")) == "object" and getattr(value, "ndim", 0) == 1
    ):
        items = list(value)
    elif _type_name(value).startswith(("list", "large_list")):  # in polars or Arrow
        items = list(np.asarray(value))
    else:
        return None
    first = items[0] if items else None
    return items if shape_of(first) else None


def shape_of(item: Any) -> tuple[int, ...]:
    if isinstance(item, list | tuple):
        return len(item), *(shape_of(item[0]) if item else ())
    return tuple(getattr(item, "shape", ()))


def first_unequal(items: Sequence[Any]) -> int:
    """The index of the first item whose shape differs from that of item 0; 0 if none does."""
    first = shape_of(items[0])
    return next((i for i, item in enumerate(items) if shape_of(item) != first), 0)


def refuse_if_unequal(value: Any, label: str) -> None:
    items = runs_in(value)
    if items is None or not (other := first_unequal(items)):
        return
    keys = list(value) if isinstance(value, Mapping) else range(len(items))
    shapes = (f"sample {keys[i]!r} has shape {shape_of(items[i])}" for i in (0, other))
    remedy = " If these are runs of unequal length, fit with align='auto'." * label.startswith("X")
    raise ValueError(f"{label} is ragged: {', but '.join(shapes)}.{remedy}")


def _type_name(column: Any) -> str:
    is_arrow = hasattr(type(column), "null_count") and hasattr(type(column), "type")
    return str(column.type if is_arrow else getattr(column, "dtype", "")).lower()


def as_column(items: Sequence[Any]) -> Any:
    """A 1-D object array of the items, which `np.array` would try to stack."""
    return np.fromiter(items, object, len(items))
