"""Reading a user's runs: each one's channels, and the times of its readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtot._align.clocks import (
    as_column,
    clock_column,
    elapsed,
    index_stamps,
    is_clock_name,
    warn_of_clock_channels,
    warn_of_row_numbers,
)
from mtot._data.arrays import as_floats, is_a
from mtot._data.labels import Labels, labels_of
from mtot._data.matching import matched
from mtot._data.ragged import runs_in
from mtot._data.sample_axis import has_dates, sample_index
from mtot._data.tables import unwrapped
from mtot._types import Array


class Channels(NamedTuple):
    """What all the runs of an input share."""

    size: int
    names: tuple[str, ...] | None  # if they are data frames
    is_dated: bool  # whether their time stamps are dates or durations, and not bare numbers
    dim: str | None = None  # if they are DataArrays: the channels' dimension
    ticks: tuple[str, ...] | None = None  # and its coordinate
    reads_ranges: bool = True  # format 3 took no RangeIndex for time stamps, whatever its step


class Runs(NamedTuple):
    values: list[Array]  # each of channels x readings, or of readings alone
    times: list[Array | None]  # since the first reading; None where they just count the readings
    durations: Array
    channels: Channels | None  # if there is any run
    label: str
    keys: Sequence[Any]
    index: Any  # the samples' labels, or None

    def name(self, i: int) -> str:
        return f"run {self.keys[i]!r} of {self.label}"


def read_runs(value: Any, label: str, expected: Channels | None = None) -> Runs:
    """All must have the `expected` channels, or else those of the first."""
    items, is_training = runs_in(value), expected is None
    least = 3 if expected is not None and expected.size > 1 else 2  # axes of stacked runs
    if items is None and (np.ndim(value) < least or _is_frame(value)) and not _is_empty(value):
        raise ValueError(
            f"{label} must hold a run for each sample, as at fit; one run alone goes in a list"
        )
    items = list(value) if items is None else items
    keys = list(value) if isinstance(value, Mapping) else range(len(items))
    runs, durations = Runs([], [], np.empty(0), expected, label, keys, sample_index(value)), []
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
    if is_training and expected is not None and not expected.is_dated:
        if all(times is not None for times in runs.times) and not _has_clock(items[0], expected):
            warn_of_row_numbers(items, label)
        if expected.names:
            warn_of_clock_channels(runs.values, expected.names, label)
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


def _has_clock(run: Any, channels: Channels) -> bool:
    """Whether a frame has a column of time stamps beside its channels."""
    return _is_frame(run) and run.shape[1] > channels.size


def _read(run: Any, name: str, expected: Channels | None) -> tuple[Array, Array | None, Channels]:
    """One run's values, its elapsed times if it has time stamps, and its channels."""
    stamps = names = dim = ticks = None
    if is_a(run, "pandas", "DataFrame", "Series"):
        stamps = index_stamps(run.index, name, expected is None or expected.reads_ranges)
    if _is_frame(run):
        run, stamps, names = _from_frame(run, stamps, name, expected and expected.names)
    elif is_a(run, "xarray", "DataArray") and run.ndim:
        if run.ndim == 2:
            run, dim, ticks = _from_data_array(run, name, expected)
        stamps = run[run.dims[-1]].values if run.dims[-1] in run.coords else None
    values = as_floats(run, name)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} has shape {values.shape}, but must be channels x time, or time")
    if not values.size:
        raise ValueError(f"{name} is empty: its shape is {values.shape}. Leave that sample out")
    is_dated = stamps is not None and stamps.dtype.kind in "Mm"
    channels = Channels(values.size // values.shape[-1], names, is_dated, dim, ticks)
    return values, None if stamps is None else elapsed(stamps, name), channels


def _from_frame(
    frame: Any, stamps: Array | None, name: str, order: tuple[str, ...] | None
) -> tuple[Array, Array | None, tuple[str, ...]]:
    """A column of time stamps overrides the `stamps` of the index."""
    frame = unwrapped(frame, None if order is None else Labels("table", None, (np.array(order),)))
    labels = labels_of(frame)
    assert labels is not None
    if labels.kind == "pandas" and all(dtype.kind in "fiub" for dtype in frame.dtypes):
        arrays = list(as_floats(frame, name).T)
    elif labels.kind == "pandas":
        arrays = [as_column(column) for _, column in frame.items()]
    else:
        arrays = [as_column(frame[column]) for column in labels.names]
    if len(columns := dict(zip(labels.names, arrays, strict=True))) < len(arrays):
        raise ValueError(f"{name} has two columns of one name: keep only one")
    has_stamps = stamps is not None and (stamps.dtype.kind not in "iu" or frame.index.name)
    if (clock := clock_column(columns, name, order or (), bool(has_stamps))) is not None:
        stamps = columns.pop(clock)
    names = order if order is not None and set(order) == set(columns) else tuple(columns)
    rows = [as_floats(columns[key], f"column {key!r} of {name}") for key in names]
    return np.array(rows).reshape(len(rows), frame.shape[0]), stamps, names


def _from_data_array(
    run: Any, name: str, expected: Channels | None
) -> tuple[Any, str | None, tuple[str, ...] | None]:
    """The run as channels x time, in the expected order; and the labels of its channels."""
    if expected is None:
        first, last = (is_clock_name(dim) or has_dates(run, dim) for dim in run.dims)
        run = run.T if first and not last else run
        labels = labels_of(run.T)
        assert labels is not None
        ticks = labels.ticks[0]
        return run, str(run.dims[0]), None if ticks is None else tuple(ticks.astype(str).tolist())
    if expected.dim is not None:
        known = None if expected.ticks is None else np.array(expected.ticks)
        [readings], _ = matched([run.T], [name], [Labels("xarray", (expected.dim,), (known,))])
        run = readings.T
    return run, expected.dim, expected.ticks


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
