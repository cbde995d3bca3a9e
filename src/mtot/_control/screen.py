"""Which measured runs are fit to learn from, and which of them mark a step change."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._arguments import check_count, check_number
from mtot._exceptions import warn
from mtot._kernels import inner
from mtot._model.array_fields import read_array
from mtot._types import Array

_INPUT_OUTLIER, _MEMORY = 100.0, 20  # times the features' usual squared distance, and its memory
STEP_RUNS = 3  # similar outliers in a row are a step change
_SETTLING = 30  # the offset is the mean of this many runs from a step on
_HASHED = 64  # evenly spaced entries of a response tell it from another


@dataclass
class Screen:
    """Its arrays are replaced, never written to, so a shallow copy is a copy."""

    offset: Array  # (n_entries,), the sum of the step changes
    latest: Array  # (n_entries,), the last error; or the mean of the last `n_alike`
    n_alike: int = 0  # consecutive outliers that resemble each other
    since_step: int = _SETTLING
    usual_distance: float = 1.0  # the features' squared distance from their slowest mean
    fingerprint: int = 0  # of the last run
    n_repeats: int = 0  # of that run, in a row
    n_runs: int = 0  # the rest are totals
    n_steps: int = 0
    n_outliers: int = 0
    n_skipped: int = 0

    def count_repeats(self, features: Array, y: Array) -> int:
        """How often in a row this very run has come before."""
        some = y.flat[:: math.ceil(y.size / _HASHED)]
        fingerprint = zlib.crc32(features.tobytes() + some.tobytes())
        self.n_repeats = self.n_repeats + 1 if fingerprint == self.fingerprint else 0
        self.fingerprint = fingerprint
        if self.n_repeats == STEP_RUNS:
            warn(
                "update is given one identical run again and again, as by a logger on an idle "
                "plant: further repeats are not learned"
            )
        return self.n_repeats

    def is_usual(self, deviation: Array) -> bool:
        """Whether the features are near enough to their mean, not to spoil the regressions.

        The usual distance adapts, so a lasting change soon passes.
        """
        distance, most = inner(deviation, deviation), _INPUT_OUTLIER * self.usual_distance
        self.usual_distance += (min(distance, most) - self.usual_distance) / _MEMORY
        self.usual_distance = max(self.usual_distance, 1.0)
        self.n_outliers += distance > most
        return distance <= most

    def absorbed(self, error: Array, clipping: float) -> Array:
        """What is left to learn of an error, after any step, or the `clipping` of its squares."""
        is_alike = clipping < 1 and _are_alike(error, self.latest)
        if clipping == 1 or (is_alike and not self.n_alike):  # a large error that has built up
            self.latest, self.n_alike = error, 0
            if self.since_step == _SETTLING:
                return error
            self.since_step += 1
            self.offset = self.offset + error / self.since_step
            return error * (1 - 1 / self.since_step)
        self.n_alike, self.n_outliers = self.n_alike * is_alike + 1, self.n_outliers + 1
        self.latest = self.latest + (error - self.latest) / self.n_alike
        if self.n_alike < STEP_RUNS:
            return error * math.sqrt(clipping)
        self.offset, self.latest = self.offset + self.latest, np.zeros(len(error))
        self.n_alike, self.since_step = 0, STEP_RUNS
        self.n_steps, self.n_outliers = self.n_steps + 1, self.n_outliers - STEP_RUNS
        return self.latest

    @classmethod
    def from_fields(cls, tree: dict[str, Any], size: int) -> Screen:
        offset, latest = (read_array(tree[key], key, (size,)) for key in ("offset", "latest"))
        screen = cls(offset, latest)
        for name, value in vars(screen).items():
            if isinstance(value, int):
                setattr(screen, name, check_count(tree[name], name, 0))
            elif isinstance(value, float):
                setattr(screen, name, check_number(tree[name], name))
        if screen.usual_distance < 1 or screen.since_step > _SETTLING:
            raise ValueError("the screen of the runs is out of range")
        return screen


def _are_alike(a: Array, b: Array) -> bool:
    """Whether their cosine is over 0.5, and their norms are within a factor of 3."""
    squares = inner(a, a), inner(b, b)
    is_aligned = inner(a, b) > 0.5 * math.sqrt(squares[0]) * math.sqrt(squares[1])
    return is_aligned and max(squares) < 9 * min(squares)
