"""Runs that come in one table or array: a row for each reading, or padded with NaN."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from mtot._align.clocks import TIME, as_column, time_level
from mtot._data.arrays import is_a, take_rows
from mtot._data.categories import items_of
from mtot._data.labels import labels_of
from mtot._data.levels import level_text
from mtot._data.tables import is_unnamed_index
from mtot._exceptions import warn
from mtot._types import Array

_Key = tuple[str | None, ...]


def split_runs(table: Any, run: Any, time: Any = None, order: Any = None) -> list[Any]:
    """Split a long table, with a row for each reading, into the list of runs that `align` takes.

    Parameters
    ----------
    table : pandas, polars or Arrow table of shape (n_readings, n_columns)
        All its other columns are the sensors. The rows of different runs may be interleaved.
    run : label or list of labels
        The columns, or levels of a pandas index, that say which run a reading belongs to.
    time : label, optional
        The column or level with the time stamps, by which each run is sorted. By default the
        readings stay in their order, and their stamps are found as in any run.
    order : sequence of shape (n_runs,), optional
        The runs to return, such as ``y.index``; tuples, if `run` is a list. By default all, in
        the order in which they first appear.

    Returns
    -------
    list of n_runs tables
        Of the same library, without the `run` columns. The time stamps are a column ``"time"``.

    See Also
    --------
    MTOTCV : Takes the runs, with ``align="auto"``.

    Examples
    --------
    >>> import pandas as pd
    >>> from mtot import split_runs
    >>> log = pd.DataFrame({"wafer": ["W2", "W10", "W2"], "t": [5, 0, 0], "heat": [1.0, 2.0, 3.0]})
    >>> split_runs(log, "wafer", "t", order=["W10", "W2"])[1]
       time  heat
    0     0   3.0
    1     5   1.0
    """
    if (labels := labels_of(table)) is None or labels.dims is not None:
        raise TypeError(
            f"table must be a pandas, polars or Arrow table, got {type(table).__name__}"
        )
    names = run if isinstance(run, list) else [run]
    rows = _rows_by_run([_column(table, name, "run") for name in names])
    stamps = None if time is None else as_column(_column(table, time, "time"))
    if stamps is not None and stamps.dtype.kind not in "fiuMm":
        raise TypeError(f"time must name numbers, dates or durations, but {time!r} holds others")
    sensors, runs = _sensors(table, names, time, stamps), []
    for key in rows if order is None else _keys_of(order, rows, len(names)):
        own = rows[key] if stamps is None else rows[key][stamps[rows[key]].argsort(kind="stable")]
        part = take_rows(sensors, own)
        is_numbered = labels.kind == "pandas" and is_a(sensors.index, "pandas", "RangeIndex")
        runs.append(part.reset_index(drop=True) if is_numbered else part)
    return runs


def unstacked(value: Any, label: str, n: int | None = None) -> Any:
    """The runs in a table with a MultiIndex, or in an array padded with NaN; else `value` itself.

    With `n`, the number of samples at fit, an input that may well be an ordinary one is left alone.
    """
    if is_a(value, "pandas", "DataFrame", "Series") and value.index.nlevels > 1:
        if len(value) == n or (value.ndim == 1 and value.dtype == object):
            return value
        keys = value.index.droplevel(time_level(value.index))
        stamps = as_column(value.index.get_level_values(time_level(value.index)))
        rows = _rows_by_run([keys.get_level_values(k) for k in range(keys.nlevels)]).values()
        return {keys[i[0]]: value.iloc[i[stamps[i].argsort(kind="stable")]] for i in rows}
    if not isinstance(value, np.ndarray) or value.ndim not in (2, 3) or value.dtype.kind != "f":
        return value
    if not value.size or not np.isnan(np.ma.filled(value[..., -1], np.nan)).any():
        return value
    value = np.ma.filled(value, np.nan)
    if n is not None and not _is_padded(value):
        if value.ndim == 3 and _is_padded(value.swapaxes(1, 2)):
            warn(f"{label} seems padded along axis 1: for align to see runs, move the time last")
        return value
    return [run[..., :length] for run, length in zip(value, _lengths(value), strict=True)]


def _lengths(stacked: Array) -> Array:
    """Of runs (n, ..., time), without the readings at their ends that are NaN in all channels."""
    is_padding = np.asarray(np.isnan(stacked).all(axis=tuple(range(1, stacked.ndim - 1))))
    return np.asarray(stacked.shape[-1] - is_padding[:, ::-1].argmin(axis=1))


def _is_padded(stacked: Array) -> bool:
    """Whether most runs end in NaN, and not at one position as under a fixed mask."""
    if 2 * np.isnan(stacked[..., -1]).reshape(len(stacked), -1).all(axis=1).sum() <= len(stacked):
        return False
    return len(set(_lengths(stacked).tolist())) > 2


def _column(table: Any, name: Any, argument: str) -> Any:
    is_arrow = is_a(table, "pyarrow", "Table", "RecordBatch")
    columns = list(table.column_names if is_arrow else table.columns)
    if columns.count(name) == 1:
        return table[name]
    if is_a(table, "pandas", "DataFrame") and name is not None and name in table.index.names:
        return table.index.get_level_values(name)
    raise ValueError(f"{argument} must name one column of table, {columns[:20]}, but is {name!r}")


def _rows_by_run(columns: list[Any]) -> dict[_Key, Array]:
    """In the order of first appearance. Keys are texts, so that they compare across libraries."""
    rows: dict[tuple[Any, ...], list[int]] = {}
    for row, key in enumerate(zip(*map(items_of, columns), strict=True)):
        rows.setdefault(key, []).append(row)
    by_text = {tuple(map(level_text, key)): np.array(own) for key, own in rows.items()}
    for key, own in by_text.items():
        if None in key:
            raise ValueError(f"row {own[0]} of the table does not say which run it belongs to")
    if len(by_text) < len(rows):
        raise ValueError("the table names one run in two ways, such as 1 and '1'")
    return by_text


def _keys_of(order: Any, rows: dict[_Key, Array], n_parts: int) -> list[_Key]:
    if isinstance(order, str) or not hasattr(order, "__iter__"):
        raise TypeError(f"order must be a sequence of runs, got {order!r}")
    keys = []
    for item in items_of(order) if hasattr(order, "shape") or hasattr(order, "type") else order:
        keys.append(tuple(map(level_text, item if n_parts > 1 else [item])))
        if keys[-1] not in rows:
            raise ValueError(f"order has the run {item!r}, of which table has no reading")
    return keys


def _sensors(table: Any, run: list[Any], time: Any, stamps: Array | None) -> Any:
    """The table without the `run` columns, and with any stamps as its first column."""
    is_pandas, is_polars = is_a(table, "pandas", "DataFrame"), is_a(table, "polars", "DataFrame")
    names = table.columns if is_pandas or is_polars else table.column_names
    kept = [c for c in names if c not in (*run, time) and not is_unnamed_index(str(c))]
    for name in kept if stamps is not None else ():
        if name == TIME or as_column(table[name][:1]).dtype.kind in "Mm":
            raise ValueError(f"column {name!r} of table is a second clock: drop or rename it")
    if is_pandas:
        index = table.index
        levels = [k for k, name in enumerate(index.names) if name not in run]
        is_clock = levels and (index.names != [None] or index.dtype.kind not in "iuO")
        sensors = table[kept] if stamps is None and is_clock else table[kept].reset_index(drop=True)
        if stamps is not None:
            sensors.insert(0, TIME, stamps)
        return sensors
    sensors = table.select(kept)
    if stamps is None:
        return sensors
    if is_polars:
        return sensors.insert_column(0, table[time].alias(TIME))
    return sys.modules["pyarrow"].table([table[time], *sensors.columns], [TIME, *kept])
