"""Predictions in the container that y had at fit, with its names and coordinates.

A *form* holds those as plain values, which a model file stores as they are.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtot._data.arrays import is_a
from mtot._data.sample_axis import sample_index

Form = dict[str, Any]

_PLAIN = str | int | float | bool | None


def form_of(y: Any) -> Form | None:
    """None if y has no labels."""
    if is_a(y, "xarray", "DataArray") and y.ndim:
        return _array_form(y)
    if is_a(y, "pandas", "DataFrame"):
        levels = [_pack(y.columns.get_level_values(k)) for k in range(y.columns.nlevels)]
        return {"container": "pandas", "levels": levels, "level_names": list(y.columns.names)}
    if is_a(y, "pandas", "Series"):
        return {"container": "pandas", "name": _plain(y.name)}
    if is_a(y, "polars", "DataFrame"):
        return {"container": "polars", "columns": list(y.columns)}
    if is_a(y, "polars", "Series"):
        return {"container": "polars", "name": y.name}
    if is_a(y, "pyarrow", "Table", "RecordBatch"):
        return {"container": "pyarrow", "columns": list(y.column_names)}
    return None


def labelled(values: Any, form: Form, inputs: Sequence[Any]) -> Any:
    """The samples are labelled as in the first of the inputs that labels them."""
    source = next((x for x in inputs if sample_index(x) is not None), None)
    if form["container"] == "xarray":
        return _as_data_array(values, form, source)
    values = np.asarray(values)
    if form["container"] == "pandas":
        return _as_pandas(values, form, sample_index(source))
    if form["container"] == "polars":
        import polars

        if "name" in form:
            return polars.Series(form["name"], values)
        return polars.DataFrame(values, schema=form["columns"], orient="row")
    import pyarrow

    return pyarrow.table(list(values.T), names=form["columns"])


def _array_form(y: Any) -> Form:
    stacked = {dim: list(y.indexes[dim].names) for dim in y.dims[1:] if dim in y.indexes}
    stacked = {dim: names for dim, names in stacked.items() if len(names) > 1}
    coords = [
        {"name": name, "dims": list(c.dims), "values": _pack(c.values), "attrs": _attrs(c)}
        for name, c in y.coords.items()
        if y.dims[0] not in c.dims and name not in stacked
    ]
    own = {"name": _plain(y.name), "dims": list(y.dims), "attrs": _attrs(y)}
    return {"container": "xarray", **own, "coords": coords, "stacked": stacked}


def _as_data_array(values: Any, form: Form, source: Any) -> Any:
    import xarray

    coords = {c["name"]: (c["dims"], _unpack(c["values"]), c["attrs"]) for c in form["coords"]}
    array = xarray.DataArray(values, coords, form["dims"], form["name"], dict(form["attrs"]))
    array.name = form["name"]  # or a Dask array would lend it its own
    for dim, names in form["stacked"].items():
        array = array.set_index({dim: names})
    index, dim = sample_index(source), form["dims"][0]
    if index is not None and index.nlevels > 1:
        return array.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, dim))
    return array if index is None else array.assign_coords({dim: index.rename(dim)})


def _as_pandas(values: Any, form: Form, index: Any) -> Any:
    import pandas

    if "name" in form:
        return pandas.Series(values, index, name=form["name"])
    levels = list(map(_unpack, form["levels"]))
    columns = pandas.MultiIndex.from_arrays(levels, names=form["level_names"])
    return pandas.DataFrame(values, index, columns if levels[1:] else columns.get_level_values(0))


def _attrs(array: Any) -> dict[str, Any]:
    attrs = array.attrs.items()
    return {
        str(key): _plain(value) for key, value in attrs if isinstance(value, _PLAIN | np.number)
    }


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return value if isinstance(value, _PLAIN) else str(value)


def _pack(values: Any) -> dict[str, Any]:
    """Dates become counts; objects that are neither numbers nor text become text."""
    array = np.array(values)
    packed = {
        "dtype": array.dtype.str if array.dtype.kind in "fiubMmU" else "O",
        "shape": array.shape,
    }
    if array.dtype.kind in "fiubMm":
        return packed | {"items": array.view(np.int64) if array.dtype.kind in "Mm" else array}
    return packed | {"items": list(map(_plain, array.flat))}


def _unpack(packed: dict[str, Any]) -> Any:
    items, dtype = packed["items"], np.dtype(packed["dtype"])
    array = np.fromiter(items, object) if isinstance(items, list) else items
    return array.astype(dtype).reshape(packed["shape"])
