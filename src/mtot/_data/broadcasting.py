"""Arguments that broadcast to the samples of an array: targets, limits, weights, bounds and masks.

Unlike X and y, they may lack the sample axis, whole modes, or some of a mode's labels.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import is_real
from mtot._data.arrays import as_floats, is_a
from mtot._data.labels import Labels, as_ticks, coordinate_ticks, labels_of
from mtot._data.matching import difference, positions_in, row_order
from mtot._data.sample_axis import is_sample_dim, pandas_index
from mtot._data.tables import unwrapped
from mtot._exceptions import warn
from mtot._types import Array, Shape


class Layout(NamedTuple):
    """The array that an argument broadcasts to."""

    n: int
    index: Any  # the samples' labels, or None
    shape: Shape  # of one sample
    labels: Labels | None


class _Axis(NamedTuple):
    name: str | None = None
    ticks: Array | None = None
    index: Any = None  # the same labels, in case they are those of samples


def is_labelled(value: Any) -> bool:
    if isinstance(value, np.ndarray | float | int):
        return False
    return (
        isinstance(value, Mapping)
        or is_a(value, "pandas", "Series")
        or labels_of(value) is not None
    )


def broadcast(value: Any, name: str, layout: Layout) -> Array:
    """In float64, of shape (n, *shape), or (1, *shape) if it is the same for all the samples.

    It is matched by any labels that it has, and is NaN at those that it lacks.
    """
    values = _by_labels(value, name, layout) if is_labelled(value) else as_floats(value, name)
    has_rows = values.ndim > len(layout.shape) and len(values) != 1
    try:
        np.copyto(result := np.empty((layout.n if has_rows else 1, *layout.shape)), values)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to "
            f"{(layout.n, *layout.shape)}"
        ) from None
    return result


def _by_labels(value: Any, name: str, layout: Layout) -> Array:
    """With an axis for the samples and for each mode, in the order of the layout's labels."""
    values, axes = _axes_of(unwrapped(value, layout.labels), name)
    known, ndim = layout.labels, 1 + len(layout.shape)
    if values.ndim > ndim or (isinstance(value, Mapping) and (known is None or ndim == 1)):
        raise ValueError(f"{name} has labels for an axis that has none at fit: pass an array")
    places = _places(value, axes, name, layout)
    values = np.moveaxis(
        values.reshape(values.shape + (1,) * (ndim - len(axes))), range(len(axes)), places
    )
    is_keyed = isinstance(value, Mapping) or is_a(value, "pandas", "Series")
    for place, axis in zip(places, axes, strict=True):
        if place == 0:
            order = row_order(axis.index, layout.index, name)
            values = values if order is None else values[order]
        elif known and axis.ticks is not None and (ticks := known.ticks[place - 1]) is not None:
            values = _scattered(values, place, axis.ticks, ticks, name, is_keyed)
    return values


def _axes_of(value: Any, name: str) -> tuple[Array, list[_Axis]]:
    if isinstance(value, Mapping):
        items = [as_floats(np.nan if item is None else item, name) for item in value.values()]
        values = np.stack(np.broadcast_arrays(*items), axis=-1) if items else np.empty(0)
        ticks = as_ticks(np.array(list(value)) if all(map(is_real, value)) else value)
        return values, [*[_Axis()] * (values.ndim - 1), _Axis(None, ticks)]
    values = as_floats(value, name)
    if is_a(value, "xarray", "DataArray"):
        return values, [
            _Axis(str(dim), coordinate_ticks(value, dim), pandas_index(value, dim))
            for dim in value.dims
        ]
    if is_a(value, "pandas", "DataFrame", "Series"):
        return values, [_Axis(index.name, as_ticks(index), index) for index in value.axes]
    labels = labels_of(value)
    return values, [_Axis(), _Axis(None, labels.ticks[0])] if labels else [_Axis()] * values.ndim


def _places(value: Any, axes: list[_Axis], name: str, layout: Layout) -> list[int]:
    """Each axis's place, where 0 is the samples': by its name, or else as NumPy broadcasts."""
    dims = () if layout.labels is None else layout.labels.dims or ()
    named = {dim: place for place, dim in enumerate(dims, 1)}
    is_xarray = is_a(value, "xarray", "DataArray")
    for dim in value.dims if is_xarray and dims else ():
        has_samples = dim == getattr(layout.index, "name", None) or is_sample_dim(value, dim)
        if has_samples and str(dim) not in dims and 0 not in named.values():
            named[str(dim)] = 0
    given = [named.get(axis.name or "") for axis in axes]
    free = [place for place in range(1 + len(layout.shape)) if place not in given]
    places = [free.pop() if place is None else place for place in given[::-1]][::-1]
    for axis, place in zip(axes, places, strict=True):
        if is_xarray and dims and place and axis.name != dims[place - 1]:
            warn(f"the dimension {axis.name!r} of {name} is taken for {dims[place - 1]!r}")
    return places


def _scattered(
    values: Array, axis: int, seen: Array, known: Array, name: str, is_keyed: bool
) -> Array:
    """`values` with the `known` labels along `axis`, and NaN at those that are not `seen`."""
    positions, numbers = positions_in(known, seen), np.arange(len(seen))
    if (positions >= 0).all():
        if len(set(positions.tolist())) < len(seen):
            raise ValueError(f"{name} repeats a label, so it cannot be matched")
        result = np.full((*values.shape[:axis], len(known), *values.shape[axis + 1 :]), np.nan)
        result.swapaxes(0, axis)[positions] = values.swapaxes(0, axis)
        return result
    is_misplaced = ((positions >= 0) & (positions != numbers)).any()
    if is_keyed or (is_misplaced and seen.tolist() != numbers.tolist()):
        raise ValueError(
            f"{name} has {seen[positions < 0].tolist()[:5]}, which are not among the labels "
            f"{known.tolist()[:20]}"
        )
    warn(
        f"the labels of {name} differ from those at fit, and are matched by position: "
        f"{difference(seen.tolist(), known.tolist())}"
    )
    return values
