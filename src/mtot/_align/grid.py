"""The grid that one input's runs are put on."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mtot._align.runs import Channels, Runs
from mtot._arguments import check_choice, check_count, check_flag, check_number
from mtot._data.labels import Labels
from mtot._exceptions import warn
from mtot._kernels import resample
from mtot._machine import check_memory
from mtot._types import Array, Shape

WAYS = ("pad", "stretch")
_LONGEST = 4.0  # times the median duration; one stuck run must not set the grid for all
_UNUSUAL = 1.5  # a new run warns if it is this many times shorter or longer than any at fit
_LEAST_SPREAD = 0.1  # in steps: durations that differ by less are all the same
_BRIDGED, _LEAST_BRIDGED = 20, 2  # NaN are interpolated over a twentieth of the steps, or over 2


class Grid(NamedTuple):
    """Even steps: from each run's start to its end if it is stretched, and else up to `end`."""

    way: str
    channels: Channels
    steps: int
    end: float
    # A stretched run's duration is one more channel, scaled by this to vary as the others do.
    duration_factor: float = 1.0
    # Format 3 kept neither: the least and the greatest duration at fit,
    durations: tuple[float, float] | None = None
    bridged: int | None = None  # and the most consecutive NaN that are interpolated

    @classmethod
    def learn(cls, runs: Runs, way: str, counted: Array, imputes: bool) -> Grid:
        """From the `counted` runs; it has about as many steps as those have readings."""
        assert runs.channels is not None
        durations = runs.durations[counted]
        lengths = np.array([run.shape[-1] for run in runs.values])[counted]
        steps, end = round(np.median(lengths)), 1.0
        if way == "pad":
            steps, end = _clock_steps(durations, lengths)
        extremes = float(durations.min()), float(durations.max())
        bridged = max(steps // _BRIDGED, _LEAST_BRIDGED)
        grid = cls(way, runs.channels, steps, end, 1.0, extremes, bridged)
        if way == "pad":
            return grid
        if np.ptp(durations) <= _LEAST_SPREAD * np.median(durations) / steps:
            return grid._replace(duration_factor=0.0)
        ranges = _interdecile_ranges(grid(runs, imputes)[counted])
        usual = math.sqrt(np.mean(ranges[:-1] ** 2))
        of_duration = float(ranges[-1, 0] or np.ptp(durations))
        return grid._replace(duration_factor=usual / of_duration or 1.0)

    def weights(self, emphasis: float) -> Array:
        """For each channel, (channels, 1): at an emphasis of 1 the duration equals all the rest."""
        count = self.channels.size
        return np.append(np.ones(count), emphasis * math.sqrt(count))[:, None]

    @property
    def shape(self) -> Shape:
        return self.channels.size + (self.way == "stretch"), self.steps

    @property
    def labels(self) -> Labels:
        names = self.channels.names or [f"channel {c}" for c in range(self.channels.size)]
        names = [f"{self.channels.dim} {tick}" for tick in self.channels.ticks or ()] or names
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
                runs.values[i].reshape(count, -1),
                runs.times[i],
                runs.name(i),
                imputes,
                self.bridged,
            )
            resample([interpolated], [runs.times[i]], ends[i : i + 1], result[i : i + 1, :count])
        is_single = n and all(run.dtype == np.float32 for run in runs.values)
        return result.astype(np.float32) if is_single else result

    def warn_of_unusual_durations(self, runs: Runs) -> None:
        shortest, longest = self.durations or (0.0, self.end if self.way == "pad" else np.inf)
        for is_unusual, word, limit in (
            (runs.durations < shortest / _UNUSUAL, "shorter", shortest),
            (runs.durations > longest * _UNUSUAL, "longer", longest),
        ):
            if count := np.count_nonzero(is_unusual):
                first = int(is_unusual.argmax())
                warn(
                    f"{count} run(s) are far {word} than any at fit, so the model may be wrong for "
                    f"them: {runs.name(first)} lasts {runs.durations[first]:.4g}, not {limit:.4g}"
                )

    def to_fields(self) -> dict[str, Any]:
        return self._asdict() | {"channels": self.channels._asdict()}

    @classmethod
    def from_fields(cls, tree: dict[str, Any], shape: Shape) -> Grid:
        channels = tree["channels"]
        names, ticks = (channels[k] and tuple(map(str, channels[k])) for k in ("names", "ticks"))
        durations = tree["durations"] and [check_number(x, "durations") for x in tree["durations"]]
        grid = cls(
            check_choice(tree["way"], "the way of aligning", WAYS),
            Channels(
                check_count(channels["size"], "channels"),
                names,
                check_flag(channels["is_dated"], "dated"),
                channels["dim"] and str(channels["dim"]),
                ticks,
                check_flag(channels["reads_ranges"], "reads_ranges"),
            ),
            check_count(tree["steps"], "steps"),
            check_number(tree["end"], "end"),
            check_number(tree["duration_factor"], "duration_factor"),
            (durations[0], durations[1]) if durations else None,
            tree["bridged"] and check_count(tree["bridged"], "bridged"),
        )
        sizes = {len(labels) for labels in (names, ticks) if labels is not None}
        if grid.shape != shape or sizes - {grid.channels.size}:
            raise ValueError(f"the grid of the runs does not suit shape {shape}")
        return grid


def _clock_steps(durations: Array, lengths: Array) -> tuple[int, float]:
    """How many steps at the usual spacing of the readings cover the runs, and where they end."""
    if not (moves := durations > 0).any():
        return 1, 0.0
    step = float(np.median(durations[moves] / (lengths[moves] - 1)))
    end = min(durations.max(), _LONGEST * np.median(durations[moves]))
    count = math.ceil(round(end / step, 6))  # or rounding might add a step
    return count + 1, count * step


def _interdecile_ranges(samples: Array) -> Array:
    """Each entry's interdecile range over about 1000 samples at most, ignoring NaN."""
    ordered = np.sort(samples[:: math.ceil(len(samples) / 1000)], axis=0)  # NaN goes last
    last = np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0)
    low, high = np.take_along_axis(ordered, np.array([last // 10, last - last // 10]), 0)
    return np.asarray(np.nan_to_num(high - low), float)


def _interpolated(
    run: Array, times: Array | None, name: str, imputes: bool, most: int | None
) -> Array:
    """Interpolate NaN linearly in (channels, readings), where at most `most` are consecutive.

    The rest stay missing, so that the model's imputer fills them and the intervals widen.
    """
    if np.isinf(run).any():
        raise ValueError(f"{name} contains inf")
    if not imputes:
        raise ValueError(
            f"{name} contains NaN or masked entries. Fit with missing='impute' to bridge them"
        )
    times, run = np.arange(run.shape[1]) if times is None else times, run.copy()
    for channel, missing in zip(run, np.isnan(run), strict=True):
        if not missing.all():
            stretch = np.cumsum(~missing)  # the same for consecutive NaN
            short = missing & (np.bincount(stretch, missing)[stretch] <= (most or np.inf))
            channel[short] = np.interp(times[short], times[~missing], channel[~missing])
    return run
