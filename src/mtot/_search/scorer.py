"""Held-out errors of candidates over all the folds, sharing all that they have in common."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices, Options
from mtot._kernels.threads import parallel_map, stop_if_abandoned
from mtot._linalg import column_squares, inner, ridge_hides_rounding, squared_norm
from mtot._search.fold import Fold
from mtot._search.fold_scorer import ROUGH_RESOLUTION, FoldScorer
from mtot._search.systems import Systems, weight_slopes
from mtot._types import Array

_Result = TypeVar("_Result")

# Errors are differences of sums of squares, which mean little below this share of the null model's.
_RESOLUTION = 1e-10
_EXACT = 1e-6  # and below this share, no further search is worth its time
_ENOUGH = 1 << 20
_SMALLEST_TASK = 300_000  # multiplications; below this, threads mostly wait for the interpreter


class Scorer:
    """Scores each candidate once, and remembers the result."""

    def __init__(
        self,
        folds: Sequence[Fold],
        n_held: float,
        options: Options,
        tick: Callable[[], object],
        systems: Sequence[Systems] = (),
        is_rough: bool = False,
    ) -> None:
        self.folds, self.n_held, self.options, self.tick = folds, n_held, options, tick
        self.is_rough = is_rough
        self.entries = np.array([fold.observed.sum() for fold in folds])
        held_weights = np.array([fold.held_weight for fold in folds])
        if not (count := inner(self.entries, held_weights)):
            raise ValueError("y has no entry that is observed on both sides of a split")
        self._pooling = held_weights / count
        null = [squared_norm(fold.held.response) + fold.held.rest.sum() for fold in folds]
        self.null_error = inner(np.array(null), self._pooling)
        self.squares: dict[Candidate, Array] = {}  # per fold, the error of a sample
        self.errors: dict[Candidate, float] = {}  # over all folds, the error of an entry
        self.estimates: dict[Candidate, float] = {}  # of the errors, from a screen
        self.by_fold = [
            FoldScorer(fold, options, own, is_rough)
            for fold, own in zip(folds, systems or map(Systems, folds), strict=True)
        ]

    def screen(self, folds: Sequence[Fold]) -> Scorer:
        """A rough scorer for the same inputs and other responses, which shares their systems."""
        systems = [own.systems for own in self.by_fold]
        return Scorer(folds, self.n_held, self.options, self.tick, systems, is_rough=True)

    def thinned(self) -> Scorer:
        """One for the first and the last fold, if they hold out values enough to judge by."""
        ends = [self.by_fold[0], self.by_fold[-1]]
        if len(self.folds) < 3 or sum(math.prod(own.fold.held.shape) for own in ends) < _ENOUGH:
            return self
        share = len(ends) / len(self.folds)
        other = Scorer([own.fold for own in ends], self.n_held * share, self.options, self.tick)
        other.by_fold = ends
        return other

    def score(self, candidates: Iterable[Candidate]) -> None:
        groups = _by_inputs(c for c in dict.fromkeys(candidates) if c not in self.errors)
        if groups:
            table = self._table(groups, self.by_fold)
            self._record([candidate for group in groups for candidate in group], table)

    def forget(self, candidate: Candidate) -> None:
        del self.errors[candidate], self.squares[candidate]

    def with_all_digits(self) -> list[Candidate]:
        """Those whose scores are not rough."""
        inexact = set().union(*(own.inexact for own in self.by_fold))
        return [c for c in self.errors if (c.inputs, c.alpha) not in inexact]

    def adopt(self, screen: Scorer) -> None:
        """Take over the exact scores of a screen of the very same response."""
        if exact := screen.with_all_digits():
            self._record(exact, np.array([screen.squares[candidate] for candidate in exact]))

    def ranked(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """Least error first."""
        return sorted(candidates, key=self.errors.__getitem__)

    def is_exact(self, candidate: Candidate) -> bool:
        return self.errors[candidate] <= _EXACT * self.null_error

    def leads(self, candidate: Candidate, others: Sequence[Candidate]) -> Array:
        """How far the candidate's error is below each of the others', in standard errors."""
        gaps = np.array([self.squares[other] for other in others]) - self.squares[candidate]
        return self.standardized(gaps, candidate)

    def standardized(self, gaps: Array, candidate: Candidate) -> Array:
        """Rows of differences from the candidate's `squares`, pooled and in standard errors.

        One wild fold would make any gap look like chance, so the standard error is capped at twice
        the sampling error of the error itself.
        """
        error, gaps = self.errors[candidate] + _RESOLUTION * self.null_error, gaps * self._pooling
        spread = 2 * error * (2 / self.n_held) ** 0.5
        if len(self.folds) > 1:
            spread = np.minimum(spread, gaps.std(axis=1, ddof=1) * len(self.folds) ** 0.5)
        # Candidates that are equal but for rounding must tie.
        return np.asarray(gaps.sum(axis=1) / (spread + (1e-6 * error or 1.0)))

    def weight_slopes(self, candidate: Candidate) -> Array | None:
        """By input and fold, the slope of plain ridge's error in the log of the input's weight.

        None if the penalty is too small for that to be known.
        """

        def slopes(own: FoldScorer) -> Array:
            return weight_slopes(own.systems.system(candidate.inputs), own.fold, candidate.alpha)

        try:
            return np.column_stack(self.map(slopes)) if candidate.alpha else None
        except np.linalg.LinAlgError:
            return None

    def survivors(self, candidates: Sequence[Candidate], rival: Candidate) -> list[Candidate]:
        """Those that beat the rival on the first and on the last fold, which is soon known."""
        ends = sorted({0, len(self.folds) - 1})
        if not (unknown := [c for c in candidates if c not in self.errors]):
            return list(candidates)
        table = self._table([[c] for c in unknown], [self.by_fold[i] for i in ends])
        wins = map(all, table < self.squares[rival][ends] * (1 - _RESOLUTION))
        losers = {candidate for candidate, won in zip(unknown, wins, strict=True) if not won}
        return [candidate for candidate in candidates if candidate not in losers]

    def mean_squares(self, by_fold: Sequence[Array]) -> Array:
        """From each fold's flat sums of squares; NaN at an entry that no held-out sample has."""
        weight = sum(fold.held_weight * fold.observed for fold in self.folds)
        squares = sum(
            fold.held_weight * (own.reshape(fold.held.rest.shape) + fold.held.rest)
            for fold, own in zip(self.folds, by_fold, strict=True)
        )
        return np.asarray(squares / np.where(weight, weight, np.nan))

    def entry_errors(self, shares: Mapping[Candidate, float]) -> Array:
        """Those of an average; of no candidates, the null model's."""
        found = self.map(lambda own: column_squares(own.fold.residual(own.average(shares))))
        return self.mean_squares(found)

    def _table(self, groups: Sequence[list[Candidate]], scorers: Sequence[FoldScorer]) -> Array:
        """A row for each candidate of the groups, and a column for each of these folds."""
        if (shared := self.folds[0].shared) is not None:
            least = min(candidate.alpha for group in groups for candidate in group)
            is_clear = (
                least > ROUGH_RESOLUTION if self.is_rough else ridge_hides_rounding(least, 1, 0)
            )
            shared.prepare(
                (group[0].inputs for group in groups), with_roots=least > 0 and not is_clear
            )

        def on_fold(own: FoldScorer) -> Array:
            found = []
            for group in groups:
                stop_if_abandoned()
                self.tick()
                found.append(own.squares(group))
            return np.concatenate(found)

        return np.asarray(np.maximum(np.array(self.map(on_fold, scorers)).T, 0))

    def _record(self, candidates: Sequence[Candidate], table: Array) -> None:
        self.squares.update(zip(candidates, table, strict=True))
        pooled = (table * self._pooling).sum(axis=1)
        self.errors.update(zip(candidates, pooled.tolist(), strict=True))

    def map(
        self, function: Callable[[FoldScorer], _Result], some: Sequence[FoldScorer] = ()
    ) -> list[_Result]:
        """On each of the folds, or on `some`."""
        train = self.folds[0].train
        if train.n_rows**2 * (train.n_rows / 3 + train.rest.size) < _SMALLEST_TASK:
            return list(map(function, some or self.by_fold))
        return parallel_map(function, some or self.by_fold)


def _by_inputs(candidates: Iterable[Candidate]) -> list[list[Candidate]]:
    groups: dict[InputChoices, list[Candidate]] = {}
    for candidate in candidates:
        groups.setdefault(candidate.inputs, []).append(candidate)
    return list(groups.values())
