"""The time stamps of a run: where to find them, and the time that has elapsed at each."""

from __future__ import annotations

import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mtot._data.arrays import as_floats, is_a
from mtot._exceptions import warn
from mtot._types import Array

TIME = "time"  # a column of this name always holds the time stamps
_CLOCK_NAMES = {TIME, "timestamp", "time_stamp", "datetime"}  # in any case


def is_clock_name(name: Any) -> bool:
    return str(name).lower() in _CLOCK_NAMES


def clock_column(
    columns: Mapping[str, Array], name: str, channels: Collection[str], has_stamps: bool
) -> str | None:
    """The column of dates, or of the name "time"; else, for want of stamps, one named like that."""
    dated = [key for key, array in columns.items() if array.dtype.kind in "Mm"]
    if len(dated) > 1:
        raise ValueError(f"{name} has two columns of dates, {dated[:2]}: keep only one")
    if dated or TIME in columns:
        return dated[0] if dated else TIME
    for key, array in columns.items():
        if not is_clock_name(key) or key in channels or array.dtype.kind not in "fiu":
            continue
        if channels or (not has_stamps and (array[1:] >= array[:-1]).all()):
            return key
    return None


def time_level(index: Any) -> int:
    """Which level of a pandas MultiIndex holds the time: by its name, by its dates, or the last."""
    levels = range(index.nlevels)
    named = [k for k in levels if is_clock_name(index.names[k])]
    dated = [k for k in levels if as_column(index.levels[k][:1]).dtype.kind in "Mm"]
    return (named or dated or levels)[-1]


def index_stamps(index: Any, name: str, reads_ranges: bool) -> Array | None:
    """A pandas index as time stamps; None if it just counts the readings."""
    if is_a(index, "pandas", "MultiIndex"):
        level = time_level(index)
        if index.droplevel(level).nunique() > 1:
            raise ValueError(f"the MultiIndex of {name} holds several runs: use mtot.split_runs")
        index = index.get_level_values(level)
    if is_a(index, "pandas", "RangeIndex") and not (reads_ranges and index.step > 1):
        return None
    return as_column(index)


def as_column(column: Any) -> Array:
    """A column or index of any library. Dates come in UTC, and times of day as durations."""
    if is_a(column, "polars", "Series") and str(column.dtype) == "Time":
        column = column.cast(sys.modules["polars"].Duration)
    if not is_a(column, "pandas", "Series", "Index"):
        return np.asarray(column)
    if is_a(column.dtype, "pandas", "PeriodDtype"):
        return np.asarray(column.array.to_timestamp())
    if is_a(column.dtype, "pandas", "ArrowDtype") and column.dtype.kind in "Mm":
        return np.asarray(sys.modules["pyarrow"].array(column.array))
    if getattr(column.dtype, "tz", None) is not None:
        return np.asarray(column.array.tz_convert(None))
    if column.dtype.kind in "Mm" or not column.hasnans:
        return np.asarray(column)
    return np.asarray(column.to_numpy(na_value=np.nan))


def elapsed(stamps: Array, name: str) -> Array:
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


def warn_of_row_numbers(runs: Sequence[Any], label: str) -> None:
    """A `groupby` on a log of interleaved runs leaves them the log's row numbers as an index."""
    indexes = [run.index for run in runs if is_a(run, "pandas", "DataFrame", "Series")]
    if len(indexes) < 2 or any(i.name is not None or i.dtype.kind not in "iu" for i in indexes):
        return
    numbers, spans = np.concatenate(indexes), sum(i[-1] - i[0] for i in indexes)
    if len(np.unique(numbers)) == len(numbers) and spans > np.ptp(numbers):
        warn(
            f"the index of the runs of {label} is taken for time stamps, but looks like the row "
            "numbers of one table: use mtot.split_runs, or name the index if it is a clock"
        )


def warn_of_clock_channels(values: Sequence[Array], names: Sequence[str], label: str) -> None:
    """A clock rises in every run and is not reset, so new runs would all be extrapolated."""
    firsts, lasts = (np.array([run[:, k] for run in values]) for k in (0, -1))
    for c in np.flatnonzero(firsts.std(axis=0) > np.median(lasts - firsts, axis=0)).tolist():
        if all(run.shape[1] > 2 and (np.diff(run[c]) > 0).all() for run in values):
            warn(
                f"column {names[c]!r} of the runs of {label} rises like a clock, but is taken for "
                f"a sensor: if it holds the time stamps, rename it {TIME!r}"
            )
