"""Monotone warps of settings, from straight through logarithmic to reciprocal.

Over the training range a warp is the Box-Cox transform of x - origin, with a power of at most 1. A
little below that range it is reflected, so that it is smooth and finite for every real value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._arguments import check_count
from mtot._caching import cached
from mtot._kernels import Warper
from mtot._model.array_fields import read_array
from mtot._model.frozen import Frozen
from mtot._types import Array

_FEWEST_VALUES = 5  # distinct ones, for a column to have a shape that could be warped


@dataclass(frozen=True, eq=False)
class Warp(Frozen):
    """Of some columns of one input; see `Warper`."""

    size: int  # of one sample of that input
    columns: tuple[int, ...]
    parameters: Array  # (n_columns, 5)

    @cached
    def compiled(self) -> Warper:
        return Warper(self.size, np.array(self.columns), self.parameters)

    @property
    def powers(self) -> Array:
        return self.parameters[:, 2]

    def slopes(self, x: Array) -> Array:
        """factor (1 + |d|)^(power - 1) / width, the derivative at x: (n, size)."""
        pivot, width, power, _, factor = self.parameters.T
        slopes, values = np.ones((len(x), self.size)), x.reshape(len(x), -1)[:, self.columns]
        slopes[:, self.columns] = factor / width * (1 + abs(values - pivot) / width) ** (power - 1)
        return slopes

    def to_fields(self) -> dict[str, Any]:
        return {"columns": list(self.columns), "parameters": self.parameters}

    @classmethod
    def from_fields(cls, tree: dict[str, Any], size: int) -> Warp:
        columns = tuple(check_count(column, "a warp's column", 0) for column in tree["columns"])
        parameters = read_array(tree["parameters"], "a warp", (len(columns), 5))
        if (parameters[:, [1, 4]] <= 0).any() or (parameters[:, 2] > 1).any():
            raise ValueError("a warp is not increasing, or grows too fast")
        return cls(size, columns, parameters)


class WarpFamily:
    """The warps that settings may get, by their *strength*: (1 - power) log(1 + range / gap).

    That is the log of the ratio of its slopes at the range's ends, and 0 if it is straight.
    The gap from the origin to the least value is that to zero, for a positive column; but at most
    the range. For any other, it is the way from the least value to the first decile.
    """

    def __init__(self, inputs: Mapping[int, Array], weights: Array) -> None:
        """`inputs` has the settings of some samples, (n, size), and `weights` theirs, (n,)."""
        self.inputs, self.weights, self.places, rows = inputs, weights, [], []
        for j, x in inputs.items():
            for column, values in enumerate(map(np.unique, x.T)):
                span = values[-1] - values[0]
                if len(values) >= _FEWEST_VALUES and span > 1e-9 * abs(values[0]):
                    decile = values[max(len(values) // 10, 1)] - values[0]
                    gap = min(values[0], span) if values[0] > 1e-9 * span else decile
                    self.places.append((j, column))
                    rows.append([values[0] - gap / 2, gap / 2, np.log1p(span / gap)])
        self.pivots, self.widths, self.log_ranges = np.reshape(rows, (-1, 3)).T
        self.values = np.array([inputs[j][:, column] for j, column in self.places]).T

    def __len__(self) -> int:
        return len(self.places)

    @property
    def strongest(self) -> Array:
        return np.asarray(np.maximum(2 * self.log_ranges, 4))

    def standardized(self, strengths: Array, rows: Array) -> Array:
        """These rows of the warped columns, at zero mean and unit variance: (n_rows, n_columns)."""
        warped = self._unscaled(strengths, rows)
        mean, std = _moments(warped, self.weights[rows])
        return np.asarray((warped - mean) / np.where(std, std, 1))

    def warps(self, strengths: Array) -> dict[int, Warp]:
        """By input. They keep each column's mean and variance, so its scale still holds."""
        parameters, warps = self._parameters(strengths), {}
        mean, std = _moments(self._unscaled(strengths, slice(None)), self.weights)
        raw_mean, raw_std = _moments(self.values, self.weights)
        parameters[:, 3], parameters[:, 4] = raw_mean - mean * raw_std / std, raw_std / std
        for j, x in self.inputs.items():
            if chosen := [
                k for k, place in enumerate(self.places) if place[0] == j and strengths[k]
            ]:
                columns = tuple(self.places[k][1] for k in chosen)
                warps[j] = Warp(x.shape[1], columns, parameters[chosen])
        return warps

    def _parameters(self, strengths: Array) -> Array:
        ones = np.ones(len(self))
        powers = 1 - strengths / self.log_ranges
        return np.column_stack([self.pivots, self.widths, powers, 0 * ones, ones])

    def _unscaled(self, strengths: Array, rows: Array | slice) -> Array:
        return Warper(len(self), np.arange(len(self)), self._parameters(strengths))(
            self.values[rows]
        )


def warped(warps: Mapping[int, Warp], inputs: Sequence[Array]) -> list[Array]:
    return [warps[j].compiled(x) if j in warps else x for j, x in enumerate(inputs)]


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    mean = weights @ values / weights.sum()
    return mean, np.sqrt(weights @ (values - mean) ** 2 / weights.sum())
