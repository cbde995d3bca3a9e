"""Encode a table's columns: one-hot for categorical ones, and days for dates and durations.

In this module a *level* is one category of a categorical column, as seen at fit.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._data.arrays import FLOAT32, FLOAT64, as_floats, is_a, nested_column
from mtot._data.levels import level_text, printed_text
from mtot._exceptions import warn
from mtot._machine import check_memory
from mtot._types import Array

_SHOWN = 10
# A text column with more levels than this, and than half the samples, is taken for identifiers.
_MAX_TEXT_LEVELS = 20
# Prefixes of dtype names in NumPy, pandas, polars and Arrow.
_CATEGORICAL_DTYPES = ("categor", "enum", "dictionary")
_TEXT_DTYPES = ("string", "large_string", "utf8", "<u", ">u")


@dataclass(frozen=True)
class Encoding:
    """How one input, a table or a single column, is encoded as numeric features."""

    columns: tuple[str, ...] | None  # None for a single column
    levels: tuple[tuple[str, ...] | None, ...]  # per column, sorted; None if it is numeric
    times: tuple[int, ...] = ()  # the columns that hold dates or durations

    @property
    def names(self) -> list[str]:
        """The name of each encoded feature."""
        names = []
        for column, levels in zip(self.columns or [""], self.levels, strict=True):
            prefix = f"{column}_" if self.columns else ""
            names += [column] if levels is None else [prefix + level for level in levels]
        return names

    @property
    def owners(self) -> Array:
        """The source column of each encoded feature, (n_features,)."""
        sizes = [1 if levels is None else len(levels) for levels in self.levels]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def is_indicator(self) -> Array:
        return np.array([levels is not None for levels in self.levels])[self.owners]

    def encode(self, value: Any, label: str, unseen_is_missing: bool) -> Array:
        """Return the features, (n_samples, n_features)."""
        columns = _as_columns(value, self, label)
        check_memory(
            8 * len(columns[0]) * len(self.owners),
            f"the indicators of the levels of {label}",
            "Join its rare levels, or leave out the columns that have many.",
        )
        parts, labels = [], _labels(self.columns, label)
        for k, (column, levels, name) in enumerate(zip(columns, self.levels, labels, strict=True)):
            if levels is not None:
                parts.append(_indicators(items_of(column), levels, name, unseen_is_missing))
            else:
                parts.append(_as_days(column, name) if k in self.times else as_floats(column, name))
            if parts[-1].ndim > 1 + (levels is not None):
                raise nested_column(name)
        single = all(part.dtype == FLOAT32 for part in parts)
        return np.column_stack(parts).astype(FLOAT32 if single else FLOAT64, copy=False)


def has_categories(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return False
    if is_a(value, "pandas", "DataFrame") and all(d.kind in "fiub" for d in set(value.dtypes)):
        return False  # without making a Series of each column
    return any(map(_is_categorical, split_columns(value)[1])) or bool(_time_columns(value))


def learn_encoding(value: Any, label: str) -> Encoding | None:
    """Learn the input's encoding; None if it is all numeric."""
    if not has_categories(value):
        return None
    names, columns = split_columns(value)
    levels = (
        _learn_levels(column, column_label) if _is_categorical(column) else None
        for column, column_label in zip(columns, _labels(names, label), strict=True)
    )
    return Encoding(names, tuple(levels), _time_columns(value))


def _time_columns(value: Any) -> tuple[int, ...]:
    """A polars table's temporal columns. Only polars would cast them to counts, silently."""
    dtypes = value.dtypes if is_a(value, "polars", "DataFrame") else []
    return tuple(k for k, dtype in enumerate(dtypes) if dtype.is_temporal())


def _as_days(column: Any, label: str) -> Array:
    """Durations in days, and dates in days since 1970, in UTC if they have a time zone."""
    if is_a(column, "pandas", "Series") and getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert(None)
    if is_a(column, "polars", "Series") and type_name(column) == "time":
        column = column.cast(sys.modules["polars"].Duration)
    times = np.asarray(column)
    if times.dtype.kind not in "Mm":
        raise TypeError(f"{label} must hold dates or durations, as at fit, but has {times.dtype}")
    since = times - np.datetime64("1970-01-01") if times.dtype.kind == "M" else times
    return np.asarray(since / np.timedelta64(1, "D"))


