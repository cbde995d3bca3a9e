"""Predictions in the container that y had at fit, with its names and coordinates.

A *form* holds those as plain values, which a model file stores as they are.
"""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from mtot._arguments import check_choice
from mtot._data.arrays import is_a
from mtot._data.sample_axis import pandas_index
from mtot._types import Shape

Form = dict[str, Any]

_CONTAINERS = ("xarray", "pandas", "polars", "pyarrow")
_PLAIN = str | int | float | bool | None


def form_of(y: Any) -> Form | None:
    """Describe y's container and labels; None if it has no labels."""
    if isinstance(y, np.ndarray):
        return None
    if is_a(y, "xarray", "DataArray") and y.ndim:
        return _array_form(y)
    if is_a(y, "pandas", "DataFrame"):
        levels = [_pack(y.columns.get_level_values(k)) for k in range(y.columns.nlevels)]
        names, is_multi = (
            list(map(_plain, y.columns.names)),
            is_a(y.columns, "pandas", "MultiIndex"),
        )
        return {"container": "pandas", "levels": levels, "level_names": names, "multi": is_multi}
    if is_a(y, "pandas", "Series"):
        return {"container": "pandas", "name": _plain(y.name)}
    if is_a(y, "polars", "DataFrame"):
        return {"container": "polars", "columns": list(y.columns)}
    if is_a(y, "polars", "Series"):
        return {"container": "polars", "name": y.name}
    if is_a(y, "pyarrow", "Table", "RecordBatch"):
        return {"container": "pyarrow", "columns": list(y.column_names)}
    return None


def labelled(values: Any, form: Form, index: Any) -> Any:
    """Wrap `values` as `form` says, with this pandas index, if any, for the samples."""
    if form["container"] == "xarray":
        return _as_data_array(values, form, index)
    values = np.asarray(values)
    if form["container"] == "pandas":
        return _as_pandas(values, form, index)
    if form["container"] == "polars":
        import polars

        if "name" in form:
            return polars.Series(form["name"], values)
        return polars.DataFrame(values, schema=form["columns"], orient="row")
    import pyarrow

    return pyarrow.table(list(values.T), names=form["columns"])


def _array_form(y: Any) -> Form:
    indexes = {name: pandas_index(y, name) for name in y.coords}
    stacked = {
        dim: list(indexes[dim].names)
        for dim in y.dims[1:]
        if is_a(indexes.get(dim), "pandas", "MultiIndex")
    }
    coords = [
        {"name": name, "dims": list(c.dims), "values": _pack(c), "attrs": _attrs(c)}
        for name, c in y.coords.items()
        if y.dims[0] not in c.dims and name not in stacked
    ]
    header = {"name": _plain(y.name), "dims": list(y.dims), "attrs": _attrs(y)}
    return {"container": "xarray", **header, "coords": coords, "stacked": stacked}


def _as_data_array(values: Any, form: Form, index: Any) -> Any:
    import pandas
    import xarray

    coords = {c["name"]: (c["dims"], _unpack(c["values"]), c["attrs"]) for c in form["coords"]}
    array = xarray.DataArray(values, coords, form["dims"], form["name"], dict(form["attrs"]))
    array.name = form["name"]  # or an unnamed one would take the Dask array's name
    for dim, names in form["stacked"].items():
        stacked = pandas.MultiIndex.from_arrays([array[name].data for name in names], names=names)
        attrs = {name: array[name].attrs for name in names}
        array = array.assign_coords(xarray.Coordinates.from_pandas_multiindex(stacked, dim))
        for name in names:
            array[name].attrs.update(attrs[name])
    dim = form["dims"][0]
    if isinstance(index, pandas.MultiIndex):
        return array.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, dim))
    return array if index is None else array.assign_coords({dim: index.rename(dim)})


