"""Copy the user's inputs with some entries replaced, keeping their containers."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mtot._data.arrays import as_floats, is_a
from mtot._data.categories import split_columns, type_name
from mtot._data.inputs import Inputs, split_inputs
from mtot._data.labels import Labels, labels_of
from mtot._data.matching import mode_orders, row_order, transposed_like
from mtot._data.sample_axis import sample_index
from mtot._data.schema import Schema
from mtot._data.tables import unwrapped
from mtot._exceptions import warn
from mtot._types import Array


class Change(NamedTuple):
    places: Array  # (k,), flat positions in one sample, in the order of the fit
    values: Array  # (n_samples, k)


def rewritten(X: Any, schema: Schema, changes: Mapping[int, Change], index: Any) -> Any:
    """Copy X with `changes` to some inputs. `index` has the labels of their rows, if any."""
    names, values, labels = split_inputs(X, fitted_names=schema.names)
    is_bare, values = len(values) == 1 and values[0] is X, list(values)
    for j, (places, new) in changes.items():
        k = j if names is None else names.index(str(schema.keys[j]))
        value = transposed_like(values[k], schema.labels[j])
        if (order := row_order(sample_index(value), index, labels[k])) is not None:
            new = new[np.argsort(order)]
        places = _places_in(value, schema.labels[j], places)
        _warn_of_fractions(value, places, new, labels[k])
        value = _with_values(value, places, new)
        is_xarray = is_a(value, "xarray", "DataArray")
        values[k] = value.transpose(*values[k].dims) if is_xarray else value
    if is_bare:
        return values[0]
    if names is None:
        return type(X)(values) if type(X) in (Inputs, tuple) else values
    named = dict(zip(names, values, strict=True))
    if is_a(X, "xarray", "Dataset"):
        return X.assign({name: x.transpose(*X[name].dims) for name, x in named.items()})
    return Inputs(named) if isinstance(X, Inputs) else named


def _places_in(value: Any, known: Labels | None, places: Array) -> Array:
    """From flat positions in the order of the fit, to those in `value`'s own order."""
    if known is None or (seen := labels_of(value)) is None:
        return places
    numbers = np.arange(math.prod(value.shape[1:])).reshape(value.shape[1:])
    for mode, order in enumerate(mode_orders(seen, known)):
        numbers = numbers if order is None else numbers.take(order, mode)
    return np.asarray(numbers.take(places))


def _warn_of_fractions(value: Any, places: Array, new: Array, label: str) -> None:
    """A switch or a count may not be able to take a value between its steps."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return
    names, columns = split_columns(value)
    if names is None:
        columns = [value if hasattr(value, "dtype") or hasattr(value, "type") else np.array(value)]
    types = list(map(type_name, columns))
    for place, values in zip(places.tolist(), new.T, strict=True):
        kind = types[0 if names is None else place]
        nearest = values.round().clip(*((0, 1) if kind.startswith("bool") else (None, np.inf)))
        if kind.startswith(("bool", "int", "uint")) and (abs(values - nearest) > 1e-9).any():
            owner = label if names is None else f"column {names[place]!r} of {label}"
            warn(
                f"{owner} holds {'booleans' if kind.startswith('bool') else 'integers'}, but comes "
                "back with fractions: round them and check with predict, or pass floats"
            )
            if names is None:
                return


def _with_values(value: Any, indices: Array, new: Array) -> Any:
    columns = list(zip(indices.tolist(), new.T, strict=True))
    if is_a(value, "pandas", "DataFrame"):
        table = value.copy()
        for index, column in columns:
            table.isetitem(index, column)
        return table
    if is_a(value, "polars", "DataFrame"):
        if is_a(column := unwrapped(value), "polars", "Series"):
            return _with_values(column, indices, new).to_frame()
        series = sys.modules["polars"].Series
        return value.with_columns(series(value.columns[index], column) for index, column in columns)
    if is_a(value, "pyarrow", "Table", "RecordBatch"):
        for index, column in columns:
            value = value.set_column(
                index, value.column_names[index], sys.modules["pyarrow"].array(column)
            )
        return value

    is_mixed = isinstance(value, list | np.ndarray) and np.asarray(value).dtype.kind in "OU"
    array = np.array(
        value if is_mixed else as_floats(value, "X"), object if is_mixed else new.dtype, order="C"
    )
    array.reshape(len(array), math.prod(array.shape[1:]))[:, indices] = new
    if is_a(value, "pandas", "Series"):
        return type(value)(list(array) if array.ndim > 1 else array, value.index, name=value.name)
    if is_a(value, "polars", "Series"):
        return type(value)(value.name, array)
    if is_a(value, "pyarrow", "Array", "ChunkedArray"):
        arrow = sys.modules["pyarrow"]
        if hasattr(value.type, "permutation"):
            return arrow.FixedShapeTensorArray.from_numpy_ndarray(array)
        return arrow.array(array.tolist() if array.ndim > 1 else array)
    if is_a(value, "xarray", "DataArray"):
        return value.copy(data=array)
    if np.ma.isMaskedArray(value):
        return np.ma.masked_invalid(array)
    return array.tolist() if isinstance(value, list) else array
