"""Which inputs of X are runs, and X with those on their grids."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from mtot._align.grid import Grid
from mtot._align.long_table import unstacked
from mtot._align.runs import Runs, read_runs
from mtot._data.inputs import split_inputs
from mtot._data.ragged import first_unequal, refuse_if_unequal, runs_in, shape_of
from mtot._data.sample_axis import with_index
from mtot._data.schema import Schema
from mtot._data.tables import unwrapped
from mtot._types import Array, Shape

_EMPHASES = (0.1, 0.5, 2.5)  # of the duration, beside all the other channels together


class Parts(NamedTuple):
    """X, input by input."""

    names: tuple[str, ...] | None
    values: list[Any]
    labels: list[str]

    def joined(self, arrays: Mapping[int, Array]) -> Any:
        """X again, with these arrays in their places."""
        values = [arrays.get(j, value) for j, value in enumerate(self.values)]
        if self.names is not None:
            return dict(zip(self.names, values, strict=True))
        return values[0] if self.labels == ["X"] else values


def training_runs(X: Any, n: int) -> tuple[Parts, dict[int, Runs]]:
    parts, runs = Parts(None, [X], ["X"]) if _is_lone(X, n) else _split(X, n, None), {}
    for j, (value, label) in enumerate(zip(parts.values, parts.labels, strict=True)):
        if _holds_runs(value := unstacked(unwrapped(value), label, n)):
            runs[j] = read_runs(value, label)
    return parts, runs


def refuse_runs(X: Any, n: int) -> None:
    """Raise if X is itself a collection of unequal runs, which would be mistaken for inputs."""
    if _is_lone(X, n) and any(shape_of(run)[0] != n for run in runs_in(X) or ()):
        refuse_if_unequal(X, "X")


class Aligner(NamedTuple):
    grids: dict[int, Grid]  # by the inputs' positions at fit
    imputes: bool

    def __call__(self, schema: Schema, X: Any) -> Any:
        """X with its runs on the grids. What else is amiss is left for the validation to name."""
        parts, arrays = self.parts(schema, X), {}
        keys = list(parts.names or range(len(parts.values)))
        for j, grid in self.grids.items():
            if schema.keys[j] in keys:
                k = keys.index(schema.keys[j])
                value = unstacked(unwrapped(parts.values[k]), parts.labels[k])
                runs = read_runs(value, parts.labels[k], grid.channels)
                arrays[k] = with_index(grid(runs, self.imputes), runs.index)
                grid.warn_of_unusual_durations(runs)
        return parts.joined(arrays)

    def parts(self, schema: Schema, X: Any) -> Parts:
        if (
            schema.names is None
            and len(schema.shapes) == 1
            and isinstance(X, list | tuple | Mapping)
        ):
            is_wrapped = not isinstance(X, Mapping) and len(X) == 1 and _holds_runs(X[0])
            return Parts(None, [X[0] if is_wrapped else X], ["X"])
        return _split(X, None, schema.names)

    def labelled(self, schema: Schema) -> Schema:
        """With the grids' labels: channels have names, and so are not smoothed into each other."""
        labels = [
            self.grids[j].labels if j in self.grids else existing
            for j, existing in enumerate(schema.labels)
        ]
        return replace(schema, labels=tuple(labels))

    def duration_weights(self) -> list[dict[int, Array]]:
        """Candidates for the weights of the stretched inputs' channels."""
        grids = {j: g for j, g in self.grids.items() if g.way == "stretch" and g.duration_factor}
        emphases = _EMPHASES if grids else [1.0]
        return [{j: grid.weights(emphasis) for j, grid in grids.items()} for emphasis in emphases]

    def summary(self, schema: Schema) -> list[str]:
        ways = {"pad": "padded", "stretch": "stretched"}
        return [
            f"the runs of {schema.titles[j]} are {ways[grid.way]} to {grid.steps:,} steps"
            for j, grid in self.grids.items()
        ]

    @classmethod
    def from_fields(
        cls, entries: Sequence[dict[str, Any]], shapes: Sequence[Shape], imputes: bool
    ) -> Aligner | None:
        grids = {
            j: Grid.from_fields(entry["grid"], shape)
            for j, (entry, shape) in enumerate(zip(entries, shapes, strict=True))
            if entry.get("grid") is not None
        }
        return cls(grids, imputes) if grids else None


def _split(X: Any, n: int | None, fitted_names: Sequence[str] | None) -> Parts:
    if isinstance(X, list | tuple) and any(map(_holds_runs, X)):
        return Parts(None, list(X), [f"X[{j}]" for j in range(len(X))])
    return Parts(*split_inputs(X, n, fitted_names))


def _holds_runs(value: Any) -> bool:
    """Nested lists of numbers are one array, unless they are ragged."""
    runs = runs_in(value)
    return runs is not None and (hasattr(runs[0], "shape") or bool(first_unequal(runs)))


def _is_lone(X: Any, n: int) -> bool:
    """Whether X holds no inputs, but one run for each of the n samples."""
    if not (isinstance(X, list | tuple | Mapping) and len(X) == n and _holds_runs(X)):
        return False
    runs = runs_in(X) or []
    if any(map(_holds_runs, runs)):
        return False
    # As many inputs as samples would all have n rows. Runs of n channels differ only in length.
    shapes = set(map(shape_of, runs))
    return any(shape[:1] != (n,) for shape in shapes) or (
        not isinstance(X, Mapping) and all(len(shape) == 2 for shape in shapes)
    )