def split_columns(value: Any) -> tuple[tuple[str, ...] | None, list[Any]]:
    """Return (names, columns): no names for a single column, and no columns for a non-table."""
    if isinstance(value, np.ndarray):
        return None, [value] if value.ndim == 1 else []
    if is_a(value, "pandas", "DataFrame"):
        return tuple(map(str, value.columns)), [column for _, column in value.items()]
    if is_a(value, "polars", "DataFrame"):
        return tuple(value.columns), value.get_columns()
    if is_a(value, "pyarrow", "Table", "RecordBatch"):
        return tuple(value.column_names), list(value.columns)
    if isinstance(value, list | tuple):
        is_flat = not any(isinstance(item, list | tuple | np.ndarray) for item in value)
        return None, [np.array(value, dtype=object)] if is_flat else []
    is_arrow = is_a(value, "pyarrow", "Array", "ChunkedArray")
    return None, [value] if is_arrow or len(getattr(value, "shape", ())) == 1 else []


def _as_columns(value: Any, encoding: Encoding, label: str) -> list[Any]:
    """New data may also be a plain array, or nested lists, with the columns in their order."""
    columns = split_columns(value)[1]
    if not columns and np.ndim(value := np.array(value, dtype=object)) == 2:
        columns = list(value.T)
    if len(columns) != len(encoding.levels):
        raise ValueError(
            f"{label} must have {len(encoding.levels)} column(s) and a row for each sample, as at "
            f"fit, but has shape {np.shape(value)}"
        )
    return columns


def _labels(columns: Sequence[str] | None, label: str) -> list[str]:
    return [label] if columns is None else [f"column {name!r} of {label}" for name in columns]


def type_name(column: Any) -> str:
    return str(column.dtype if hasattr(column, "dtype") else getattr(column, "type", "")).lower()


def _is_categorical(column: Any) -> bool:
    name = type_name(column)
    if name == "object":
        return any(isinstance(item, str) for item in items_of(column))
    return name == "str" or name.startswith(_CATEGORICAL_DTYPES + _TEXT_DTYPES)


def items_of(column: Any) -> list[Any]:
    if is_a(column, "pyarrow", "Array", "ChunkedArray") and "pandas." in type_name(column):
        # Arrow's form of a bin or a period, which only pandas restores.
        column = column.combine_chunks() if hasattr(column, "chunks") else column
        column = column.dictionary_decode() if hasattr(column, "indices") else column
        values = iter(column.drop_null().to_pandas())
        return [next(values) if is_valid else None for is_valid in column.is_valid().to_pylist()]
    if isinstance(column, np.ndarray) and column.dtype.kind in "Mm":
        return list(column)  # `tolist` would give bare counts
    if is_a(column, "pandas", "Series", "Categorical") and type_name(column) == "category":
        column = getattr(column, "array", column)
        levels = [*column.categories, None]  # `to_list` changes their type if one is missing
        return [levels[code] for code in column.codes.tolist()]
    for method in "to_pylist", "to_list", "tolist":
        if hasattr(column, method):
            return list(getattr(column, method)())
    return list(np.asarray(column).tolist())


def _learn_levels(column: Any, label: str) -> tuple[str, ...]:
    levels = tuple(sorted({text for text in map(level_text, items_of(column)) if text is not None}))
    if not levels:
        raise ValueError(f"{label} is categorical, but all its values are missing")
    if type_name(column).startswith(_CATEGORICAL_DTYPES):
        return levels
    remedy = "If these really are categories, give the column a categorical type."
    if 2 * sum(map(_is_number, levels)) > len(levels):
        raise TypeError(f"{label} holds numbers as text: convert them. {remedy}")
    if len(levels) > max(_MAX_TEXT_LEVELS, len(column) / 2):
        raise ValueError(
            f"{label} holds text with {len(levels)} distinct values in {len(column)} samples, as "
            f"identifiers or dates do: leave it out. {remedy}"
        )
    return levels


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _indicators(
    items: list[Any], levels: Sequence[str], label: str, unseen_is_missing: bool
) -> Array:
    """One-hot encode as (n_samples, n_levels). A missing or unseen level gives a row of NaN."""
    positions, codes, unseen = {level: k for k, level in enumerate(levels)}, [], set()
    for item in items:
        text = level_text(item)
        if text is not None and text not in positions and printed_text(item) in positions:
            text = printed_text(item)
        if text is not None and text not in positions:
            unseen.add(text)
        codes.append(-1 if text is None else positions.get(text, -1))
    if unseen:
        message = (
            f"{label} has levels that were not seen at fit: {sorted(unseen)[:_SHOWN]}; the known "
            f"ones are {list(levels[:_SHOWN])}{'...' * (len(levels) > _SHOWN)}."
        )
        if not unseen_is_missing:
            raise ValueError(f"{message} Refit with them, or with missing='impute' to impute them.")
        warn(f"{message} They count as missing, and update does not learn from them.")
    indicators = np.asarray(np.array(codes, int)[:, None] == np.arange(len(levels)), FLOAT32)
    indicators[np.less(codes, 0)] = np.nan
    return indicators
