"""The search for spaces too large to try whole.

Every move starts from one common point, and the moves that help are then made together, so the
order of the inputs does not matter.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._search.errors import Scorer
from mtot._search.space import Space, halvings, in_step

_Value = TypeVar("_Value")

_INPUT_ROUNDS, _OUTPUT_ROUNDS = 3, 2
_RUNNERS_UP = 6


class StepwiseSearch:
    def __init__(self, space: Space, scorer: Scorer) -> None:
        self.space, self.scorer, self.best = space, scorer, space.plainest()

    def run(self) -> list[int]:
        """Search, and return how many candidates each stage has added to the scorer."""
        stages: list[tuple[Callable[[], None], int]] = [
            (self._move_alpha, 1),
            (partial(self._move_all_inputs, "smoothing"), 1),
            (partial(self._move_all_inputs, "ranks"), 1),
            (self._move_each_input, _INPUT_ROUNDS),
            (self._move_output, _OUTPUT_ROUNDS),
            (self._revisit_inputs, 1),
        ]
        counts: list[int] = []
        for move, rounds in stages:
            for _ in range(rounds):
                before = self.best
                move()
                if self.best == before:
                    break
            counts.append(len(self.scorer.errors) - sum(counts))
            if self.scorer.is_exact(self.best):
                break
        return counts

    def _try(self, candidates: Iterable[Candidate]) -> None:
        candidates = [self.best, *candidates]
        self.scorer.score(candidates)
        self.best = self.scorer.ranked(candidates)[0]

    def _with_alphas(self, choices: InputChoices, reach: int = 3) -> list[Candidate]:
        alphas = _around(self.space.alpha, self.best.alpha, reach)
        return [replace(self.best, inputs=choices, alpha=alpha) for alpha in alphas]

    def _move_alpha(self) -> None:
        self._try(replace(self.best, alpha=alpha) for alpha in self.space.alpha)

    def _move_all_inputs(self, name: str) -> None:
        """Walk all the inputs in step along their smoothing, or along their ranks."""
        ladders = [getattr(space, name) for space in self.space.inputs]
        all_choices = [
            _changed(self.best.inputs, [(j, name, value) for j, value in enumerate(values)])
            for values in in_step(ladders, from_end=name == "ranks")
        ]
        self._try(c for choices in all_choices for c in self._with_alphas(choices, reach=8))

    def _move_each_input(self) -> None:
        """Try each input's neighbouring choices alone, then the clearly helpful ones together."""
        start = self.best
        moves = {
            (j, name, value): self._with_alphas(_changed(start.inputs, [(j, name, value)]))
            for j, (space, choice) in enumerate(zip(self.space.inputs, start.inputs, strict=True))
            for name, ladder in vars(space).items()
            for value in _around(ladder, getattr(choice, name), 2 if name == "ranks" else 1)
            if value != getattr(choice, name)
        }
        self.scorer.score(itertools.chain.from_iterable(moves.values()))
        winners = {move: self.scorer.ranked(group)[0] for move, group in moves.items()}
        # The largest of m useless moves would be about sqrt(2 log m) standard errors ahead.
        bar = math.sqrt(2 * math.log(len(moves) + 1))
        helpful = [move for move, c in winners.items() if self.scorer.leads(c, [start])[0] > bar]
        helpful.sort(key=lambda move: self.scorer.errors[winners[move]])
        counts = halvings(len(helpful))
        all_choices = [_changed(start.inputs, helpful[:count][::-1]) for count in counts]
        self._try(candidate for choices in all_choices for candidate in self._with_alphas(choices))

    def _revisit_inputs(self) -> None:
        """Give the runners-up among the inputs' choices the output that suits the best one."""
        by_inputs: dict[InputChoices, Candidate] = {}
        for candidate in self.scorer.ranked(self.scorer.errors):
            by_inputs.setdefault(candidate.inputs, candidate)
        runners_up = list(by_inputs.values())[:_RUNNERS_UP]
        centres = (replace(self.best, inputs=c.inputs, alpha=c.alpha) for c in runners_up)
        self._try(candidate for centre in centres for candidate in self._near_output(centre))

    def _move_output(self) -> None:
        common = in_step(
            [ladder[1:] or ladder for ladder in self.space.output_ranks], from_end=True
        )
        self._try(replace(self.best, output_ranks=sum(parts, ())) for parts in common)
        for k, ladder in enumerate(self.space.output_ranks):
            tuples = (_swap(self.best.output_ranks, k, part) for part in ladder)
            self._try(replace(self.best, output_ranks=ranks) for ranks in tuples)
        for k, strengths in enumerate(self.space.smoothing):
            self._try_smoothing(k, strengths[:: math.ceil(len(strengths) / 5)])
            current = self.best.smoothing[k : k + len(strengths[0])]
            self._try_smoothing(k, _around(strengths, current, 1))
        alphas = _around(self.space.alpha, self.best.alpha, 2)
        self._try(c for alpha in alphas for c in self._near_output(replace(self.best, alpha=alpha)))
        self._move_sparsity()

    def _try_smoothing(self, k: int, parts: Sequence[tuple[float, ...]]) -> None:
        centres = (replace(self.best, smoothing=_swap(self.best.smoothing, k, p)) for p in parts)
        self._try(candidate for centre in centres for candidate in self._near_output(centre))

    def _move_sparsity(self) -> None:
        self._try(replace(self.best, group_l1=value) for value in self.space.group_l1)
        self._try(replace(self.best, l1=value) for value in self.space.l1)
        if self.best.is_sparse:
            self._try(replace(self.best, alpha=alpha) for alpha in self.space.alpha[::3])

    def _near_output(self, centre: Candidate) -> list[Candidate]:
        """The candidate with each output rank a few steps either way; one solve serves them."""
        tuples = [
            _swap(centre.output_ranks, k, part)
            for k, ladder in enumerate(self.space.output_ranks)
            for part in _around(ladder, centre.output_ranks[k : k + len(ladder[0])], 2)
        ]
        return [centre, *(replace(centre, output_ranks=ranks) for ranks in tuples)]


def _around(ladder: Sequence[_Value], value: _Value, reach: int) -> Sequence[_Value]:
    index = ladder.index(value)
    return ladder[max(index - reach, 0) : index + reach + 1]


def _swap(values: tuple[_Value, ...], k: int, part: tuple[_Value, ...]) -> tuple[_Value, ...]:
    return (*values[:k], *part, *values[k + len(part) :])


def _changed(choices: InputChoices, moves: Iterable[tuple[int, str, Any]]) -> InputChoices:
    """The choices after some moves; of two on the same ladder, the later one stands."""
    changed = list(choices)
    for j, name, value in moves:
        changed[j] = replace(changed[j], **{name: value})
    return tuple(changed)