def _as_pandas(values: Any, form: Form, index: Any) -> Any:
    import pandas

    if "name" in form:
        return pandas.Series(values, index, name=form["name"])
    levels = list(map(_unpack, form["levels"]))
    columns = pandas.MultiIndex.from_arrays(levels, names=form["level_names"])
    is_multi = form.get("multi") or len(levels) > 1
    return pandas.DataFrame(values, index, columns if is_multi else columns.get_level_values(0))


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
    """Serialize labels. Dates become int64; objects other than numbers and text become text."""
    if (zone := getattr(values.dtype, "tz", None)) is not None:
        import pandas

        dates = pandas.DatetimeIndex(getattr(values, "data", values))
        return _pack(dates.tz_convert(None)) | {"zone": _zone_name(zone)}
    array = np.array(values)
    packed = {
        "dtype": array.dtype.str if array.dtype.kind in "fiubMmU" else "O",
        "shape": array.shape,
    }
    if array.dtype.kind in "fiubMm":
        return packed | {"items": array.view(np.int64) if array.dtype.kind in "Mm" else array}
    return packed | {"items": list(map(_plain, array.flat))}


def _zone_name(zone: Any) -> str:
    """A name that pandas can parse; UTC for a zone with neither a name nor a fixed offset."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    return str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta()))


def _unpack(packed: dict[str, Any]) -> Any:
    array = _as_array(packed)
    if packed.get("zone") is None:
        return array
    import pandas

    return pandas.DatetimeIndex(array, tz="UTC").tz_convert(packed["zone"])


def _as_array(packed: dict[str, Any]) -> Any:
    items, dtype = packed["items"], np.dtype(packed["dtype"])
    if dtype.kind not in "fiubMmUO" or dtype.shape:
        raise ValueError(f"labels cannot be of type {dtype}")
    array = np.fromiter(items, object) if isinstance(items, list) else items
    if dtype.kind == "U" and not all(isinstance(item, str) for item in items):
        raise ValueError("labels are not text")
    # The stored string width is ignored, as a file could claim any amount of memory with it.
    return array.astype(str if dtype.kind == "U" else dtype).reshape(packed["shape"])


def check_form(form: Any, shape: Shape) -> Form:
    """Check a stored form against the response's shape, without importing a table library."""
    container = check_choice(form["container"], "y's container", _CONTAINERS)
    if container == "xarray":
        sizes = dict(zip(form["dims"][1:], shape, strict=True))
        coords = {c["name"]: c for c in form["coords"]}
        is_valid = len(set(form["dims"])) == 1 + len(shape) and all(
            _packed_shape(c["values"]) == tuple(map(sizes.get, c["dims"])) for c in coords.values()
        )
        for dim, names in form["stacked"].items():
            is_valid = (
                is_valid and bool(names) and all(coords[name]["dims"] == [dim] for name in names)
            )
        is_valid = is_valid and all(
            isinstance(entry["attrs"], dict) for entry in (form, *coords.values())
        )
        hash(form["name"])
    elif "name" in form:
        is_text = isinstance(form["name"], str)
        is_valid = not shape and (container == "pandas" or (container == "polars" and is_text))
        hash(form["name"])
    elif container == "pandas":
        is_valid = {_packed_shape(level) for level in form["levels"]} == {shape} and len(shape) == 1
        is_valid = (
            is_valid
            and isinstance(form["level_names"], list)
            and len(form["level_names"]) == len(form["levels"])
        )
        hash(tuple(form["level_names"]))
    else:
        is_valid = (len(form["columns"]),) == shape and all(
            isinstance(c, str) for c in form["columns"]
        )
    if not is_valid:
        raise ValueError(f"the stored labels of y do not suit its shape {shape}")
    return dict(form)


def _packed_shape(packed: dict[str, Any]) -> Shape:
    array = _as_array(packed)
    hash(tuple(array.flat) if array.dtype == object else ())
    if "zone" in packed and not (isinstance(packed["zone"], str) and array.dtype.kind == "M"):
        raise ValueError("a time zone does not suit its labels")
    return tuple(array.shape)
