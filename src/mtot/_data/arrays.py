"""Turn whatever a user passes as one array into numbers. Only this knows pandas and xarray."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from mtot._types import Array

FLOAT32, FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
_NOT_NUMBERS = {"c": "complex", "U": "text", "S": "text", "T": "text", "M": "date", "m": "time"}


def _is_a(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` without an import: no object exists of a class that is not loaded."""
    loaded = sys.modules.get(module)
    return isinstance(value, tuple(getattr(loaded, name, ()) for name in classes))


def is_dask(value: Any) -> bool:
    return _is_a(value, "dask.array", "Array")


def in_memory(array: Any) -> bool:
    return isinstance(array, np.ndarray) and not isinstance(array, np.memmap)


def is_single(array: Any) -> bool:
    return bool(array.dtype.char == "f")


def labels_of(value: Any) -> tuple[str, ...] | None:
    """A DataFrame's column names, or the names of a DataArray's dimensions after the first."""
    if _is_a(value, "pandas", "DataFrame"):
        return tuple(map(str, value.columns))
    if _is_a(value, "xarray", "DataArray"):
        return tuple(f"dimension {name}" for name in value.dims[1:])
    return None


def as_numeric(value: Any, label: str) -> Any:
    """Return an ndarray of real numbers, or a stored array (HDF5, Zarr, Dask) left unread.

    Masked and null entries become NaN.
    """
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value
    if value is None:
        raise ValueError(f"{label} is None. Expected array-like (array or non-string sequence)")
    if _is_a(value, "scipy.sparse", "spmatrix", "sparray"):
        raise TypeError(f"{label} is sparse, which is not supported: pass its .toarray()")
    if _is_a(value, "xarray", "DataArray", "Variable"):
        value = value.data
    if _is_a(value, "pandas", "DataFrame", "Series", "Index") or _is_a(
        value, "pandas.api.extensions", "ExtensionArray"
    ):
        return _from_pandas(value, label)
    if isinstance(value, np.ma.MaskedArray):
        data = as_numeric(value.data, label)
        return np.where(value.mask, np.nan, data) if np.ma.is_masked(value) else data
    if not (isinstance(value, np.memmap) or _is_stored(value)):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{label} is ragged: its rows differ in length") from error
        if value.dtype.kind == "O":
            value = _from_objects(value, label)
    _check_kind(value.dtype, label)
    if any(size != size for size in value.shape):
        raise ValueError(f"{label} has chunks of unknown size: call its .compute_chunk_sizes()")
    return value


def as_floats(value: Any, label: str) -> Array:
    """Read a value whole, as float32 if it is that and as float64 otherwise."""
    array = as_numeric(value, label)
    return np.asarray(array, dtype=FLOAT32 if is_single(array) else FLOAT64)


def as_finite(value: Any, label: str) -> Array:
    array = as_floats(value, label)
    if not np.isfinite(array).all():
        raise ValueError(f"{label} contains NaN, inf or masked entries")
    return array


def take_rows(value: Any, rows: Any) -> Any:
    """Index by sample position, keeping the kind of array."""
    if _is_a(value, "pandas", "DataFrame", "Series"):
        return value.iloc[rows]
    if isinstance(rows, slice) or not _is_stored(value) or is_dask(value):
        return value[rows]
    # HDF5 takes only rising, distinct indices.
    distinct, order = np.unique(np.arange(value.shape[0])[rows], return_inverse=True)
    return value[distinct][order]


def _is_stored(value: Any) -> bool:
    return (
        not isinstance(value, np.ndarray | np.generic)
        and isinstance(getattr(value, "dtype", None), np.dtype)
        and hasattr(value, "shape")
        and hasattr(value, "__getitem__")
    )


def _check_kind(dtype: Any, label: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {label} holds complex numbers")
    if dtype.kind not in "fiub":
        held = _NOT_NUMBERS.get(dtype.kind, "text or other non-numeric")
        raise TypeError(f"{label} holds {held} data (dtype {dtype}), but must hold real numbers")


def _from_pandas(value: Any, label: str) -> Array:
    dtypes = value.dtypes.items() if value.ndim == 2 else [(None, value.dtype)]
    single = True
    for column, dtype in dtypes:
        if dtype == np.dtype(object):
            return _from_objects(value.to_numpy(dtype=object, na_value=np.nan), label)
        _check_kind(dtype, label if column is None else f"column {column!r} of {label}")
        single = single and str(dtype).lower() == "float32"
    return np.asarray(value.to_numpy(dtype=FLOAT32 if single else FLOAT64, na_value=np.nan))


def _from_objects(array: Array, label: str) -> Array:
    for kind in set(map(type, array.flat)):
        if issubclass(kind, str | bytes | complex | np.complexfloating):
            _check_kind(np.dtype(kind), label)  # float() would parse text and drop imaginary parts
    try:
        return array.astype(FLOAT64)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(f"{label} must hold real numbers: {error}") from error
