"""Validation of what `invert` may change, and how far."""

from __future__ import annotations

import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._caching import Latest, cached
from mtot._control.bounds import check_bounds
from mtot._control.naming import (
    column_place,
    columns_of,
    describe,
    input_position,
    is_input,
    raw_shape,
)
from mtot._data.broadcasting import Layout, broadcast
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._linalg import slices_of
from mtot._types import Array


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

    def of(self, sample: list[Array]) -> Array:
        """The settings, (n_settings,), of a sample whose inputs have a first axis of one."""
        return np.concatenate([sample[j].take(index) for j, index in self.entries.items()])

    def put_into(self, sample: list[Array], values: Array) -> list[Array]:
        """A copy of the sample, with these settings."""
        inputs = list(sample)
        for (j, index), columns in zip(self.entries.items(), self.columns, strict=True):
            inputs[j] = inputs[j].copy()
            inputs[j].put(index, values[columns])
        return inputs


def check_settings(schema: Schema, samples: Samples, latest: Latest, *arguments: Any) -> Settings:
    """From `vary`, `bounds` and `constraints`; memoized for the latest arguments."""
    try:
        key: object = pickle.dumps((samples.n, samples.index, arguments))
    except Exception:  # pickling may fail in any way, which only costs the shortcut
        key = object()
    return latest.get("settings", key, lambda: _check(schema, samples, *arguments))


def _check(schema: Schema, samples: Samples, vary: Any, bounds: Any, constraints: Any) -> Settings:
    places = _check_vary(schema, vary)
    entries = {j: _encoded(schema, j, index) for j, index in places.items()}
    low, high = check_bounds(schema, samples, places, bounds)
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
    if _is_mask(chosen):
        layout = Layout(1, None, raw_shape(schema, j), schema.labels[j])
        return np.flatnonzero(
            broadcast(chosen, f"vary's mask for input {schema.keys[j]!r}", layout) == 1
        )
    return np.array(
        list(dict.fromkeys(column_place(schema, j, key) for key in _listed(chosen))), int
    )


def _check_constraints(constraints: Any, size: int) -> tuple[Array, Array, Array]:
    """A, lb and ub of all the constraints ``lb <= A @ settings <= ub``, stacked."""
    rows, lows, highs = [np.empty((0, size))], [np.empty(0)], [np.empty(0)]
    for constraint in [] if constraints is None else _listed(constraints):
        if not all(hasattr(constraint, name) for name in ("A", "lb", "ub")):
            raise TypeError(
                f"constraints must be scipy.optimize.LinearConstraints, got {constraint!r}"
            )
        dense = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        matrix = np.atleast_2d(np.asarray(dense, float))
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
    is_nullable = str(getattr(value, "dtype", "")) == "boolean"
    return not isinstance(value, str) and (is_nullable or np.asarray(value).dtype == bool)


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) or np.ndim(value) else [value]
