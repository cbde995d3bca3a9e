"""Reading a user's runs: each one's channels, and the times of its readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtot._data.arrays import as_floats, is_a
from mtot._data.labels import labels_of
from mtot._data.ragged import runs_in
from mtot._types import Array

_TIME = "time"  # the name of a column of numbers that are time stamps


class Channels(NamedTuple):
    """What all the runs of an input share."""

    size: int
    names: tuple[str, ...] | None  # if they are data frames
    is_dated: bool  # whether their time stamps are dates or durations, and not bare numbers


class Runs(NamedTuple):
    values: list[Array]  # each of channels x readings, or of readings alone
    times: list[Array | None]  # since the first reading; None where they just count the readings
    durations: Array
    channels: Channels | None  # if there is any run
    label: str
    keys: Sequence[Any]

    def name(self, i: int) -> str:
        return f"run {self.keys[i]!r} of {self.label}"


def read_runs(value: Any, label: str, expected: Channels | None = None) -> Runs:
    """All must have the `expected` channels, or else those of the first."""
    items = runs_in(value)
    least = 3 if expected is not None and expected.size > 1 else 2  # axes of stacked runs
    if items is None and (np.ndim(value) < least or _is_frame(value)) and not _is_empty(value):
        raise ValueError(
            f"{label} must hold a run for each sample, as at fit; one run alone goes in a list"
        )
    items = list(value) if items is None else items
    keys = list(value) if isinstance(value, Mapping) else range(len(items))
    runs, durations = Runs([], [], np.empty(0), expected, label, keys), []
    is_plain = expected is not None and expected.names is None and not expected.is_dated
    for i, run in enumerate(items):
        times = None
        if not (is_plain and _is_ready(run, expected)):
            run, times, channels = _read(run, runs.name(i), expected)
            expected = _checked(channels, expected or channels, runs.name(i))
            is_plain = channels.names is None and not channels.is_dated
        runs.values.append(run)
        runs.times.append(times)
        durations.append(run.shape[-1] - 1 if times is None else times[-1])
    return runs._replace(durations=np.array(durations, float), channels=expected)


def _is_empty(value: Any) -> bool:
    return hasattr(value, "__len__") and not _is_frame(value) and not len(value)


def _is_ready(run: Any, expected: Channels | None) -> bool:
    """Whether the run is already a float array with the expected channels."""
    if expected is None or type(run) is not np.ndarray or run.dtype.kind != "f" or not run.size:
        return False
    return run.shape[:-1] == (expected.size,) or (run.ndim == 1 and expected.size == 1)


def _is_frame(run: Any) -> bool:
    return (labels := labels_of(run)) is not None and labels.dims is None


def _read(run: Any, name: str, expected: Channels | None) -> tuple[Array, Array | None, Channels]:
    """One run's values, its elapsed times if it has time stamps, and its channels."""
    stamps = names = None
    if _is_frame(run):
        run, stamps, names = _from_frame(run, name, expected and expected.names)
    elif is_a(run, "pandas", "Series"):
        stamps = _index_stamps(run)
    elif is_a(run, "xarray", "DataArray") and run.ndim and run.dims[-1] in run.coords:
        stamps = run[run.dims[-1]].values
    values = as_floats(run, name)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {values.shape}, but must be channels x time, or time")
    if not values.size:
        raise ValueError(f"{name} is empty: its shape is {values.shape}. Leave that sample out")
    is_dated = stamps is not None and stamps.dtype.kind in "Mm"
    channels = Channels(values.size // values.shape[-1], names, is_dated)
    return values, None if stamps is None else _elapsed(stamps, name), channels


def _from_frame(
    frame: Any, name: str, order: tuple[str, ...] | None
) -> tuple[Array, Array | None, tuple[str, ...]]:
    """Time stamps are a column of dates, or one called "time"; or else a pandas frame's index."""
    labels = labels_of(frame)
    assert labels is not None
    stamps = _index_stamps(frame) if labels.kind == "pandas" else None
    if labels.kind == "pandas" and all(dtype.kind in "fiub" for dtype in frame.dtypes):
        arrays = list(as_floats(frame, name).T)
    elif labels.kind == "pandas":
        arrays = [_as_array(column) for _, column in frame.items()]
    else:
        arrays = [np.asarray(frame[column]) for column in labels.names]
    columns = dict(zip(labels.names, arrays, strict=True))
    clocks = [key for key, array in columns.items() if array.dtype.kind in "Mm"]
    if len(columns) < len(arrays) or len(clocks) > 1:
        raise ValueError(f"{name} has two columns of one name, or of dates: keep only one")
    if clocks or _TIME in columns:
        stamps = columns.pop(clocks[0] if clocks else _TIME)
    names = order if order is not None and set(order) == set(columns) else tuple(columns)
    rows = [as_floats(columns[key], f"column {key!r} of {name}") for key in names]
    return np.array(rows).reshape(len(rows), frame.shape[0]), stamps, names


def _index_stamps(table: Any) -> Array | None:
    """A pandas index as time stamps, unless it is a default `RangeIndex`."""
    return None if is_a(table.index, "pandas", "RangeIndex") else _as_array(table.index)


def _as_array(column: Any) -> Array:
    """Of a pandas column or index. Dates with a time zone come in UTC."""
    if getattr(column.dtype, "tz", None) is not None:
        return np.asarray(column.array.tz_convert(None))
    if column.dtype.kind in "Mm":
        return np.asarray(column)
    return np.asarray(column.to_numpy(na_value=np.nan) if column.hasnans else column)


def _elapsed(stamps: Array, name: str) -> Array:
    """The time since the first stamp; in seconds, if they are dates."""
    if stamps.dtype.kind in "Mm":
        times = (stamps - stamps[0]) / np.timedelta64(1, "s")
    elif stamps.dtype.kind in "iu":  # which may have more digits than a float
        times = (stamps.astype(np.int64) - int(stamps[0])).astype(float)
    else:
        times = as_floats(stamps, f"the time stamps of {name}").astype(float)
        times = times - np.nan_to_num(times[0], posinf=0, neginf=0)
    if not np.isfinite(times).all():
        raise ValueError(f"{name} lacks the time stamp of reading {np.isfinite(times).argmin()}")
    if (is_back := times[1:] < times[:-1]).any():
        raise ValueError(
            f"the time stamps of {name} go backwards at reading {is_back.argmax() + 1}: sort it"
        )
    return np.asarray(times)


def _checked(channels: Channels, expected: Channels, name: str) -> Channels:
    if channels.names != expected.names:
        actual, wanted = (c.names and f"the columns {list(c.names)}" for c in (channels, expected))
        raise ValueError(
            f"{name} has {actual or 'no named columns'}, but must have {wanted or 'none'}, as the "
            "first run at fit has"
        )
    if channels.size != expected.size:
        raise ValueError(
            f"{name} has {channels.size} channel(s), but must have {expected.size}, as the first "
            "run at fit has. An array must be channels x time: if time comes first, pass its "
            "transpose"
        )
    if channels.is_dated != expected.is_dated:
        kind = "dates or durations" if expected.is_dated else "numbers"
        raise ValueError(
            f"the time stamps of {name} must be {kind}, as those of the first run at fit"
        )
    return expected
