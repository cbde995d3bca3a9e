"""The walk along the inputs' smoothing, ranks and weights.

Every input's moves start from one common point, and those that help are then made together, so the
order of the inputs does not matter. A walk along a grid ends once its error is clearly rising.
"""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._search.space import in_step
from mtot._search.walk import TIE, Walk, around
from mtot._types import Array

_Move = tuple[int, str, Any]  # an input, the field of its choice, and the new value

_INPUT_ROUNDS = 3
_MOST_MOVES = 16  # of a kind, on a screen; more inputs than that allows only move in step
_DEEPEST = 101.0  # how many times lower than the best one's a step's penalty may go
_WORTH_FEWER_SCORES = 1e-3  # a rise of the error; they make a smaller and faster model
_CLEAR = 0.003  # a rise of the error, as a share of it


class InputWalk(Walk):
    def run(self) -> None:
        for name in "smoothing", "ranks":
            if not self.scorer.is_exact(self.best):
                self._move_all_inputs(name)
        if not self.scorer.is_exact(self.best):
            self._move_each_input()

    def _move_all_inputs(self, name: str) -> None:
        """Walk all the inputs in step along their smoothing, or along their ranks."""
        grids = [getattr(space, name) for space in self.space.inputs]
        start = latest = self.best
        steps = [
            _changed(start.inputs, [(j, name, value) for j, value in enumerate(values)])
            for values in in_step(grids, from_end=name == "ranks")
        ]
        slack = -TIE
        for inputs in steps:
            if inputs == start.inputs:
                slack = _WORTH_FEWER_SCORES if name == "ranks" else slack
                continue
            # Each step takes over more of the penalty's work, so a higher one is seldom of use.
            previous = latest
            latest = self.with_best_alpha(
                latest._replace(inputs=inputs), self.best.alpha / _DEEPEST, may_rise=False
            )
            self.offer([latest], slack)
            if self._gap(latest) > self._gap(previous) and self._clearly_trails(latest):
                break

    def _gap(self, candidate: Candidate) -> float:
        """The share by which its error exceeds the best."""
        return self.scorer.errors[candidate] / (self.scorer.errors[self.best] or 1) - 1

    def _clearly_trails(self, candidate: Candidate) -> bool:
        return self._gap(candidate) > _CLEAR and self.scorer.leads(self.best, [candidate])[0] > 1

    def _move_each_input(self) -> None:
        """Try each input's neighbouring choices alone, then the clearly helpful ones together."""
        for round_ in range(_INPUT_ROUNDS):
            start = self.best
            changes, n_moves = self._changes_in_error(start, is_first=not round_)
            if not changes:
                return
            leads = -self.scorer.standardized(np.array(list(changes.values())), start)
            helpful = list(itertools.compress(changes, leads > _bar(leads, n_moves)))
            helpful.sort(key=lambda move: changes[move].sum())
            if not helpful:
                return
            counts = sorted({1, math.ceil(len(helpful) / 3), len(helpful)})
            together = (_changed(start.inputs, helpful[:n][::-1]) for n in counts)
            moved = self.least(start._replace(inputs=inputs) for inputs in together)
            self.offer([self.with_best_alpha(moved)])
            if self.best == start:
                return

    def _changes_in_error(self, start: Candidate, is_first: bool) -> tuple[dict[_Move, Array], int]:
        """For each move of one input by one step, the change on each fold; and the count of moves.

        Those of the weights are estimated, all at once, from their slopes. Each of the others
        is left out as soon as it loses on a fold.
        """
        moves = [
            (j, name, value)
            for j, (space, choice) in enumerate(zip(self.space.inputs, start.inputs, strict=True))
            for name, grid in vars(space).items()
            for value in around(grid, getattr(choice, name), 1)
            if value != getattr(choice, name)
        ]
        changes = {}
        scalings = [m for m in moves if m[1] == "weight" and m[2] and start.inputs[m[0]].weight]
        if scalings and (slopes := self.scorer.weight_slopes(start)) is not None:
            for j, name, weight in scalings:
                changes[j, name, weight] = slopes[j] * math.log(weight / start.inputs[j].weight)
        others = [move for move in moves if move not in changes]
        if self.scorer.is_rough:
            counts = collections.Counter(name for _, name, _ in others)
            others = [move for move in others if is_first and counts[move[1]] <= _MOST_MOVES]
        tried = {move: start._replace(inputs=_changed(start.inputs, [move])) for move in others}
        self.scorer.score(self.scorer.survivors(list(tried.values()), start))
        for move, candidate in tried.items():
            if candidate in self.scorer.errors:
                changes[move] = self.scorer.squares[candidate] - self.scorer.squares[start]
        return changes, len(moves)


def _bar(leads: Array, n_moves: int) -> float:
    """The k-th largest of m useless moves would lead by about sqrt(2 log(m / k)) deviations."""
    bars = np.sqrt(2 * np.log((n_moves + 1) / np.arange(1, len(leads) + 2)))
    passed = np.cumprod(-np.sort(-leads) > bars[:-1]).sum()
    return float(bars[max(passed - 1, 0)])


def _changed(choices: InputChoices, moves: Iterable[_Move]) -> InputChoices:
    """The choices after some moves; of two on the same grid, the later one stands."""
    changed = list(choices)
    for j, name, value in moves:
        changed[j] = changed[j]._replace(**{name: value})
    return tuple(changed)
