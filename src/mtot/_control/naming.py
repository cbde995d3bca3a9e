"""How the arguments of `invert` name inputs and columns."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtot._arguments import is_integer
from mtot._data.labels import Labels
from mtot._data.schema import Schema
from mtot._types import Shape


def describe(schema: Schema, j: int, place: int) -> str:
    """What to call one setting in a message."""
    owner = "X" if len(schema.shapes) == 1 else f"X[{schema.keys[j]!r}]"
    if (columns := columns_of(schema.labels[j])) is not None:
        return f"column {columns[place]!r} of {owner}"
    shape = raw_shape(schema, j)
    return f"entry {list(map(int, np.unravel_index(place, shape)))} of {owner}" if shape else owner


def raw_shape(schema: Schema, j: int) -> Shape:
    """The shape of one sample of input j as the user passes it, before one-hot encoding."""
    if (encoding := schema.encodings.get(j)) is None:
        return schema.shapes[j]
    return () if encoding.columns is None else (len(encoding.columns),)


def columns_of(labels: Labels | None) -> list[Any] | None:
    if labels is None or len(labels.ticks) != 1 or labels.ticks[0] is None:
        return None
    return list(labels.ticks[0].tolist())


def column_place(schema: Schema, j: int, label: Any) -> int:
    if (columns := columns_of(schema.labels[j])) is None:
        raise ValueError(
            f"input {schema.keys[j]!r} has no column labels, such as {label!r}: pass a boolean mask"
        )
    for place, column in enumerate(columns):
        if column == label or column == str(label):
            return place
    raise ValueError(f"input {schema.keys[j]!r} has no column {label!r}; it has {columns[:20]}")


def is_input(schema: Schema, key: Any) -> bool:
    """For a lone table whose columns are numbered, a number is a column."""
    if isinstance(key, str):
        return key in (schema.names or ())
    is_column = len(schema.shapes) == 1 and key in (columns_of(schema.labels[0]) or ())
    return is_integer(key) and not is_column


def input_position(schema: Schema, key: Any) -> int:
    try:
        return schema.position(key)
    except ValueError:
        raise ValueError(f"{key!r} is no input: they are {list(schema.keys)}") from None
