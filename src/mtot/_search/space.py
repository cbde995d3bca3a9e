"""The values that a search may give each hyperparameter."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mtot._data.hyperparameters import Candidate, InputChoice, InputChoices

# One value from each grid of a `Space`, under the same names.
Point = Mapping[str, Sequence[Any]]
INPUT_GRIDS = "input_ranks", "input_smoothing", "input_weights"  # as in `InputChoice`


class Space(NamedTuple):
    """For each argument of `MTOTCV`, its grids, which run from the plainest value on.

    There is a grid for each input, or for each mode of the response, or else a single one. The
    response's grids hold tuples, which are joined.
    """

    grids: Mapping[str, Sequence[Sequence[Any]]]
    automatic: frozenset[str]  # the arguments that have been left to us

    def size(self) -> int:
        return math.prod(len(grid) for grids in self.grids.values() for grid in grids)

    def points(self) -> Iterator[Point]:
        by_name = (itertools.product(*grids) for grids in self.grids.values())
        for values in itertools.product(*by_name):
            yield dict(zip(self.grids, values, strict=True))

    def start(self) -> Point:
        """The least constrained point, with the inputs weighted as nearly alike as may be."""
        point = {name: [grid[0] for grid in grids] for name, grids in self.grids.items()}
        weights = [min(grid, key=lambda w: abs(w - 1)) for grid in self.grids["input_weights"]]
        return point | {"input_weights": weights}

    def plainest(self) -> Candidate:
        return candidate_at(self.start())

    def fixed_at(self, point: Point) -> Space:
        """The space in which these arguments have these values alone."""
        fixed = {name: [[value] for value in values] for name, values in point.items()}
        return self._replace(grids={**self.grids, **fixed})

    def envelope(self) -> list[InputChoices]:
        """Choices that between them hold every rank of every input."""
        steps = in_step(self.grids["input_ranks"])
        return [tuple(InputChoice(ranks, ()) for ranks in step) for step in steps]

    def of_mode(self, name: str, mode: int) -> set[Any]:
        """The values that one mode of the response may take; it counts from 1."""
        grids = self.grids[name]
        grid, place = (grids[mode - 1], 0) if len(grids) > 1 else (grids[0], mode - 1)
        return {values[place] for values in grid}


def candidate_at(point: Point) -> Candidate:
    inputs = tuple(map(InputChoice, *(point[name] for name in INPUT_GRIDS)))
    ranks, smoothing = sum(point["output_ranks"], ()), sum(point["smoothing"], ())
    return Candidate(inputs, ranks, smoothing, *point["alphas"], *point["l1"], *point["group_l1"])


def in_step(grids: Sequence[Sequence[Any]]) -> list[tuple[Any, ...]]:
    """A value from every grid at each step. A short grid repeats its last."""
    steps = range(max(map(len, grids), default=1))
    return [tuple(grid[min(step, len(grid) - 1)] for grid in grids) for step in steps]
