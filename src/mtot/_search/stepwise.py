"""A coordinate search, for spaces that are too large to try whole."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from mtot._data.hyperparameters import Candidate
from mtot._search.space import Space

Errors = Callable[[Iterable[Candidate]], list[float]]

_ROUNDS = 3
_TIE = 1e-6  # of the error: the best so far stays on a near tie, so that rounding decides nothing
_PLATEAU = 1e-3  # a rise of the error that does not end a line search on an input's grid


def search_stepwise(space: Space, errors: Errors, best: Candidate) -> None:
    """Move one hyperparameter at a time. `errors` scores candidates, and keeps their errors."""
    for _ in range(_ROUNDS):
        before = best
        best = _line_search(errors, best, [best._replace(alpha=alpha) for alpha in space.alpha])
        for k, grid in enumerate(space.output_ranks):  # one HOSVD serves them all
            tuples = (_swap(best.output_ranks, k, part) for part in grid)
            best = _argmin(errors, best, [best._replace(output_ranks=ranks) for ranks in tuples])
        for k, strengths in enumerate(space.smoothing):
            line = [best._replace(smoothing=_swap(best.smoothing, k, part)) for part in strengths]
            best = _line_search(errors, best, line)
        for name in "ranks", "smoothing", "weight":
            best = _move_inputs(errors, best, name, [getattr(s, name) for s in space.inputs])
        best = _argmin(errors, best, [best._replace(group_l1=value) for value in space.group_l1])
        best = _argmin(errors, best, [best._replace(l1=value) for value in space.l1])
        if best == before:
            return


def _argmin(errors: Errors, best: Candidate, others: Sequence[Candidate]) -> Candidate:
    error, *losses = errors([best, *others])
    return others[losses.index(min(losses))] if min(losses) < (1 - _TIE) * error else best


def _line_search(
    errors: Errors, start: Candidate, line: Sequence[Candidate], slack: float = -_TIE
) -> Candidate:
    """Either way along a line of candidates, until one is worse than the best by `slack`."""
    best, position = start, line.index(start)
    for direction in line[:position][::-1], line[position + 1 :]:
        for candidate in direction:
            least, error = errors([best, candidate])
            if error >= (1 + slack) * least:
                break
            best = _argmin(errors, best, [candidate])
    return _argmin(errors, start, [best])


def _move_inputs(
    errors: Errors, start: Candidate, name: str, grids: Sequence[Sequence[Any]]
) -> Candidate:
    """Each input alone, then the best of those moves together, so their order does not matter."""

    def changed(values: Mapping[int, Any]) -> Candidate:
        inputs = list(start.inputs)
        for j, value in values.items():
            inputs[j] = inputs[j]._replace(**{name: value})
        return start._replace(inputs=tuple(inputs))

    moves = []
    for j, grid in enumerate(grids):
        moved = _line_search(errors, start, [changed({j: value}) for value in grid], _PLATEAU)
        if moved != start:
            moves.append((errors([moved])[0], j, getattr(moved.inputs[j], name)))
    order = [(j, value) for _, j, value in sorted(moves)]
    return _argmin(errors, start, [changed(dict(order[:count])) for count in range(len(order) + 1)])


def _swap(values: tuple[Any, ...], k: int, part: tuple[Any, ...]) -> tuple[Any, ...]:
    return (*values[:k], *part, *values[k + len(part) :])
