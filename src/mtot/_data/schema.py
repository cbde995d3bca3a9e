"""The shapes and labels of a model's training data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from mtot._arguments import is_integer
from mtot._caching import cached
from mtot._data.categories import Encoding
from mtot._data.labelling import Form
from mtot._data.labels import Labels
from mtot._types import Array, Shape

_Value = TypeVar("_Value")

TABLE_WIDTH = 10  # a vector of at most this many values is treated as a table, not a curve


def is_short_vector(shape: Shape) -> bool:
    """Whether an input is taken to hold unrelated columns, even if they have no names."""
    return math.prod(shape) == max(shape, default=1) <= TABLE_WIDTH


@dataclass(frozen=True)
class Schema:
    """What the data looked like at fit. Shapes leave out the sample axis."""

    names: tuple[str, ...] | None
    shapes: tuple[Shape, ...]
    labels: tuple[Labels | None, ...]
    output_shape: Shape
    output_labels: Labels | None
    encodings: dict[int, Encoding]  # of the inputs that have categorical columns
    output_form: Form | None
    # During a fit, by input: factors on its entries, which apply after any scaling.
    entry_weights: dict[int, Array] = field(default_factory=dict)

    @property
    def keys(self) -> Sequence[str | int]:
        return self.names or range(len(self.shapes))

    @cached
    def size(self) -> int:
        """How many values one sample has, with its response."""
        return sum(map(math.prod, (*self.shapes, self.output_shape)))

    @property
    def titles(self) -> list[str]:
        """What to call each input in a table or a picture."""
        return list(self.names or (f"input {j}" for j in self.keys))

    def given_shape(self, j: int) -> Shape:
        """That of input j before it is encoded, in which a categorical column is one entry."""
        if (encoding := self.encodings.get(j)) is None:
            return self.shapes[j]
        return () if encoding.columns is None else (len(encoding.columns),)

    def named_modes(self, j: int | None) -> list[bool]:
        """For each mode of input j, or of the response, whether it holds named columns."""
        if j in self.encodings:
            return [True]
        labels = self.output_labels if j is None else self.labels[j]
        modes = range(len(self.output_shape if j is None else self.shapes[j]))
        return [labels is not None and labels.is_named(mode) for mode in modes]

    def is_table(self, j: int | None) -> bool:
        """Whether input j, or the response, holds columns that may be in unrelated units."""
        shape = self.output_shape if j is None else self.shapes[j]
        named = [
            is_named for is_named, size in zip(self.named_modes(j), shape, strict=True) if size > 1
        ]
        return is_short_vector(shape) or named == [True]

    @cached
    def widest_category(self) -> tuple[int, Array]:
        """(input, indicator columns) of the column with the most categories; empty if none."""
        widest = 0, np.empty(0, int)
        for j, encoding in self.encodings.items():
            owners = encoding.owners
            [columns] = np.nonzero(owners == np.bincount(owners, encoding.is_indicator).argmax())
            if len(columns) > max(len(widest[1]), 1):
                widest = j, columns
        return widest

    def by_input(self, values: Sequence[_Value]) -> dict[str, _Value] | list[_Value]:
        """One value per input: a dict if the inputs have names, else a list."""
        return list(values) if self.names is None else dict(zip(self.names, values, strict=True))

    def position(self, key: Any, argument: str = "input") -> int:
        if isinstance(key, str) and self.names and key in self.names:
            return self.names.index(key)
        if is_integer(key) and -len(self.shapes) <= key < len(self.shapes):
            return int(key) % len(self.shapes)
        raise ValueError(f"{argument} must be one of {list(self.keys)}, got {key!r}")

    def unchecked(self, X: Any) -> list[Any]:
        """X's values in fitted order, for the compiled predictor to check; empty if unusual."""
        kind = type(X)
        if self.encodings:
            return []
        if self.names is None:
            return [X] if kind is np.ndarray else list(X) if kind is list or kind is tuple else []
        if kind is dict and len(X) == len(self.names):
            return list(map(X.get, self.names))
        return []

    def plain(self, X: Any, *response: Any) -> list[Array]:
        """The arrays, if all are float ndarrays of the fitted shapes; otherwise an empty list."""
        arrays, shapes = [*self.unchecked(X), *response], [*self.shapes, self.output_shape]
        if len(arrays) != len(self.shapes) + len(response):
            return []
        for array, shape in zip(arrays, shapes, strict=False):
            if type(array) is not np.ndarray or array.dtype.char not in "fd":
                return []
            if not array.ndim or array.shape != (len(arrays[0]), *shape):
                return []
        return arrays
