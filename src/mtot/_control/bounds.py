"""The forms that the `bounds` of `invert` may take."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mtot._arguments import is_real
from mtot._control.naming import (
    column_place,
    columns_of,
    describe,
    input_position,
    is_input,
    raw_shape,
)
from mtot._data.arrays import is_a
from mtot._data.broadcasting import Layout, broadcast, is_labelled
from mtot._data.labels import labels_of
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._exceptions import warn
from mtot._linalg import slices_of
from mtot._types import Array


def check_bounds(schema: Schema, samples: Samples, places: dict[int, Array], bounds: Any) -> Array:
    """The lower and upper bounds, (2, n_samples, n_settings), of the settings at `places`."""
    reader = _Reader(schema, samples, places)
    if isinstance(bounds, Mapping):
        for key, pair in bounds.items():
            reader.read_item(key, pair)
    elif bounds is not None:
        reader.read_all(bounds)
    low, high = reader.limits
    if (low > high).any() or np.isposinf(low).any() or np.isneginf(high).any():
        raise ValueError("no value meets the bounds: a low one is above its high one")
    return reader.limits


class _Reader:
    def __init__(self, schema: Schema, samples: Samples, places: dict[int, Array]) -> None:
        self.schema, self.places, self.n, self.index = schema, places, samples.n, samples.index
        sizes = list(map(len, places.values()))
        self.spans, self.size = dict(zip(places, slices_of(sizes), strict=True)), sum(sizes)
        self.limits = np.empty((2, self.n, self.size))
        self.limits[0], self.limits[1] = -np.inf, np.inf

    def read_all(self, bounds: Any) -> None:
        """One pair for all the varied inputs; or, as in SciPy, an entry for each setting."""
        is_scipys = hasattr(bounds, "lb")
        if self._holds_a_pair_each(bounds):
            bounds, is_scipys = tuple(zip(*bounds, strict=True)), True
        for side, value in enumerate(_pair(bounds, "bounds")):
            if items := self._by_name(value):
                for key, item in items:
                    self.read_item(key, (None, item) if side else (item, None), must_vary=False)
            elif self._is_by_setting(value, is_scipys):
                layout = Layout(self.n, None, (self.size,), None)
                self._set(side, slice(None), broadcast(value, "bounds", layout))
            else:
                for j in self.places:
                    self._read(side, j, None, value)

    def read_item(self, key: Any, pair: Any, must_vary: bool = True) -> None:
        """One item of a dict of bounds: an input's pair, its dict by column, or a column's pair."""
        schema = self.schema
        pairs: dict[int | None, Any] = {}
        if is_input(schema, key):
            j = input_position(schema, key)
            if isinstance(pair, Mapping):
                pairs = {column_place(schema, j, label): own for label, own in pair.items()}
            else:
                pairs = {None: pair}
        elif len(owners := self._owners(key)) == 1:
            j, pairs = owners[0], {column_place(schema, owners[0], key): pair}
        elif owners or must_vary:
            raise ValueError(
                f"bounds has {key!r}, which is neither an input nor a column of one varied input"
            )
        for column, own in pairs.items():
            if j in self.places and (column is None or column in self.places[j]):
                for side, value in enumerate(_pair(own, self._name(j, column))):
                    self._read(side, j, column, value)
            elif must_vary:
                raise ValueError(f"there are {self._name(j, column)}, which is not varied")

    def _read(self, side: int, j: int, column: int | None, value: Any) -> None:
        """A bound broadcasts to its input; or has one value for each of the input's settings."""
        if value is None:
            return
        name, places, span = self._name(j, column), self.places[j], self.spans[j]
        layout = Layout(self.n, self.index, raw_shape(self.schema, j), self.schema.labels[j])
        if column is not None:
            values = broadcast(value, name, layout._replace(shape=(), labels=None))
            self._set(side, span.start + np.flatnonzero(places == column), values[:, None])
            return
        size = math.prod(layout.shape)
        if not (is_labelled(value) and layout.labels) and np.shape(value)[-1:] == places.shape:
            if len(places) < size and places.shape != layout.shape[-1:]:
                layout = layout._replace(shape=places.shape, labels=None)
                self._set(side, span, broadcast(value, name, layout))
                return
            if (np.diff(places) < 0).any():
                warn(
                    f"the {name} are taken in the order of its columns at fit, which is not that "
                    "of vary: pass a dict to say which is which"
                )
        self._set(side, span, broadcast(value, name, layout).reshape(-1, size)[:, places])

    def _set(self, side: int, columns: slice | Array, values: Array) -> None:
        limit = self.limits[side]
        limit[:, columns] = np.where(np.isnan(values), limit[:, columns], values)

    def _name(self, j: int, column: int | None) -> str:
        if column is None:
            return f"bounds for input {self.schema.keys[j]!r}"
        return f"bounds for {describe(self.schema, j, column)}"

    def _owners(self, column: Any, inputs: Any = None) -> list[int]:
        """Which of the `inputs`, by default the varied ones, have a column of this label."""
        labels = {j: columns_of(self.schema.labels[j]) or () for j in inputs or self.places}
        return [j for j, columns in labels.items() if str(column) in map(str, columns)]

    def _by_name(self, value: Any) -> list[tuple[Any, Any]]:
        """The items of a dict, Series or table whose labels name inputs, or several's columns."""
        if len(self.schema.shapes) == 1 and self.schema.names is None:
            return []
        if isinstance(value, Mapping) or is_a(value, "pandas", "Series", "DataFrame"):
            items = list(value.items())
        elif (labels := labels_of(value)) is not None and labels.dims is None:
            items = [(name, value[name]) for name in labels.names]
        else:
            return []
        names, inputs = self.schema.names or (), range(len(self.schema.shapes))
        if len(self.places) == 1 and all(self._owners(key) for key, _ in items):
            return []
        return items if all(key in names or self._owners(key, inputs) for key, _ in items) else []

    def _is_by_setting(self, value: Any, is_scipys: bool) -> bool:
        """Whether a bound has an entry for each setting, and not for each column or sample."""
        if value is None or is_labelled(value) or np.shape(value) != (self.size,):
            return False
        if is_scipys or len(self.places) == 1:
            return is_scipys and (self.size > 1 or self.n == 1)
        shapes = [(self.n, *raw_shape(self.schema, j)) for j in self.places]
        if any(shape[-1] != self.size for shape in shapes):
            return True
        warn(
            "bounds has as many entries as there are settings, but is broadcast to each varied "
            "input: pass a dict to say which is meant"
        )
        return False

    def _holds_a_pair_each(self, bounds: Any) -> bool:
        """Whether this is a (low, high) for each setting, as `scipy.optimize.minimize` takes."""
        if not isinstance(bounds, list | tuple) or len(bounds) != self.size:
            return False
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in bounds):
            return False
        if not all(x is None or is_real(x) for pair in bounds for x in pair):
            return False
        if self.size != 2:
            return True
        pairs = np.array(bounds, float)
        if (pairs[0] > pairs[1]).any():  # so it cannot be (low, high)
            return True
        is_like_scipys = isinstance(bounds, list) or all(isinstance(p, tuple) for p in bounds)
        if is_like_scipys and pairs[0, 1] != pairs[1, 0] and not (pairs[:, 0] >= pairs[:, 1]).any():
            warn(
                f"bounds={bounds} is read as (low, high), and not as a pair for each setting: pass "
                "a dict or a scipy.optimize.Bounds to say which is meant"
            )
        return False


def _pair(pair: Any, name: str) -> Sequence[Any] | Array:
    if hasattr(pair, "lb"):  # scipy.optimize.Bounds
        return pair.lb, pair.ub
    if not isinstance(pair, Sequence | np.ndarray) or np.isscalar(pair) or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (low, high), got {pair!r}")
    return pair
