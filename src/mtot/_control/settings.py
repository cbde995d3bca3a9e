"""Validation of what `invert` may change, and how far."""

from __future__ import annotations

import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mtot._caching import Latest, cached
from mtot._control.naming import (
    broadcast,
    by_label,
    column_place,
    columns_of,
    describe,
    input_position,
    is_input,
    raw_shape,
)
from mtot._data.schema import Schema
from mtot._linalg import slices_of
from mtot._types import Array, Shape


@dataclass(frozen=True, eq=False)
class Settings:
    """The entries that may change, side by side in the order in which they were named."""

    places: dict[int, Array]  # by input, the flat positions in what the user passes
    entries: dict[int, Array]  # and in what the model sees, where categories are one-hot encoded
    low: Array  # (n_samples, n_settings)
    high: Array
    rows: Array  # of the linear constraints
    row_low: Array
    row_high: Array
    columns: list[slice]

    @cached
    def equalities(self) -> tuple[Array, Array]:
        """Which settings the bounds fix for all samples, and the rows that allow one value."""
        return (self.low == self.high).all(axis=0), self.rows[self.row_low == self.row_high]


class _Bound(NamedTuple):
    position: int  # of the input
    column: int | None
    pair: Any


def check_settings(schema: Schema, n: int, latest: Latest, *arguments: Any) -> Settings:
    """From `vary`, `bounds` and `constraints`; memoized for the latest arguments."""
    try:
        key: object = pickle.dumps((n, arguments))
    except Exception:  # pickling may fail in any way, which only costs the shortcut
        key = object()
    return latest.get("settings", key, lambda: _check(schema, n, *arguments))


def _check(schema: Schema, n: int, vary: Any, bounds: Any, constraints: Any) -> Settings:
    places = _check_vary(schema, vary)
    entries = {j: _encoded(schema, j, index) for j, index in places.items()}
    low, high = _check_bounds(schema, n, places, bounds)
    rows = _check_constraints(constraints, low.shape[1])
    columns = slices_of([len(index) for index in places.values()])
    return Settings(places, entries, low, high, *rows, columns)


def _check_vary(schema: Schema, vary: Any) -> dict[int, Array]:
    if isinstance(vary, Mapping):
        places = {
            input_position(schema, key): _choose(schema, input_position(schema, key), chosen)
            for key, chosen in vary.items()
        }
    elif _is_mask(vary) and len(schema.shapes) == 1:
        places = {0: _choose(schema, 0, vary)}
    else:
        keys = _listed(vary)
        if (
            len(schema.shapes) == 1
            and columns_of(schema.labels[0])
            and not all(is_input(schema, k) for k in keys)
        ):
            places = {0: _choose(schema, 0, keys)}
        else:
            inputs = [input_position(schema, key) for key in keys]
            places = {j: np.arange(int(np.prod(raw_shape(schema, j)))) for j in inputs}
    places = {j: index for j, index in places.items() if len(index)}
    if not places:
        raise ValueError("vary names no setting")
    return places


def _choose(schema: Schema, j: int, chosen: Any) -> Array:
    """The places that a mask, or some column labels, stand for."""
    shape = raw_shape(schema, j)
    if _is_mask(chosen):
        try:
            return np.flatnonzero(np.broadcast_to(chosen, shape))
        except ValueError:
            raise ValueError(
                f"vary's mask for input {schema.keys[j]!r} has shape {np.shape(chosen)}, which "
                f"does not suit one sample's {shape}"
            ) from None
    return np.array(
        list(dict.fromkeys(column_place(schema, j, key) for key in _listed(chosen))), int
    )


