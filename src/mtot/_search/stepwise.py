"""A coordinate search, for spaces that are too large to try whole."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from mtot._search.space import Point, Space

Errors = Callable[[Sequence[Point]], list[float]]

_ROUNDS = 3
_TIE = 1e-6  # of the error: the best so far stays on a near tie, so that rounding decides nothing
_PLATEAU = 1e-3  # a rise of the error that does not end a line search
_SCANNED = "output_ranks", "l1", "group_l1"  # one HOSVD serves all ranks; the others are short


def search_stepwise(space: Space, errors: Errors, best: Point) -> None:
    """Move one argument at a time. `errors` scores points, and keeps their errors.

    Each input or mode moves alone, and then the best of those moves are made together. So their
    order does not matter.
    """
    for _ in range(_ROUNDS):
        before = best
        for name, grids in space.grids.items():
            moves = []
            for j, grid in enumerate(grids):
                line = [_moved(best, name, {j: value}) for value in grid]
                if name not in _SCANNED:
                    line = _downhill(errors, line, grid.index(best[name][j]))
                if (point := _argmin(errors, best, line)) is not best:
                    moves.append((errors([point])[0], j, point[name][j]))
            order = [(j, value) for _, j, value in sorted(moves)]
            joined = [_moved(best, name, dict(order[: i + 1])) for i in range(len(order))]
            best = _argmin(errors, best, joined)
        if best is before:
            return


def _argmin(errors: Errors, best: Point, others: Sequence[Point]) -> Point:
    error, *losses = errors([best, *others])
    least = min(losses, default=error)
    return others[losses.index(least)] if least < (1 - _TIE) * error else best


def _downhill(errors: Errors, line: Sequence[Point], start: int) -> list[Point]:
    """The points either way from the start, up to the first that is clearly not the best."""
    visited = [line[start]]
    for direction in line[:start][::-1], line[start + 1 :]:
        for point in direction:
            visited.append(point)
            *earlier, error = errors(visited)
            if error > (1 + _PLATEAU) * min(earlier):
                break
    return visited


def _moved(point: Point, name: str, changes: Mapping[int, Any]) -> Point:
    return {**point, name: [changes.get(j, value) for j, value in enumerate(point[name])]}
