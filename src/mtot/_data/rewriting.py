"""Copy the user's inputs with some entries replaced, keeping their containers."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from mtot._data.arrays import as_floats, is_a
from mtot._data.inputs import Inputs, split_inputs
from mtot._data.schema import Schema
from mtot._types import Array


def rewritten(X: Any, schema: Schema, changes: Mapping[int, tuple[Array, Array]]) -> Any:
    """Copy X with `changes`: per input, flat indices (k,) and new values (n_samples, k)."""
    names, values, _ = split_inputs(X, fitted_names=schema.names)
    is_bare, values = len(values) == 1 and values[0] is X, list(values)
    for j, change in changes.items():
        k = j if names is None else names.index(str(schema.keys[j]))
        values[k] = _with_values(values[k], *change)
    if is_bare:
        return values[0]
    if names is None:
        return type(X)(values) if type(X) in (Inputs, tuple) else values
    named = dict(zip(names, values, strict=True))
    if is_a(X, "xarray", "Dataset"):
        return X.assign({name: x.transpose(*X[name].dims) for name, x in named.items()})
    return Inputs(named) if isinstance(X, Inputs) else named


def _with_values(value: Any, indices: Array, new: Array) -> Any:
    columns = list(zip(indices.tolist(), new.T, strict=True))
    if is_a(value, "pandas", "DataFrame"):
        table = value.copy()
        for index, column in columns:
            table.isetitem(index, column)
        return table
    if is_a(value, "polars", "DataFrame"):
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
        return type(value)(array, value.index, name=value.name)
    if is_a(value, "polars", "Series"):
        return type(value)(value.name, array)
    if is_a(value, "pyarrow", "Array", "ChunkedArray"):
        return sys.modules["pyarrow"].array(array)
    if is_a(value, "xarray", "DataArray"):
        return value.copy(data=array)
    if np.ma.isMaskedArray(value):
        return np.ma.masked_invalid(array)
    return array.tolist() if isinstance(value, list) else array
