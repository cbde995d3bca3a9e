"""The search for spaces too large to try whole.

Every input's moves start from one common point, and those that help are then made together, so the
order of the inputs does not matter. A walk along a grid ends once its error is clearly rising.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._search.scorer import Scorer
from mtot._search.space import Space, halvings, in_step
from mtot._types import Array

_Value = TypeVar("_Value")
_Move = tuple[int, str, Any]  # an input, the field of its choice, and the new value

_INPUT_ROUNDS = 3
_SMOOTHING_STRIDE = 3
_FLAT, _CLEAR, _RUINOUS = 0.002, 0.02, 0.25  # rises of the error, as shares of it


class StepwiseSearch:
    def __init__(self, space: Space, scorer: Scorer) -> None:
        self.space, self.scorer, self.best = space, scorer, space.plainest()

    def run(self) -> None:
        for stage in (
            self._move_alpha,
            lambda: self._move_all_inputs("smoothing"),
            lambda: self._move_all_inputs("ranks"),
            self._move_each_input,
            self._move_output,
        ):
            stage()
            if self.scorer.is_exact(self.best):
                break

    def _move_alpha(self) -> None:
        self._try(self.best._replace(alpha=alpha) for alpha in self.space.alpha)

    def _least(self, candidates: Iterable[Candidate]) -> Candidate:
        candidates = list(candidates)
        self.scorer.score(candidates)
        return min(candidates, key=self.scorer.errors.__getitem__)

    def _try(self, candidates: Iterable[Candidate]) -> None:
        self.best = self._least([self.best, *candidates])

    def _with_best_alpha(self, candidate: Candidate, may_rise: bool = True) -> Candidate:
        """Go downhill along the penalties."""
        while True:
            alphas = _around(self.space.alpha, candidate.alpha, 1)
            alphas = [alpha for alpha in alphas if may_rise or alpha < candidate.alpha]
            lowest = self._least(
                [candidate, *(candidate._replace(alpha=alpha) for alpha in alphas)]
            )
            if lowest == candidate:
                return candidate
            candidate = lowest

    def _move_all_inputs(self, name: str) -> None:
        """Walk all the inputs in step along their smoothing, or along their ranks."""
        grids = [getattr(space, name) for space in self.space.inputs]
        start = latest = self.best
        steps = [
            _changed(start.inputs, [(j, name, value) for j, value in enumerate(values)])
            for values in in_step(grids, from_end=name == "ranks")
        ]
        for inputs in steps:
            if inputs == start.inputs:
                continue
            # Each step takes over more of the penalty's work, so a higher one is seldom of use.
            previous = latest
            latest = self._with_best_alpha(latest._replace(inputs=inputs), may_rise=False)
            self._try([latest])
            if self._gap(latest) > self._gap(previous) and self._clearly_trails(latest):
                break
        if name == "ranks":  # the lowest cost next to nothing, and show what the others gain
            self._try(latest._replace(inputs=inputs) for inputs in steps[-1:])

    def _gap(self, candidate: Candidate) -> float:
        """The share by which its error exceeds the best."""
        return self.scorer.errors[candidate] / (self.scorer.errors[self.best] or 1) - 1

    def _clearly_trails(self, candidate: Candidate) -> bool:
        return self._gap(candidate) > _CLEAR and self.scorer.leads(self.best, [candidate])[0] > 2

    def _move_each_input(self) -> None:
        """Try each input's neighbouring choices alone, then the clearly helpful ones together."""
        for _ in range(_INPUT_ROUNDS):
            start = self.best
            changes, n_moves = self._changes_in_error(start)
            if not changes:
                return
            leads = -self.scorer.standardized(np.array(list(changes.values())), start)
            # The largest of m useless moves would be about sqrt(2 log m) standard errors ahead.
            bar = math.sqrt(2 * math.log(n_moves + 1))
            helpful = [move for move, lead in zip(changes, leads, strict=True) if lead > bar]
            helpful.sort(key=lambda move: changes[move].sum())
            if not helpful:
                return
            together = (_changed(start.inputs, helpful[:n][::-1]) for n in halvings(len(helpful)))
            moved = self._least(start._replace(inputs=inputs) for inputs in together)
            self._try([self._with_best_alpha(moved)])
            if self.best == start:
                return

    def _changes_in_error(self, start: Candidate) -> tuple[dict[_Move, Array], int]:
        """For each move of one input by one step, the change on each fold; and the count of moves.

        Those of the weights are estimated, all at once, from their slopes. Each of the others
        is left out as soon as it loses on a fold.
        """
        moves = [
            (j, name, value)
            for j, (space, choice) in enumerate(zip(self.space.inputs, start.inputs, strict=True))
            for name, grid in vars(space).items()
            for value in _around(grid, getattr(choice, name), 1)
            if value != getattr(choice, name)
        ]
        changes = {}
        scalings = [m for m in moves if m[1] == "weight" and m[2] and start.inputs[m[0]].weight]
        if scalings and (slopes := self.scorer.weight_slopes(start)) is not None:
            for j, name, weight in scalings:
                changes[j, name, weight] = slopes[j] * math.log(weight / start.inputs[j].weight)
        tried = {
            m: start._replace(inputs=_changed(start.inputs, [m])) for m in moves if m not in changes
        }
        self.scorer.score(self.scorer.survivors(list(tried.values()), start))
        for move, candidate in tried.items():
            if candidate in self.scorer.errors:
                changes[move] = self.scorer.squares[candidate] - self.scorer.squares[start]
        return changes, len(moves)

    def _move_output(self) -> None:
        self._move_output_ranks()
        for k, grid in enumerate(self.space.smoothing):
            self._move_smoothing(k, grid)
        # Truncation or smoothing takes over some of the penalty's work, so a lower one may now do.
        while True:
            start = self.best
            alphas = _around(self.space.alpha, start.alpha, 1)
            self._try(c for a in alphas for c in self._near_output(start._replace(alpha=a)))
            if self.best.alpha == start.alpha:
                break
        self._move_sparsity()

    def _move_output_ranks(self) -> None:
        """Truncate all modes in step and then each alone, which one solve serves; restore some."""
        grids = self.space.output_ranks
        truncations = [[part for part in grid if any(part)] or grid for grid in grids]
        common = [sum(parts, ()) for parts in in_step(truncations, from_end=True)] or [()]
        found = self._least(self.best._replace(output_ranks=ranks) for ranks in common)
        for k, grid in enumerate(truncations):
            tuples = (_swap(found.output_ranks, k, part) for part in grid)
            found = self._least(found._replace(output_ranks=ranks) for ranks in tuples)
        for k, grid in enumerate(grids):
            if found.output_ranks[k : k + len(grid[0])] in grid[:3]:
                whole = found._replace(output_ranks=_swap(found.output_ranks, k, grid[0]))
                found = self._least([found, whole])
        self._try([found])

    def _move_smoothing(self, k: int, grid: Sequence[tuple[float, ...]]) -> None:
        """Stride along the grid until that hurts, and then look at the best one's neighbours."""

        def visit(part: tuple[float, ...]) -> Candidate:
            centre = self.best._replace(smoothing=_swap(self.best.smoothing, k, part))
            found = centre if centre == self.best else self._least(self._near_output(centre))
            self._try([found])
            return found

        for count, part in enumerate(grid[min(2, len(grid) - 1) :: _SMOOTHING_STRIDE]):
            gap = self._gap(visit(part))
            if gap > _RUINOUS and not count:  # even a little smoothing does harm
                return
            if gap > _FLAT:
                break
        for part in _around(grid, self.best.smoothing[k : k + len(grid[0])], 1):
            visit(part)

    def _move_sparsity(self) -> None:
        self._try(self.best._replace(group_l1=value) for value in self.space.group_l1)
        self._try(self.best._replace(l1=value) for value in self.space.l1)
        if self.best.is_sparse:
            self._try(self.best._replace(alpha=alpha) for alpha in self.space.alpha[::3])

    def _near_output(self, centre: Candidate) -> list[Candidate]:
        """The candidate with each of its ranks a few steps either way; one solve serves them."""
        found = [centre]
        for k, grid in enumerate(self.space.output_ranks):
            own = centre.output_ranks[k : k + len(grid[0])]
            for part in _around(grid, own, 2):
                if list(map(bool, part)) == list(map(bool, own)):
                    found.append(centre._replace(output_ranks=_swap(centre.output_ranks, k, part)))
        return found


def _around(grid: Sequence[_Value], value: _Value, reach: int) -> Sequence[_Value]:
    index = grid.index(value)
    return grid[max(index - reach, 0) : index + reach + 1]


def _swap(values: tuple[_Value, ...], k: int, part: tuple[_Value, ...]) -> tuple[_Value, ...]:
    return (*values[:k], *part, *values[k + len(part) :])


def _changed(choices: InputChoices, moves: Iterable[_Move]) -> InputChoices:
    """The choices after some moves; of two on the same grid, the later one stands."""
    changed = list(choices)
    for j, name, value in moves:
        changed[j] = changed[j]._replace(**{name: value})
    return tuple(changed)
