"""Steps along the grids of a space, downhill from the best candidate so far."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._search.scorer import Scorer
from mtot._search.space import Space

_Value = TypeVar("_Value")

TIE, _ALPHA_TIE = 1e-6, 1e-4  # of the error; along the penalties, a plateau is common
_SCAN_RATIO, _FAINTEST_SCANNED = 99.0, 1e-11  # between penalties, and the least of them


class Walk:
    def __init__(self, space: Space, scorer: Scorer, start: Candidate) -> None:
        self.space, self.scorer, self.best = space, scorer, start

    def least(self, candidates: Iterable[Candidate]) -> Candidate:
        candidates = list(candidates)
        self.scorer.score(candidates)
        return min(candidates, key=self.scorer.errors.__getitem__)

    def offer(self, candidates: Iterable[Candidate], slack: float = -TIE) -> None:
        """One wins unless its error is higher than the best's by the share `slack`.

        By default the best so far stays on a near tie, so that rounding decides nothing.
        """
        candidates, errors = list(candidates), self.scorer.errors
        self.scorer.score([self.best, *candidates])
        least = min(candidates, key=errors.__getitem__, default=self.best)
        if errors[least] < errors[self.best] * (1 + slack):
            self.best = least

    def scan_alpha(self) -> None:
        """Stride over all the penalties, as inputs at unlike scales leave plateaus between them."""
        alphas, scanned = self.space.alpha, [self.space.alpha[-1]]
        for alpha in alphas[::-1]:
            if _FAINTEST_SCANNED <= alpha < scanned[-1] / _SCAN_RATIO:
                scanned.append(alpha)
        # The highest is next to the null model, and is tried only if the steps lead there.
        best = self._first_least(self.best, scanned[len(scanned) > 2 :])
        between = around(alphas, best.alpha, 2)
        best = self.with_best_alpha(self._first_least(best, [between[-1], best.alpha, between[0]]))
        # With hardly any noise, one SVD serves all the lower penalties.
        if best.alpha < _FAINTEST_SCANNED / _SCAN_RATIO:
            best = self._first_least(best, [alpha for alpha in alphas[::-1] if alpha <= best.alpha])
        self.best = best
        # Lower penalties that change nothing are the same model, which must not count many times.
        error = self.scorer.errors[self.best]
        for lower in (
            self.best._replace(alpha=alpha) for alpha in alphas if alpha < self.best.alpha
        ):
            if self.scorer.errors.get(lower, np.inf) <= error * (1 + _ALPHA_TIE):
                self.scorer.forget(lower)

    def with_best_alpha(
        self, candidate: Candidate, least: float = 0.0, may_rise: bool = True
    ) -> Candidate:
        """Go downhill along the penalties."""
        while True:
            alphas = around(self.space.alpha, candidate.alpha, 1)
            others = [a for a in alphas if least <= a and (may_rise or a < candidate.alpha)]
            if (lowest := self._first_least(candidate, [candidate.alpha, *others])) == candidate:
                return candidate
            candidate = lowest

    def _first_least(self, candidate: Candidate, alphas: Sequence[float]) -> Candidate:
        """Of near ties the first."""
        trials = [candidate._replace(alpha=alpha) for alpha in alphas]
        bar = self.scorer.errors[self.least(trials)] * (1 + _ALPHA_TIE)
        return next(trial for trial in trials if self.scorer.errors[trial] <= bar)


def around(grid: Sequence[_Value], value: _Value, reach: int) -> Sequence[_Value]:
    index = grid.index(value)
    return grid[max(index - reach, 0) : index + reach + 1]
