"""What differs between the tables of pandas, polars and Arrow."""

from __future__ import annotations

from typing import Any

from mtot._data.arrays import is_a
from mtot._data.labels import Labels
from mtot._types import Array


def take_columns(table: Any, positions: Array) -> Any:
    if is_a(table, "pandas", "DataFrame"):
        return table.iloc[:, positions]
    is_arrow = is_a(table, "pyarrow", "Table", "RecordBatch")
    return table.select(positions.tolist()) if is_arrow else table[:, positions.tolist()]


def index_columns(table: Any) -> list[str]:
    """The columns in which an Arrow table keeps the index of the pandas frame that it came from."""
    if not is_a(table, "pyarrow", "Table", "RecordBatch"):
        return []
    stored = (table.schema.pandas_metadata or {}).get("index_columns", ())
    return [name for name in stored if name in table.column_names]


def is_unnamed_index(column: str) -> bool:
    return column.startswith("__index_level_")


def unwrapped(value: Any, known: Labels | None = None) -> Any:
    """The data alone: no unnamed index that pandas left in a table, and no table around an array.

    A model that was fitted with such an index among its `known` columns keeps it.
    """
    if is_a(value, "polars", "DataFrame"):
        if value.width == 1 and value.dtypes[0].is_nested():
            return value.to_series()
        columns = value.columns
    elif is_a(value, "pyarrow", "Table", "RecordBatch"):
        columns = value.column_names
    else:
        return value
    fitted = () if known is None else known.names
    kept = [name for name in columns if not is_unnamed_index(name) or name in fitted]
    return value if len(kept) == len(columns) else value.select(kept)
