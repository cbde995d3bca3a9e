"""Held-out errors of candidates over all the folds, sharing all that they have in common."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices, Options
from mtot._kernels.threads import current_budget, parallel_map
from mtot._linalg import column_squares, inner, ridge_hides_rounding, squared_norm
from mtot._search.cholesky_errors import RidgeSystem
from mtot._search.folds import Fold
from mtot._search.spectral_errors import SpectralFold, held_out_residual, is_plain_ridge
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


class Scorer:
    """Scores each candidate once, and remembers the result."""

    def __init__(
        self, folds: Sequence[Fold], n_held: float, options: Options, tick: Callable[[], object]
    ) -> None:
        self.folds, self.n_held, self.options, self.tick = folds, n_held, options, tick
        self.n_rows = len(folds[0].train.response)
        self.entries = np.array([fold.observed.sum() for fold in folds])
        self.held_weights = np.array([fold.held_weight for fold in folds])
        self.count = float(inner(self.entries, self.held_weights))
        if not self.count:
            raise ValueError("y has no entry that is observed on both sides of a split")
        null = [squared_norm(fold.held.response) + fold.held.rest.sum() for fold in folds]
        self.null_error = self._pooled(np.array(null))
        self.squares: dict[Candidate, Array] = {}  # per fold, the error of a sample
        self.errors: dict[Candidate, float] = {}  # over all folds, the error of an entry
        # The latest choices that needed a spectrum, each with the least penalty that it serves.
        self._spectra: dict[InputChoices, tuple[float, list[SpectralFold]]] = {}

    def score(self, candidates: Iterable[Candidate]) -> None:
        groups = _by_inputs(c for c in dict.fromkeys(candidates) if c not in self.errors)
        # A few at a time, as each may leave a spectrum for every fold.
        for first in range(0, len(groups), 2 * _KEPT_SPECTRA):
            batch = groups[first : first + 2 * _KEPT_SPECTRA]
            tasks = list(itertools.product(batch, range(len(self.folds))))
            results = iter(self._map(self._squares, tasks))
            for group in batch:
                by_fold, spectra = zip(*(next(results) for _ in self.folds), strict=True)
                self._keep(group, spectra)
                table = np.maximum(np.column_stack(by_fold), 0)
                pooled = (table * self.held_weights).sum(axis=1) / self.count
                self.squares.update(zip(group, table, strict=True))
                self.errors.update(zip(group, pooled.tolist(), strict=True))

    def ranked(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """Least error first."""
        return sorted(candidates, key=self.errors.__getitem__)

    def is_exact(self, candidate: Candidate) -> bool:
        return self.errors[candidate] <= _EXACT * self.null_error

    def leads(self, candidate: Candidate, others: Sequence[Candidate]) -> Array:
        """How far the candidate's error is below each of the others', in standard errors."""
        gaps = np.array([self.squares[other] for other in others]) - self.squares[candidate]
        return self.in_standard_errors(gaps, candidate)

    def in_standard_errors(self, gaps: Array, candidate: Candidate) -> Array:
        """Rows of differences from the candidate's error on each fold, pooled and standardised.

        One wild fold would make any gap look like chance, so the standard error is capped at twice
        the sampling error of the error itself.
        """
        error = self.errors[candidate] + _RESOLUTION * self.null_error
        gaps = gaps * (self.held_weights / self.count)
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
            return RidgeSystem(fold, candidate.inputs).weight_slopes(candidate.alpha)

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
            predicted = np.zeros_like(self.folds[i].held.response)
            for group in _by_inputs(shares):
                for candidate, part in zip(group, self._predicted(group, i), strict=True):
                    predicted += shares[candidate] * part
            return held_out_residual(self.folds[i], predicted)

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

    def rescaled(self, factors: Array) -> Scorer:
        """A scorer for the response with each entry multiplied by its factor."""
        other = Scorer(
            [fold.rescaled(factors) for fold in self.folds], self.n_held, self.options, self.tick
        )
        for choices, (least_alpha, spectra) in self._spectra.items():
            pairs = zip(other.folds, spectra, strict=True)
            other._spectra[choices] = (
                least_alpha,
                [SpectralFold(f, s.scores, s.options) for f, s in pairs],
            )
        return other

    def on_witnesses(self, choices: InputChoices) -> Scorer | None:
        """A scorer for those folds' witnesses whose own held-out rows are compressed."""
        folds = [fold.on_witnesses for fold in self.folds if fold.on_witnesses]
        if not folds:
            return None
        other = Scorer(folds, self.n_held, self.options, self.tick)
        least_alpha, spectra = self._spectra.get(choices, (0.0, []))
        reused = [
            s.on_witnesses(choices)
            for s in spectra
            if s.fold.on_witnesses and s.scores.w is not None
        ]
        if len(reused) == len(folds):
            other._spectra[choices] = least_alpha, reused
        return other

    def _squares(self, task: tuple[list[Candidate], int]) -> tuple[Array, SpectralFold | None]:
        group, i = task
        self.tick()
        if self._suits_cholesky(group):
            with contextlib.suppress(np.linalg.LinAlgError):
                system = RidgeSystem(self.folds[i], group[0].inputs)
                return np.array([system.squares(candidate.alpha) for candidate in group]), None
        spectrum = self._spectrum(group, i)
        return spectrum.squares(group), spectrum

    def _suits_cholesky(self, group: Sequence[Candidate]) -> bool:
        if len(group) > _MOST_CHOLESKYS or self._kept(group) or not all(c.alpha for c in group):
            return False
        return all(is_plain_ridge(candidate, self.options) for candidate in group)

    def _predicted(self, group: Sequence[Candidate], i: int) -> Iterable[Array]:
        if self._suits_cholesky(group):
            with contextlib.suppress(np.linalg.LinAlgError):
                system = RidgeSystem(self.folds[i], group[0].inputs)
                return [system.predicted(candidate.alpha) for candidate in group]
        return map(self._spectrum(group, i).predicted, group)

    def _spectrum(self, group: Sequence[Candidate], i: int) -> SpectralFold:
        if kept := self._kept(group):
            return kept[i]
        needs_w = any(uses_bcd(candidate, self.options) for candidate in group)
        scores = self.folds[i].factored(group[0].inputs, _least_alpha(group), needs_w)
        return SpectralFold(self.folds[i], scores, self.options)

    def _kept(self, group: Sequence[Candidate]) -> list[SpectralFold] | None:
        least_alpha, spectra = self._spectra.get(group[0].inputs, (math.inf, []))
        needs_w = any(uses_bcd(candidate, self.options) for candidate in group)
        if least_alpha > _least_alpha(group) or (
            needs_w and any(s.scores.w is None for s in spectra)
        ):
            return None
        return spectra

    def _keep(self, group: Sequence[Candidate], spectra: Sequence[SpectralFold | None]) -> None:
        """Between batches, so that what is kept does not depend on the threads."""
        found = [spectrum for spectrum in spectra if spectrum is not None]
        if len(found) == len(spectra):
            choices = group[0].inputs
            least_alpha = self._spectra[choices][0] if self._kept(group) else _least_alpha(group)
            self._spectra.pop(choices, None)
            self._spectra[choices] = least_alpha, found
            if len(self._spectra) > _KEPT_SPECTRA:
                del self._spectra[next(iter(self._spectra))]

    def _map(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        if self.n_rows**3 / 3 + self.n_rows * self.folds[0].train.response.size < _SMALLEST_TASK:
            return list(map(function, items))
        if (
            len(items) % (current_budget() or 1) == 1
        ):  # the odd one out has all the threads to itself
            return [*parallel_map(function, items[:-1]), function(items[-1])]
        return parallel_map(function, items)

    def _pooled(self, squares: Array) -> float:
        return float((squares * self.held_weights).sum()) / self.count


def _least_alpha(group: Sequence[Candidate]) -> float:
    """With room to spare, as the next candidates are likely to have penalties nearby."""
    least = min(0.0 if candidate.is_sparse else candidate.alpha / 10 for candidate in group)
    return least if ridge_hides_rounding(least, 1.0, 0.0) else 0.0


def _by_inputs(candidates: Iterable[Candidate]) -> list[list[Candidate]]:
    groups: dict[InputChoices, list[Candidate]] = {}
    for candidate in candidates:
        groups.setdefault(candidate.inputs, []).append(candidate)
    return list(groups.values())
