"""Convert one array-like to real numbers, with NaN for every kind of missing value."""

from __future__ import annotations

import datetime
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mtot._data.ragged import refuse_if_unequal, runs_in
from mtot._exceptions import warn
from mtot._types import Array

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_NOT_NUMBERS = {"c": "complex", "U": "text", "S": "text", "T": "text", "M": "date", "m": "time"}
# float() would parse text, drop imaginary parts, and count dates in whatever unit they have.
_OBJECT_KINDS = {
    "U": str | bytes,
    "c": complex | np.complexfloating,
    "M": datetime.date | np.datetime64,
    "m": datetime.timedelta | datetime.time | np.timedelta64,
}
_SCALARS = {float, int, bool}


class LazyVariable:
    """A file-backed xarray variable, read by rows, as its `.data` would load all of it."""

    def __init__(self, variable: Any) -> None:
        self.variable, self.shape, self.dtype = variable, variable.shape, variable.dtype
        self.chunks = variable.encoding.get("chunksizes") or variable.encoding.get("chunks")

    def __getitem__(self, rows: Any) -> Any:
        return self.variable[rows].values


def is_a(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` without an import: if the module is not loaded, no instance can exist."""
    loaded = sys.modules.get(module)
    if loaded is None or type(value) is np.ndarray:
        return False
    return isinstance(value, tuple(getattr(loaded, name, ()) for name in classes))


def is_dask(value: Any) -> bool:
    return is_a(value, "dask.array", "Array")


def in_memory(array: Any) -> bool:
    return isinstance(array, np.ndarray) and not isinstance(array, np.memmap)


def is_single(array: Any) -> bool:
    return bool(array.dtype.char == "f")


def as_numeric(value: Any, label: str) -> Any:
    """Return an ndarray of real numbers, or an out-of-core array (HDF5, Zarr, Dask) unread.

    Masked and null entries become NaN.
    """
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value
    if value is None:
        raise ValueError(f"{label} is None. Expected array-like (array or non-string sequence)")
    if is_a(value, "scipy.sparse", "spmatrix", "sparray"):
        raise TypeError(f"{label} is sparse, which is not supported: pass its .toarray()")
    if is_a(value, "xarray", "DataArray", "Variable"):
        variable = getattr(value, "variable", value)
        is_loaded = getattr(variable, "_in_memory", True) or variable.chunks or not variable.ndim
        value = variable.data if is_loaded else LazyVariable(variable)
    if is_a(value, "pandas", "DataFrame", "Series", "Index") or is_a(
        value, "pandas.api.extensions", "ExtensionArray"
    ):
        return _from_pandas(value, label)
    if is_a(value, "polars", "DataFrame"):
        _check_polars_columns(value, label)
    if is_a(value, "pyarrow", "Table", "RecordBatch") and value.num_columns:
        return _from_columns(zip(value.column_names, value.columns, strict=True), label)
    if is_a(value, "pyarrow", "Array", "ChunkedArray") and hasattr(value.type, "permutation"):
        return _from_arrow_tensors(value, label)
    if not isinstance(value, np.memmap) and not _is_stored(value):
        return _from_array_like(value, label)
    _check_kind(value.dtype.kind, value.dtype, label)
    if any(size != size for size in value.shape):
        raise ValueError(f"{label} has chunks of unknown size: call its .compute_chunk_sizes()")
    return value


def as_loaded(value: Any, label: str) -> Array:
    """Load a value into memory. A stored array is indexed, as `np.asarray` would drop its mask."""
    array = as_numeric(value, label)
    if not isinstance(array, np.ndarray):
        whole = array.compute() if is_dask(array) else array[slice(None) if array.shape else ...]
        array = as_numeric(whole, label)
    return np.asarray(array)


def as_floats(value: Any, label: str) -> Array:
    """Load a value into memory. float32 is kept, and any other dtype becomes float64."""
    if type(value) is np.ndarray and (value.dtype is FLOAT64 or value.dtype is FLOAT32):
        return value
    array = as_loaded(value, label)
    return np.asarray(array, dtype=FLOAT32 if is_single(array) else FLOAT64)


def as_finite(value: Any, label: str) -> Array:
    array = as_floats(value, label)
    if not np.isfinite(array).all():
        raise ValueError(f"{label} contains NaN, inf or masked entries")
    return array


def is_null(item: Any) -> bool:
    """Whether one object stands for a missing value."""
    if item is None or item is np.ma.masked or is_a(item, "pandas.api.typing", "NAType"):
        return True
    return bool(item != item)


def take_rows(value: Any, rows: Any) -> Any:
    """Index by sample position, keeping the kind of array."""
    if is_a(value, "pandas", "DataFrame", "Series"):
        return value.iloc[rows]
    if isinstance(value, Mapping):  # of runs
        items = list(value.items())
        return dict(items[row] for row in np.arange(len(items))[rows])
    if isinstance(rows, slice) and (rows.step or 1) > 0:
        return value[rows]
    if isinstance(value, np.ndarray) or is_dask(value) or is_a(value, "xarray", "DataArray"):
        return value[rows]
    rows = np.arange(value.shape[0])[rows]
    if not _is_stored(value):
        return value.take(rows) if is_a(value, "pyarrow", "Table", "RecordBatch") else value[rows]
    # HDF5 takes only increasing, distinct indices.
    distinct, order = np.unique(rows, return_inverse=True)
    return value[distinct if len(distinct) else slice(0)][order]


def nested_column(label: str) -> TypeError:
    return TypeError(
        f"{label} holds an array in each row: pass it as an input of its own, in a dict of inputs"
    )


def _check_polars_columns(table: Any, label: str) -> None:
    for name, dtype in table.schema.items():
        if dtype.is_nested() and table.width > 1:
            raise nested_column(f"column {name!r} of {label}")
        if dtype.is_temporal():
            warn(
                f"column {name!r} of {label} holds dates or durations, which are read here as bare "
                "counts of their unit: convert it to numbers"
            )


def _is_stored(value: Any) -> bool:
    """Whether this is an out-of-core array, such as an HDF5, Zarr or Dask one."""
    return (
        not isinstance(value, np.ndarray | np.generic)
        and isinstance(getattr(value, "dtype", None), np.dtype)
        and hasattr(value, "shape")
        and hasattr(value, "__getitem__")
    )


def _check_kind(kind: str, dtype: Any, label: str) -> None:
    if kind == "c":
        raise ValueError(f"Complex data not supported: {label} holds complex numbers")
    if kind not in "fiub":
        contents = _NOT_NUMBERS.get(kind, "text or other non-numeric")
        raise TypeError(
            f"{label} holds {contents} data (dtype {dtype}), but must hold real numbers"
        )


def _from_array_like(value: Any, label: str) -> Array:
    value = _unmasked_items(value, label)
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        refuse_if_unequal(value, label)
        raise ValueError(f"{label} is ragged: its rows differ in length") from error
    if np.ma.is_masked(array):
        data = _from_array_like(np.ma.filled(array, 0), label)
        return np.where(np.ma.getmask(array), np.nan, data)
    array = np.asarray(array)
    if array.dtype.kind == "O":
        return _from_objects(array, label)
    _check_kind(array.dtype.kind, array.dtype, label)
    return array


def _unmasked_items(value: Any, label: str) -> Any:
    """Convert each array in nested lists separately, as stacking would drop their masks."""
    if not isinstance(value, list | tuple) or set(map(type, value)) <= _SCALARS:
        return value
    return [
        as_loaded(item, label)
        if np.ma.isMaskedArray(item) or _is_stored(item)
        else _unmasked_items(item, label)
        for item in value
    ]


def _from_pandas(value: Any, label: str) -> Array:
    dtypes = value.dtypes.items() if value.ndim == 2 else [(None, value.dtype)]
    single = True
    for column, dtype in dtypes:
        if dtype.kind == "O" and dtype.name != "category" and "str" not in dtype.name:
            if value.ndim == 2:
                return _from_columns(value.items(), label)
            return _from_objects(value.to_numpy(dtype=object, na_value=np.nan), label)
        _check_kind(dtype.kind, dtype, label if column is None else f"column {column!r} of {label}")
        single = single and str(dtype).lower() == "float32"
    return np.asarray(value.to_numpy(dtype=FLOAT32 if single else FLOAT64, na_value=np.nan))


def _from_columns(columns: Iterable[tuple[Any, Any]], label: str) -> Array:
    """Column by column, so that an error names the one at fault."""
    arrays = []
    for name, column in columns:
        if runs_in(column) or (array := as_floats(column, f"column {name!r} of {label}")).ndim > 1:
            raise nested_column(f"column {name!r} of {label}")
        arrays.append(array)
    return np.column_stack(arrays)


def _from_arrow_tensors(column: Any, label: str) -> Array:
    """NumPy would get flat lists, without the shape that the type holds."""
    column = column.combine_chunks() if hasattr(column, "chunks") else column
    if column.null_count or column.storage.flatten().null_count:
        raise ValueError(f"{label} holds tensors with nulls: pass a NumPy array with NaN for those")
    return _from_array_like(column.to_numpy_ndarray(), label)


def _from_objects(array: Array, label: str) -> Array:
    refuse_if_unequal(array if array.ndim else array.item(), label)
    if rows := runs_in(array):  # an array in each row, all of one shape
        return np.array([as_floats(row, label) for row in rows])
    types = set(map(type, array.flat))
    for kind, classes in _OBJECT_KINDS.items():
        if any(issubclass(item_type, classes) for item_type in types):
            _check_kind(kind, array.dtype, label)
    try:
        if not types <= _SCALARS:
            array = np.where(np.vectorize(is_null, [bool])(array), np.nan, array)
        return array.astype(FLOAT64)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{label} must hold real numbers: {error}") from error