def _check_bounds(schema: Schema, n: int, places: dict[int, Array], bounds: Any) -> Array:
    """The lower and upper bounds, of shape (2, n, n_settings)."""
    by_input = {j: np.empty((2, n, len(index))) for j, index in places.items()}
    for limits in by_input.values():
        limits[0], limits[1] = -np.inf, np.inf
    if not isinstance(bounds, Mapping):
        pending = [] if bounds is None else [_Bound(j, None, bounds) for j in places]
    else:
        pending = [bound for item in bounds.items() for bound in _bounds_of(schema, places, *item)]
    for j, column, pair in pending:
        owner = f"input {schema.keys[j]!r}" if column is None else describe(schema, j, column)
        name = f"bounds for {owner}"
        if j not in places or (column is not None and column not in places[j]):
            raise ValueError(f"there are {name}, which is not varied")
        if hasattr(pair, "lb"):  # scipy.optimize.Bounds
            pair = pair.lb, pair.ub
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise ValueError(f"{name} must be a pair (low, high), got {pair!r}")
        labels = columns_of(schema.labels[j]) if column is None else None
        for limit, value in zip(by_input[j], pair, strict=True):
            if value is not None:
                value = by_label(value, labels, name)
                where = slice(None) if column is None else places[j] == column
                values = _on_places(value, name, n, raw_shape(schema, j), places[j], column)
                limit[:, where] = np.where(np.isnan(values), limit[:, where], values)
    both = np.concatenate(list(by_input.values()), axis=2)
    if (both[0] > both[1]).any() or np.isposinf(both[0]).any() or np.isneginf(both[1]).any():
        raise ValueError("no value meets the bounds: a low one is above its high one")
    return both


def _bounds_of(schema: Schema, places: dict[int, Array], key: Any, pair: Any) -> list[_Bound]:
    """One item of a dict of bounds: an input's pair, its dict by column, or a column's pair."""
    if is_input(schema, key):
        j = input_position(schema, key)
        if isinstance(pair, Mapping):
            return [
                _Bound(j, column_place(schema, j, label), bound) for label, bound in pair.items()
            ]
        return [_Bound(j, None, pair)]
    owners = [j for j in places if str(key) in map(str, columns_of(schema.labels[j]) or ())]
    if len(owners) != 1:
        raise ValueError(
            f"bounds has {key!r}, which is neither an input nor a column of one varied input"
        )
    return [_Bound(owners[0], column_place(schema, owners[0], key), pair)]


def _on_places(
    value: Any, name: str, n: int, shape: Shape, places: Array, column: int | None
) -> Array:
    """A bound broadcasts to its input; or has one value for each of the input's settings."""
    if column is not None:
        return broadcast(value, name, (n,))[:, None]
    if len(places) < np.prod(shape) and np.shape(value)[-1:] == places.shape != shape[-1:]:
        return broadcast(value, name, (n, len(places)))
    return broadcast(value, name, (n, *shape)).reshape(n, int(np.prod(shape)))[:, places]


def _check_constraints(constraints: Any, size: int) -> tuple[Array, Array, Array]:
    """A, lb and ub of all the constraints ``lb <= A @ settings <= ub``, stacked."""
    rows, lows, highs = [np.empty((0, size))], [np.empty(0)], [np.empty(0)]
    for constraint in [] if constraints is None else _listed(constraints):
        if not all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
            raise TypeError(
                f"constraints must be scipy.optimize.LinearConstraints, got {constraint!r}"
            )
        matrix = np.atleast_2d(
            constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        ).astype(float)
        if matrix.shape[1:] != (size,) or not np.isfinite(matrix).all():
            raise ValueError(
                f"a constraint needs a finite column for each of the {size} settings, but has "
                f"shape {matrix.shape}"
            )
        rows.append(matrix)
        lows.append(np.fmax(np.broadcast_to(constraint.lb, len(matrix)), -np.inf))
        highs.append(np.fmin(np.broadcast_to(constraint.ub, len(matrix)), np.inf))
    return np.vstack(rows), np.concatenate(lows), np.concatenate(highs)


def _encoded(schema: Schema, j: int, places: Array) -> Array:
    """The positions of these numeric columns after one-hot encoding."""
    if (encoding := schema.encodings.get(j)) is None:
        return places
    for place in places.tolist():
        if encoding.levels[place] is not None or place in encoding.times:
            raise ValueError(f"{describe(schema, j, place)} holds no numbers, and cannot be varied")
    return np.asarray(np.searchsorted(encoding.owners, places))


def _is_mask(value: Any) -> bool:
    return not isinstance(value, str) and np.asarray(value).dtype == bool


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) or np.ndim(value) else [value]
