"""Held-out errors of candidates over all the folds, sharing all that they have in common."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Protocol, TypeVar

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices, Options
from mtot._kernels.threads import parallel_map
from mtot._linalg import column_squares, inner, ridge_hides_rounding, squared_norm
from mtot._search.cholesky_ridge import CholeskyRidge
from mtot._search.fold import Fold
from mtot._search.spectral_ridge import SpectralRidge, Spectrum, is_plain_ridge
from mtot._solve.solver import uses_bcd
from mtot._types import Array

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# Errors are differences of sums of squares, which mean little below this share of the null model's.
_RESOLUTION = 1e-10
_EXACT = 1e-6  # and below this share, no further search is worth its time
_MOST_CHOLESKYS = 6  # for more penalties, the spectrum is cheaper
_KEPT_SPECTRA = 3
_SMALLEST_TASK = 300_000  # multiplications; below this, threads mostly wait for the interpreter


class Ridge(Protocol):
    """The regressions on one choice of inputs, on one fold."""

    def squares(self, candidates: Sequence[Candidate]) -> Array:
        """Each one's mean squared error of a held-out sample."""

    def predicted(self, candidate: Candidate) -> Array:
        """Its predictions for the held-out rows."""


class Scorer:
    """Scores each candidate once, and remembers the result."""

    def __init__(
        self, folds: Sequence[Fold], n_held: float, options: Options, tick: Callable[[], object]
    ) -> None:
        self.folds, self.n_held, self.options, self.tick = folds, n_held, options, tick
        self.entries = np.array([fold.observed.sum() for fold in folds])
        held_weights = np.array([fold.held_weight for fold in folds])
        if not (count := inner(self.entries, held_weights)):
            raise ValueError("y has no entry that is observed on both sides of a split")
        self._pooling = held_weights / count
        null = [squared_norm(fold.held.response) + fold.held.rest.sum() for fold in folds]
        self.null_error = inner(np.array(null), self._pooling)
        self.squares: dict[Candidate, Array] = {}  # per fold, the error of a sample
        self.errors: dict[Candidate, float] = {}  # over all folds, the error of an entry
        # The latest choices that needed a spectrum, each with the least penalty that it serves.
        self._kept: dict[InputChoices, tuple[float, list[SpectralRidge]]] = {}

    def on(self, folds: Sequence[Fold]) -> Scorer:
        """A scorer for folds with the same training scores, which keeps their factorizations."""
        other = Scorer(folds, self.n_held, self.options, self.tick)
        for choices, (least_alpha, ridges) in self._kept.items():
            moved = [
                old if old.fold is fold else SpectralRidge(fold, choices, old.spectrum, old.options)
                for fold, old in zip(folds, ridges, strict=True)
            ]
            other._kept[choices] = least_alpha, moved
        return other

    def score(self, candidates: Iterable[Candidate]) -> None:
        groups = _by_inputs(c for c in dict.fromkeys(candidates) if c not in self.errors)
        # A few at a time, as each may leave a spectrum for every fold.
        for first in range(0, len(groups), 2 * _KEPT_SPECTRA):
            batch = groups[first : first + 2 * _KEPT_SPECTRA]
            tasks = list(itertools.product(batch, range(len(self.folds))))
            results = iter(self._map(self._squares, tasks))
            for group in batch:
                by_fold, ridges = zip(*(next(results) for _ in self.folds), strict=True)
                self._keep(group, ridges)
                table = np.maximum(np.column_stack(by_fold), 0)
                self.squares.update(zip(group, table, strict=True))
                pooled = (table * self._pooling).sum(axis=1)
                self.errors.update(zip(group, pooled.tolist(), strict=True))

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

        def slopes(fold: Fold) -> Array:
            return CholeskyRidge(fold, candidate.inputs).weight_slopes(candidate.alpha)

        try:
            return np.column_stack(self._map(slopes, self.folds)) if candidate.alpha else None
        except np.linalg.LinAlgError:
            return None

    def survivors(self, candidates: Sequence[Candidate], rival: Candidate) -> list[Candidate]:
        """Those that beat the rival on the first and on the last fold, which is soon known."""
        for i in {0, len(self.folds) - 1}:
            unknown = [c for c in candidates if c not in self.errors]
            found = self._map(lambda task: self._squares(task)[0][0], [([c], i) for c in unknown])
            bar = self.squares[rival][i] * (1 - _RESOLUTION)
            losers = {c for c, squares in zip(unknown, found, strict=True) if squares >= bar}
            candidates = [c for c in candidates if c not in losers]
        return list(candidates)

    def residuals(self, shares: Mapping[Candidate, float]) -> list[Array]:
        """For each fold, an average's residuals on the held-out rows.

        The average of no candidates is the null model.
        """

        def on_fold(i: int) -> Array:
            total = np.zeros_like(self.folds[i].held.response)
            for group in _by_inputs(shares):
                total += self._ask(group, i, functools.partial(_weighted_sum, shares, group))[0]
            return self.folds[i].residual(total)

        return self._map(on_fold, range(len(self.folds)))

    def mean_squares(self, residuals: Sequence[Array]) -> Array:
        """At each entry; NaN where no held-out sample has it."""
        weight = sum(fold.held_weight * fold.observed for fold in self.folds)
        squares = sum(
            fold.held_weight * (column_squares(own).reshape(own.shape[1:]) + fold.held.rest)
            for fold, own in zip(self.folds, residuals, strict=True)
        )
        return np.asarray(squares / np.where(weight, weight, np.nan))

    def entry_errors(self, shares: Mapping[Candidate, float]) -> Array:
        return self.mean_squares(self.residuals(shares))

    def _squares(self, task: tuple[list[Candidate], int]) -> tuple[Array, SpectralRidge | None]:
        group, i = task
        self.tick()
        return self._ask(group, i, lambda ridge: ridge.squares(group))

    def _ask(
        self, group: Sequence[Candidate], i: int, question: Callable[[Ridge], Array]
    ) -> tuple[Array, SpectralRidge | None]:
        """The answer of the cheapest `Ridge` that has one on fold i, and any worth keeping."""
        if kept := self._serving(group):
            return question(kept[i]), kept[i]
        fold, choices = self.folds[i], group[0].inputs
        if len(group) <= _MOST_CHOLESKYS and all(
            c.alpha and is_plain_ridge(c, self.options) for c in group
        ):
            with contextlib.suppress(np.linalg.LinAlgError):
                return question(CholeskyRidge(fold, choices)), None
        spectrum = Spectrum.of(fold, choices, _least_alpha(group), self._needs_w(group))
        ridge = SpectralRidge(fold, choices, spectrum, self.options)
        return question(ridge), ridge

    def _needs_w(self, group: Sequence[Candidate]) -> bool:
        return any(uses_bcd(candidate, self.options) for candidate in group)

    def _serving(self, group: Sequence[Candidate]) -> list[SpectralRidge] | None:
        least_alpha, ridges = self._kept.get(group[0].inputs, (math.inf, []))
        lacks_w = self._needs_w(group) and any(ridge.spectrum.w is None for ridge in ridges)
        return None if least_alpha > _least_alpha(group) or lacks_w else ridges

    def _keep(self, group: Sequence[Candidate], ridges: Sequence[SpectralRidge | None]) -> None:
        """Between batches, so that what is kept does not depend on the threads."""
        found = [ridge for ridge in ridges if ridge is not None]
        if len(found) == len(ridges):
            choices = group[0].inputs
            least_alpha = self._kept[choices][0] if self._serving(group) else _least_alpha(group)
            self._kept.pop(choices, None)
            self._kept[choices] = least_alpha, found
            if len(self._kept) > _KEPT_SPECTRA:
                del self._kept[next(iter(self._kept))]

    def _map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        response = self.folds[0].train.response
        if len(response) ** 3 / 3 + len(response) * response.size < _SMALLEST_TASK:
            return list(map(function, items))
        return parallel_map(function, items)


def _weighted_sum(
    shares: Mapping[Candidate, float], group: Sequence[Candidate], ridge: Ridge
) -> Array:
    return np.asarray(sum(shares[candidate] * ridge.predicted(candidate) for candidate in group))


def _least_alpha(group: Sequence[Candidate]) -> float:
    """With room to spare, as the next candidates are likely to have penalties nearby."""
    least = min(0.0 if candidate.is_sparse else candidate.alpha / 10 for candidate in group)
    return least if ridge_hides_rounding(least, 1.0, 0.0) else 0.0


def _by_inputs(candidates: Iterable[Candidate]) -> list[list[Candidate]]:
    groups: dict[InputChoices, list[Candidate]] = {}
    for candidate in candidates:
        groups.setdefault(candidate.inputs, []).append(candidate)
    return list(groups.values())
