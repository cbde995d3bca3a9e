"""The arguments of `invert`, checked: what may change and how far, and what is wanted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import is_integer
from mtot._data.arrays import as_floats, is_a
from mtot._data.labels import Labels, check_labels, labels_of
from mtot._data.schema import Schema
from mtot._linalg import slices_of
from mtot._types import Array, Shape


class Settings(NamedTuple):
    """The entries that may change, side by side in the order in which they were named."""

    places: dict[int, Array]  # by input, the flat positions in what the user passes
    entries: dict[int, Array]  # and in what the model sees, where categories take more room
    low: Array  # (n_samples, n_settings)
    high: Array
    rows: Array  # of the linear constraints
    row_low: Array
    row_high: Array
    columns: list[slice]  # each input's among the settings


class Goals(NamedTuple):
    """Each of shape (n_samples, n_entries). A target is an interval of no width."""

    low: Array
    high: Array
    weights: Array


class _Bound(NamedTuple):
    position: int  # of the input
    column: int | None
    pair: Any


def check_settings(schema: Schema, n: int, vary: Any, bounds: Any, constraints: Any) -> Settings:
    places = _check_vary(schema, vary)
    entries = {j: _encoded(schema, j, own) for j, own in places.items()}
    low, high = _check_bounds(schema, n, places, bounds)
    rows = _check_constraints(constraints, low.shape[1])
    columns = slices_of([len(own) for own in places.values()])
    return Settings(places, entries, low, high, *rows, columns)


def check_goals(
    schema: Schema,
    n: int,
    is_predicted: Array,
    target: Any,
    at_least: Any,
    at_most: Any,
    weights: Any,
) -> Goals:
    def read(value: Any, name: str, default: float) -> Array:
        if value is None:
            return np.broadcast_to(default, (n, is_predicted.size))
        value = _by_label(value, _columns(schema.output_labels), name)
        check_labels(labels_of(value), schema.output_labels, name, "at fit")
        values = _broadcast(value, name, (n, *schema.output_shape)).reshape(n, is_predicted.size)
        if np.isinf(values).any() and (np.isinf(values) & (values != default)).any():
            raise ValueError(f"{name} must be finite, or NaN where any value will do")
        return np.where(np.isnan(values), 0.0 if name == "weights" else default, values)

    if target is None and at_least is None and at_most is None:
        raise ValueError("invert needs a target, at_least or at_most")
    low, high = read(at_least, "at_least", -np.inf), read(at_most, "at_most", np.inf)
    if (low > high).any():
        raise ValueError("at_least is above at_most")
    if target is not None:
        aim = np.minimum(np.maximum(read(target, "target", np.nan), low), high)
        low, high = np.fmax(low, aim), np.fmin(high, aim)
    if ((weights := read(weights, "weights", 1.0)) < 0).any():
        raise ValueError("weights must not be negative")
    return Goals(
        low, high, weights * (is_predicted.reshape(-1) & ((low > -np.inf) | (high < np.inf)))
    )


def describe(schema: Schema, j: int, place: int) -> str:
    """What to call one setting in a message."""
    owner = "X" if len(schema.shapes) == 1 else f"X[{schema.keys[j]!r}]"
    if (columns := _columns(schema.labels[j])) is not None:
        return f"column {columns[place]!r} of {owner}"
    shape = _own_shape(schema, j)
    return f"entry {list(map(int, np.unravel_index(place, shape)))} of {owner}" if shape else owner


def _check_vary(schema: Schema, vary: Any) -> dict[int, Array]:
    if isinstance(vary, Mapping):
        places = {
            _input(schema, key): _choose(schema, _input(schema, key), own)
            for key, own in vary.items()
        }
    elif _is_mask(vary) and len(schema.shapes) == 1:
        places = {0: _choose(schema, 0, vary)}
    else:
        keys = _listed(vary)
        if (
            len(schema.shapes) == 1
            and _columns(schema.labels[0])
            and not all(_is_input(schema, k) for k in keys)
        ):
            places = {0: _choose(schema, 0, keys)}
        else:
            inputs = [_input(schema, key) for key in keys]
            places = {j: np.arange(int(np.prod(_own_shape(schema, j)))) for j in inputs}
    places = {j: own for j, own in places.items() if len(own)}
    if not places:
        raise ValueError("vary names no setting")
    return places


def _choose(schema: Schema, j: int, chosen: Any) -> Array:
    """The places that a mask, or some column labels, stand for."""
    shape = _own_shape(schema, j)
    if _is_mask(chosen):
        try:
            return np.flatnonzero(np.broadcast_to(chosen, shape))
        except ValueError:
            raise ValueError(
                f"vary's mask for input {schema.keys[j]!r} has shape {np.shape(chosen)}, which "
                f"does not suit one sample's {shape}"
            ) from None
    return np.array(list(dict.fromkeys(_column(schema, j, key) for key in _listed(chosen))), int)


def _check_bounds(schema: Schema, n: int, places: dict[int, Array], bounds: Any) -> Array:
    found = {j: np.empty((2, n, len(own))) for j, own in places.items()}
    for sides in found.values():
        sides[0], sides[1] = -np.inf, np.inf
    if not isinstance(bounds, Mapping):
        pending = [] if bounds is None else [_Bound(j, None, bounds) for j in places]
    else:
        pending = [own for item in bounds.items() for own in _bounds_of(schema, places, *item)]
    for j, column, pair in pending:
        owner = f"input {schema.keys[j]!r}" if column is None else describe(schema, j, column)
        name = f"bounds for {owner}"
        if j not in places or (column is not None and column not in places[j]):
            raise ValueError(f"there are {name}, which is not varied")
        if hasattr(pair, "lb"):  # scipy.optimize.Bounds
            pair = pair.lb, pair.ub
        if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
            raise ValueError(f"{name} must be a pair (low, high), got {pair!r}")
        labels = _columns(schema.labels[j]) if column is None else None
        for side, value in zip(found[j], pair, strict=True):
            if value is not None:
                value = _by_label(value, labels, name)
                where = slice(None) if column is None else places[j] == column
                values = _on_places(value, name, n, _own_shape(schema, j), places[j], column)
                side[:, where] = np.where(np.isnan(values), side[:, where], values)
    both = np.concatenate(list(found.values()), axis=2)
    if (both[0] > both[1]).any() or np.isposinf(both[0]).any() or np.isneginf(both[1]).any():
        raise ValueError("no value meets the bounds: a low one is above its high one")
    return both


def _bounds_of(schema: Schema, places: dict[int, Array], key: Any, pair: Any) -> list[_Bound]:
    """One item of a dict of bounds: an input's pair, its dict by column, or a column's pair."""
    if _is_input(schema, key):
        j = _input(schema, key)
        if isinstance(pair, Mapping):
            return [_Bound(j, _column(schema, j, label), own) for label, own in pair.items()]
        return [_Bound(j, None, pair)]
    owners = [j for j in places if str(key) in map(str, _columns(schema.labels[j]) or ())]
    if len(owners) != 1:
        raise ValueError(
            f"bounds has {key!r}, which is neither an input nor a column of one varied input"
        )
    return [_Bound(owners[0], _column(schema, owners[0], key), pair)]


def _on_places(
    value: Any, name: str, n: int, shape: Shape, places: Array, column: int | None
) -> Array:
    """A bound broadcasts to its input; or has one value for each of the input's settings."""
    if column is not None:
        return _broadcast(value, name, (n,))[:, None]
    if len(places) < np.prod(shape) and np.shape(value)[-1:] == places.shape != shape[-1:]:
        return _broadcast(value, name, (n, len(places)))
    return _broadcast(value, name, (n, *shape)).reshape(n, int(np.prod(shape)))[:, places]


