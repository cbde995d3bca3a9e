"""Put labelled arrays in a known order: that of the fit for modes, and that of X for samples.

Every labelled argument passes through here. Labels that name the same things in another order are
followed. Any others are matched by position, with a warning, or refused.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtot._data.arrays import is_a, take_rows
from mtot._data.labels import Labels, labels_of
from mtot._data.sample_axis import sample_index
from mtot._data.tables import take_columns, unwrapped
from mtot._exceptions import warn
from mtot._types import Array

_SHOWN = 10


def matched(
    values: Sequence[Any],
    names: Sequence[str],
    known: Sequence[Labels | None],
    where: str = "at fit",
) -> tuple[list[Any], Any]:
    """The arrays of one call, each in its own container; and their samples' labels, or None.

    Their modes are in the order of the `known` labels, and their rows in that of the first array
    that has sample labels.
    """
    values, index = in_one_row_order(list(map(transposed_like, values, known)), names)
    arrays = zip(values, known, names, strict=True)
    return [
        _in_mode_order(unwrapped(x, ours), ours, name, where) for x, ours, name in arrays
    ], index


def positions_in(known: Array, seen: Array) -> Array:
    """For each seen label, its position among the known ones, or -1: (len(seen),).

    Floats match within a quarter of the least spacing or 1e-6 of the largest value, whichever is
    less, as coordinates are often rounded to float32.
    """
    if "U" in (seen.dtype.kind, known.dtype.kind):
        seen, known = seen.astype(str), known.astype(str)
    low = high = seen
    if "f" in (seen.dtype.kind, known.dtype.kind):
        distinct = np.unique(known[np.isfinite(known)]).astype(float)
        rounding = 1e-6 * np.abs(distinct).max(initial=0)
        tolerance = np.diff(distinct).min(initial=4 * rounding) / 4
        low, high = seen.astype(float) - tolerance, seen.astype(float) + tolerance
    if len(seen) == len(known) and (((low <= known) & (known <= high)) | (known != known)).all():
        return np.arange(len(known))  # even if some labels repeat
    order = np.argsort(known, kind="stable")
    nearest = order[np.searchsorted(known[order], low).clip(max=len(known) - 1)]
    return np.where((low <= known[nearest]) & (known[nearest] <= high), nearest, -1)


def transposed_like(value: Any, known: Labels | None) -> Any:
    """A DataArray that has the known dimensions and one more, with that one first."""
    if known is None or known.dims is None or not is_a(value, "xarray", "DataArray"):
        return value
    dims = {str(dim): dim for dim in value.dims}
    if len(dims) != 1 + len(known.dims) or not dims.keys() >= set(known.dims):
        return value
    return value.transpose(..., *(dims[name] for name in known.dims))


def mode_orders(seen: Labels, known: Labels) -> list[Array | None]:
    """For each mode, where each known label is among the seen ones; None unless all are there."""
    orders: list[Array | None] = []
    for ticks, known_ticks in zip(seen.ticks, known.ticks, strict=False):
        if ticks is None or known_ticks is None or not len(ticks):
            orders.append(None)
            continue
        order = positions_in(ticks, known_ticks)
        is_whole = order.min() >= 0 and np.bincount(order).max() == 1
        orders.append(order if is_whole else None)
    return orders


def in_one_row_order(values: Sequence[Any], names: Sequence[str]) -> tuple[list[Any], Any]:
    """The arrays in the row order of the first that has sample labels; and those labels."""
    ordered, index, first = [], None, ""
    for value, name in zip(values, names, strict=True):
        if index is None:
            index, first = sample_index(value), name
            ordered.append(value)
        else:
            ordered.append(in_row_order(value, index, name, first))
    return ordered, index


def in_row_order(value: Any, index: Any, name: str, first: str = "X") -> Any:
    """`value` with its rows in the order of the sample labels `index`, if it has the same ones."""
    order = None if index is None else row_order(sample_index(value), index, name, first)
    return value if order is None else take_rows(value, order)


def row_order(seen: Any, index: Any, name: str, first: str = "X") -> Array | None:
    """Where each label of `index` is in the pandas index `seen`; None to go by position.

    Row numbers from 0, as pandas gives to any array, are no evidence of which sample is which.
    """
    if seen is None or index is None or len(seen) != len(index) or seen.equals(index):
        return None
    # `equals` is False for the same labels in another dtype or time zone.
    ours, theirs, numbers = list(index), list(seen), list(range(len(index)))
    if ours == theirs:
        return None
    are_numbered, places = numbers in (ours, theirs), dict(zip(theirs, numbers, strict=True))
    order = np.array([places.get(label, -1) for label in ours])
    if places.keys() == set(ours):
        differs = f"{name} has the sample labels of {first} in another order"
        if len(places) == len(ours) and not are_numbered:
            warn(f"{differs}, so its rows are matched by label: to match by position, pass arrays")
            return order
        warn(f"{differs}, but rows are matched by position: reorder it, or pass plain arrays")
    elif order.max() >= 0 and not are_numbered and not _are_lagged(ours, theirs, order):
        row = next(i for i in numbers if ours[i] != theirs[i])
        warn(
            f"{name} and {first} share only some of their sample labels, but rows are matched by "
            f"position: row {row} is {theirs[row]!r} in one and {ours[row]!r} in the other. Keep "
            "the rows that both have, or pass plain arrays"
        )
    return None


def difference(seen: Sequence[Any], known: Sequence[Any]) -> str:
    lacks, extra = (sorted(set(a) - set(b), key=str) for a, b in [(known, seen), (seen, known)])
    return f"missing {lacks[:_SHOWN]}, unseen {extra[:_SHOWN]}"


def _are_lagged(ours: list[Any], theirs: list[Any], order: Array) -> bool:
    """Whether all are shifted by one number of rows or one span of time, as for a forecast."""
    shifts = (order - np.arange(len(order)))[order >= 0]
    if shifts[0] and (shifts == shifts[0]).all():
        return True
    try:
        return len({a - b for a, b in zip(ours, theirs, strict=True)}) == 1
    except TypeError:  # such as text
        return False


def _in_mode_order(value: Any, known: Labels | None, name: str, where: str) -> Any:
    if known is None or (seen := labels_of(value)) is None:
        return value
    # An input's pandas columns and xarray dimensions must be those at fit.
    is_strict = name.startswith("X") and "table" not in (seen.kind, known.kind)
    if is_strict and set(seen.names) != set(known.names):
        raise ValueError(
            f"the columns or dimensions of {name} differ from those {where}: "
            f"{difference(seen.names, known.names)}"
        )
    if seen.dims and known.dims and seen.dims != known.dims:
        _go_by_position(seen.dims, known.dims, f"the dimensions of {name}", where)
    for mode, order in enumerate(mode_orders(seen, known)):
        ticks, known_ticks = seen.ticks[mode], known.ticks[mode]
        if ticks is None or known_ticks is None or len(ticks) != len(known_ticks):
            continue  # the check of shapes reports lengths
        if order is None:
            what = "columns" if seen.dims is None else f"{seen.dims[mode]!r} coordinates"
            _go_by_position(ticks.tolist(), known_ticks.tolist(), f"the {what} of {name}", where)
        elif (np.diff(order) < 0).any():
            is_table = seen.dims is None
            value = (
                take_columns(value, order) if is_table else value[:, *[slice(None)] * mode, order]
            )
    return value


def _go_by_position(seen: Sequence[Any], known: Sequence[Any], what: str, where: str) -> None:
    if set(seen) == set(known):
        raise ValueError(
            f"{what} are in another order than those {where}, and some repeat, so they cannot be "
            f"matched: expected {list(known[:_SHOWN])}"
        )
    if len(seen) == len(known):
        warn(
            f"{what} differ from those {where}, and are matched by position: "
            f"{difference(seen, known)}"
        )
