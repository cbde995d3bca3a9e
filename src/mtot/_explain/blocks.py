"""The blocks of entries that `importance` reports on."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mtot._arguments import check_count, is_integer
from mtot._data.schema import Schema
from mtot._types import Array, Shape

# By default a longer mode than these, of a vector and of any other input, is cut into ten blocks.
_LONGEST_VECTOR, _LONGEST_MODE, _N_BLOCKS = 128, 32, 10


def check_block_shapes(by: Any, schema: Schema) -> list[Shape]:
    """The shape of a block, for each input."""
    if not isinstance(by, Mapping):
        if by is not None and len(schema.shapes) > 1:
            raise TypeError(
                f"by must be a dict with some of the keys {list(schema.keys)}, got {by!r}"
            )
        by = {} if by is None else {0: by}
    shapes = [_default_block_shape(schema, j) for j in range(len(schema.shapes))]
    for key, sizes in by.items():
        j, name = schema.position(key, "each key of by"), f"by[{key!r}]"
        shape = schema.given_shape(j)
        sizes = [sizes] * len(shape) if sizes is None or is_integer(sizes) else sizes
        if np.ndim(sizes) != 1 or len(sizes) != len(shape):
            raise ValueError(f"{name} must have a size for each mode of {shape}, got {sizes!r}")
        shapes[j] = tuple(
            whole if size is None else min(check_count(size, f"each size in {name}"), whole)
            for size, whole in zip(sizes, shape, strict=True)
        )
    return shapes


def block_sums(schema: Schema, j: int, values: Array, block_shape: Shape) -> Array:
    """Sum the values at input j's features. The last block of a mode may be smaller."""
    if j in schema.encodings:
        values = np.bincount(schema.encodings[j].owners, values).reshape(schema.given_shape(j))
    for mode, size in enumerate(block_shape):
        values = np.add.reduceat(values, np.arange(0, values.shape[mode], size), mode)
    return np.asarray(values)


def _default_block_shape(schema: Schema, j: int) -> Shape:
    shape = schema.given_shape(j)
    longest = _LONGEST_VECTOR if len(shape) == 1 else _LONGEST_MODE
    return tuple(
        1 if is_named or size <= longest else math.ceil(size / _N_BLOCKS)
        for size, is_named in zip(shape, schema.named_modes(j), strict=False)
    )