def _check_constraints(constraints: Any, size: int) -> tuple[Array, Array, Array]:
    rows, lows, highs = [np.empty((0, size))], [np.empty(0)], [np.empty(0)]
    for own in [] if constraints is None else _listed(constraints):
        if not all(hasattr(own, name) for name in ("A", "lb", "ub")):
            raise TypeError(f"constraints must be scipy.optimize.LinearConstraints, got {own!r}")
        matrix = np.atleast_2d(own.A.toarray() if hasattr(own.A, "toarray") else own.A).astype(
            float
        )
        if matrix.shape[1:] != (size,) or not np.isfinite(matrix).all():
            raise ValueError(
                f"a constraint needs a finite column for each of the {size} settings, but has "
                f"shape {matrix.shape}"
            )
        rows.append(matrix)
        lows.append(np.fmax(np.broadcast_to(own.lb, len(matrix)), -np.inf))
        highs.append(np.fmin(np.broadcast_to(own.ub, len(matrix)), np.inf))
    return np.vstack(rows), np.concatenate(lows), np.concatenate(highs)


def _encoded(schema: Schema, j: int, places: Array) -> Array:
    if (encoding := schema.encodings.get(j)) is None:
        return places
    for place in places.tolist():
        if encoding.levels[place] is not None or place in encoding.times:
            raise ValueError(f"{describe(schema, j, place)} holds no numbers, and cannot be varied")
    return np.asarray(np.searchsorted(encoding.owners, places))


def _own_shape(schema: Schema, j: int) -> Shape:
    if (encoding := schema.encodings.get(j)) is None:
        return schema.shapes[j]
    return () if encoding.columns is None else (len(encoding.columns),)


def _by_label(value: Any, columns: list[Any] | None, name: str) -> Any:
    """A dict or a Series, such as ``table.min()``, is matched to the columns; NaN is the rest."""
    if columns is None or not (isinstance(value, Mapping) or is_a(value, "pandas", "Series")):
        return value
    given, labels = {str(key): own for key, own in value.items()}, list(map(str, columns))
    if unknown := [key for key in given if key not in labels]:
        raise ValueError(f"{name} has {unknown[:5]}, which are not among the columns {labels[:20]}")
    return [given.get(label, np.nan) for label in labels]


def _columns(labels: Labels | None) -> list[Any] | None:
    if labels is None or len(labels.ticks) != 1 or labels.ticks[0] is None:
        return None
    return list(labels.ticks[0].tolist())


def _column(schema: Schema, j: int, label: Any) -> int:
    if (columns := _columns(schema.labels[j])) is None:
        raise ValueError(
            f"input {schema.keys[j]!r} has no column labels, such as {label!r}: pass a boolean mask"
        )
    for place, own in enumerate(columns):
        if own == label or own == str(label):
            return place
    raise ValueError(f"input {schema.keys[j]!r} has no column {label!r}; it has {columns[:20]}")


def _is_input(schema: Schema, key: Any) -> bool:
    """For a lone table whose columns are numbered, a number is a column."""
    if isinstance(key, str):
        return key in (schema.names or ())
    is_column = len(schema.shapes) == 1 and key in (_columns(schema.labels[0]) or ())
    return is_integer(key) and not is_column


def _input(schema: Schema, key: Any) -> int:
    try:
        return schema.position(key)
    except ValueError:
        raise ValueError(f"{key!r} is no input: they are {list(schema.keys)}") from None


def _is_mask(value: Any) -> bool:
    return not isinstance(value, str) and np.asarray(value).dtype == bool


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) or np.ndim(value) else [value]


def _broadcast(value: Any, name: str, shape: Shape) -> Array:
    values = as_floats(value, name).astype(np.float64, copy=False)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {values.shape}, which does not broadcast to {shape}"
        ) from None
