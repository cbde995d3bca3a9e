"""The grid that one input's runs are put on."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mtot._align.runs import Channels, Runs
from mtot._arguments import check_choice, check_count, check_flag, check_number
from mtot._data.labels import Labels
from mtot._kernels import resample
from mtot._machine import check_memory
from mtot._types import Array, Shape

WAYS = ("pad", "stretch")
_LONGEST = 4.0  # times the median duration; one stuck run must not set the grid for all


class Grid(NamedTuple):
    """Even steps: from each run's start to its end if it is stretched, and else up to `end`."""

    way: str
    channels: Channels
    steps: int
    end: float
    # A stretched run's duration is one more channel, scaled by this to vary as the others do.
    duration_factor: float = 1.0

    @classmethod
    def learn(cls, runs: Runs, way: str, counted: Array, imputes: bool) -> Grid:
        """From the `counted` runs; it has about as many steps as those have readings."""
        assert runs.channels is not None
        durations = runs.durations[counted]
        lengths = np.array([run.shape[-1] for run in runs.values])[counted]
        if way == "pad":
            if not (moves := durations > 0).any():
                return cls(way, runs.channels, 1, 0.0)
            step = float(np.median(durations[moves] / (lengths[moves] - 1)))
            end = min(durations.max(), _LONGEST * np.median(durations[moves]))
            count = math.ceil(round(end / step, 6))  # or rounding might add a step
            return cls(way, runs.channels, count + 1, count * step)
        grid = cls(way, runs.channels, round(np.median(lengths)), 1.0)
        ranges = _interdecile_ranges(grid(runs, imputes)[counted])
        usual = math.sqrt(np.mean(ranges[:-1] ** 2))
        of_duration = float(ranges[-1, 0] or np.ptp(durations))
        return grid._replace(duration_factor=usual / of_duration if usual and of_duration else 1.0)

    @property
    def shape(self) -> Shape:
        return self.channels.size + (self.way == "stretch"), self.steps

    @property
    def labels(self) -> Labels:
        names = self.channels.names or [f"channel {c}" for c in range(self.channels.size)]
        is_stretched = self.way == "stretch"
        time = (
            "share of the run" if is_stretched else "seconds" if self.channels.is_dated else "time"
        )
        ticks = (
            np.array([*names, *["duration"] * is_stretched]),
            np.linspace(0, self.end, self.steps),
        )
        return Labels("xarray", ("channel", time), ticks)

    def __call__(self, runs: Runs, imputes: bool) -> Array:
        """Of shape (n_runs, channels, steps). If it `imputes`, NaN is interpolated."""
        n, count = len(runs.values), self.channels.size
        check_memory(8 * n * math.prod(self.shape), f"{runs.label} on its grid", "Pass fewer runs.")
        result, ends = np.empty((n, *self.shape)), np.full(n, self.end)
        if self.way == "stretch":
            ends, result[:, count] = runs.durations, self.duration_factor * runs.durations[:, None]
        for i in resample(runs.values, runs.times, ends, result[:, :count]):
            interpolated = _interpolated(
                runs.values[i].reshape(count, -1), runs.times[i], runs.name(i), imputes
            )
            resample([interpolated], [runs.times[i]], ends[i : i + 1], result[i : i + 1, :count])
        is_single = n and all(run.dtype == np.float32 for run in runs.values)
        return result.astype(np.float32) if is_single else result

    def to_fields(self) -> dict[str, Any]:
        return self._asdict() | {"channels": self.channels._asdict()}

    @classmethod
    def from_fields(cls, tree: dict[str, Any], shape: Shape) -> Grid:
        channels = tree["channels"]
        names = None if channels["names"] is None else tuple(map(str, channels["names"]))
        grid = cls(
            check_choice(tree["way"], "the way of aligning", WAYS),
            Channels(
                check_count(channels["size"], "channels"),
                names,
                check_flag(channels["is_dated"], "dated"),
            ),
            check_count(tree["steps"], "steps"),
            *(check_number(tree[name], name) for name in ("end", "duration_factor")),
        )
        if grid.shape != shape or (names is not None and len(names) != grid.channels.size):
            raise ValueError(f"the grid of the runs does not suit shape {shape}")
        return grid


def _interdecile_ranges(samples: Array) -> Array:
    """Each entry's interdecile range over about 1000 samples at most, ignoring NaN."""
    ordered = np.sort(samples[:: math.ceil(len(samples) / 1000)], axis=0)  # NaN goes last
    last = np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0)
    low, high = np.take_along_axis(ordered, np.array([last // 10, last - last // 10]), 0)
    return np.asarray(np.nan_to_num(high - low), float)


def _interpolated(run: Array, times: Array | None, name: str, imputes: bool) -> Array:
    """Interpolate NaN linearly in (channels, readings). A channel of only NaN stays missing."""
    if np.isinf(run).any():
        raise ValueError(f"{name} contains inf")
    if not imputes:
        raise ValueError(
            f"{name} contains NaN or masked entries. Fit with missing='impute' to bridge them"
        )
    times, run = np.arange(run.shape[1]) if times is None else times, run.copy()
    for channel, missing in zip(run, np.isnan(run), strict=True):
        if not missing.all():
            channel[missing] = np.interp(times[missing], times[~missing], channel[~missing])
    return run
