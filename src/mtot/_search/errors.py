"""Held-out errors of candidates, sharing all that they have in common.

One factorization serves a choice of inputs, whatever the penalties. One solve serves all output
ranks where the bases are nested, and no solve at all is needed for plain ridge.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices, Options
from mtot._kernels import expand, gram, matmul, project
from mtot._kernels.threads import parallel_map
from mtot._linalg import column_squares, inner, sliced, squared_norm
from mtot._search.folds import Fold
from mtot._solve.problem import CompressedProblem, Solution
from mtot._solve.solver import nested_start, solve, uses_bcd
from mtot._types import Array, Bases, Ranks

# Errors are differences of sums of squares, which mean little below this share of the null model's.
_EXACT = 1e-10


class Scorer:
    """Scores each candidate once, and remembers the result."""

    def __init__(
        self, folds: Sequence[Fold], n_held: float, options: Options, tick: Callable[[], object]
    ) -> None:
        self.folds, self.n_held, self.options, self.tick = folds, n_held, options, tick
        self.entries = np.array([fold.observed.sum() for fold in folds])
        self.held_weights = np.array([fold.held_weight for fold in folds])
        self.count = float(inner(self.entries, self.held_weights))
        if not self.count:
            raise ValueError("y has no entry that is observed on both sides of a split")
        null = [squared_norm(fold.held.response) + fold.held.rest.sum() for fold in folds]
        self.null_error = self._pooled(np.array(null))
        self.squares: dict[Candidate, Array] = {}  # per fold, the error of a sample
        self.errors: dict[Candidate, float] = {}  # over all folds, the error of an entry

    def score(self, candidates: Iterable[Candidate]) -> None:
        groups = _by_inputs(c for c in dict.fromkeys(candidates) if c not in self.errors)

        def run(task: tuple[list[Candidate], Fold]) -> Array:
            group, fold = task
            squares = _FoldScorer(fold, group, self.options).squares(group)
            self.tick()
            return squares

        results = iter(parallel_map(run, list(itertools.product(groups, self.folds))))
        for group in groups:
            by_fold = np.column_stack([next(results) for _ in self.folds])
            for candidate, squares in zip(group, np.maximum(by_fold, 0), strict=True):
                self.squares[candidate], self.errors[candidate] = squares, self._pooled(squares)

    def ranked(self, candidates: Iterable[Candidate]) -> list[Candidate]:
        """Least error first."""
        return sorted(candidates, key=self.errors.__getitem__)

    def is_exact(self, candidate: Candidate) -> bool:
        return self.errors[candidate] <= _EXACT * self.null_error

    def leads(self, candidate: Candidate, others: Sequence[Candidate]) -> Array:
        """How far the candidate's error is below each of the others', in standard errors.

        These come from the paired differences over the folds. One wild fold would make any gap
        look like chance, so they are capped at twice the sampling error of the error itself.
        """
        error = self.errors[candidate] + _EXACT * self.null_error
        gaps = np.array([self.squares[other] for other in others]) - self.squares[candidate]
        gaps *= self.held_weights / self.count
        spread = 2 * error * (2 / self.n_held) ** 0.5
        if len(self.folds) > 1:
            spread = np.minimum(spread, gaps.std(axis=1, ddof=1) * len(self.folds) ** 0.5)
        # Candidates that are equal but for rounding must tie.
        return np.asarray(gaps.sum(axis=1) / (spread + (1e-6 * error or 1.0)))

    def entry_errors(self, shares: Mapping[Candidate, float]) -> Array:
        """An average's mean squared held-out residual at each entry; NaN where it has none.

        The average of no candidates is the null model.
        """

        def weighted_squares(fold: Fold) -> Array:
            predicted = np.zeros_like(fold.held.response)
            for group in _by_inputs(shares):
                scorer = _FoldScorer(fold, group, self.options)
                problem = scorer.problem()
                for candidate in group:
                    solution = scorer.solve(problem, candidate)
                    core = shares[candidate] * scorer.predicted_core(solution)
                    predicted += expand(core, solution.bases)
            squares = column_squares(_residual(fold, predicted)).reshape(fold.held.rest.shape)
            return np.asarray(fold.held_weight * (squares + fold.held.rest))

        weight = sum(fold.held_weight * fold.observed for fold in self.folds)
        squares = sum(parallel_map(weighted_squares, self.folds))
        return np.asarray(squares / np.where(weight, weight, np.nan))

    def _pooled(self, squares: Array) -> float:
        return float((squares * self.held_weights).sum()) / self.count


class _FoldScorer:
    """The candidates with one choice of inputs, on one fold."""

    def __init__(self, fold: Fold, candidates: Sequence[Candidate], options: Options) -> None:
        self.fold, self.options = fold, options
        least_alpha = min(0.0 if c.is_sparse else c.alpha for c in candidates)
        self.scores = fold.factored(candidates[0].inputs, least_alpha)

    def problem(self) -> CompressedProblem:
        fold, scores, response = self.fold, self.scores, self.fold.train.response
        g = scores.project(response.reshape(len(response), -1)).reshape(-1, *response.shape[1:])
        return CompressedProblem(scores.s, scores.w, g, scores.sizes, fold.total, fold.blank)

    def solve(self, problem: CompressedProblem, candidate: Candidate) -> Solution:
        """The solution, without the work that only its training loss needs."""
        if self.options.solver == "hosvd" and problem.is_bent_by_blanks(candidate):
            problem = problem.extended
        return solve(problem, candidate, self.options)

    def predicted_core(self, solution: Solution) -> Array:
        scores = self.scores.held if solution.left is None else self.scores.rotated
        core = matmul(scores, solution.core.reshape(len(solution.core), -1))
        return core.reshape(len(core), *solution.core.shape[1:])

    def squares(self, candidates: Sequence[Candidate]) -> Array:
        ridges: list[int] = []
        families: dict[object, list[int]] = {}
        for i, c in enumerate(candidates):
            if any(c.output_ranks) or any(c.smoothing) or uses_bcd(c, self.options):
                uncut = tuple(rank is None for rank in c.output_ranks)
                families.setdefault((c.alpha, c.smoothing, c.l1, c.group_l1, uncut), []).append(i)
            else:
                ridges.append(i)
        squares = np.empty(len(candidates))
        if ridges:
            squares[ridges] = self._ridge_path(np.array([candidates[i].alpha for i in ridges]))
        if families:
            problem = self.problem()
            for family in families.values():
                squares[family] = self._rank_path(problem, [candidates[i] for i in family])
        return np.asarray(squares + self.fold.held.rest.sum())

    def _ridge_path(self, alphas: Array) -> Array:
        s = self.scores.s
        train, held = self.fold.narrow_responses
        g, gains = self.scores.project(train), s / (s**2 + alphas[:, None])
        if self.fold.held.mask is not None or len(alphas) < max(2, len(s) / held.shape[1]):
            mask = True if self.fold.held.mask is None else self.fold.held.mask.reshape(held.shape)
            residuals = (matmul(self.scores.rotated * gain, g) * mask - held for gain in gains)
            return np.array(list(map(squared_norm, residuals)))
        # The error is a quadratic form in the gains.
        linear = np.einsum("ij,ij->i", matmul(self.scores.rotated.T, held), g)
        quadratic = gram(self.scores.rotated, 1) * gram(g, 0)
        change = np.einsum("ij,ij->i", matmul(gains, quadratic) - 2 * linear, gains)
        return np.asarray(squared_norm(held) + change)

    def _rank_path(self, problem: CompressedProblem, family: Sequence[Candidate]) -> list[float]:
        """Errors of candidates that differ only in their output ranks."""
        fold, tuples = self.fold, [c.output_ranks for c in family]
        largest = tuple(ranks[0] and max(ranks) for ranks in zip(*tuples, strict=True))
        widest = dataclasses.replace(family[0], output_ranks=largest)
        bcd = uses_bcd(widest, self.options)
        one_cut = sum(map(bool, largest)) < 2 and fold.blank is None
        if not bcd and (self.options.solver == "hosvd" or one_cut):
            solution = self.solve(problem, widest)
            return _nested_squares(fold, self.predicted_core(solution), solution.bases, tuples)
        starts, squares = nested_start(problem, widest, self.options), []
        for candidate in family:
            solution = solve(problem, candidate, self.options, starts(candidate.output_ranks))
            core = self.predicted_core(solution)
            squares += _nested_squares(fold, core, solution.bases, [candidate.output_ranks])
        return squares


def _by_inputs(candidates: Iterable[Candidate]) -> list[list[Candidate]]:
    groups: dict[InputChoices, list[Candidate]] = {}
    for candidate in candidates:
        groups.setdefault(candidate.inputs, []).append(candidate)
    return list(groups.values())


def _residual(fold: Fold, predicted: Array) -> Array:
    counted = fold.counted
    return np.asarray((predicted if counted is None else predicted * counted) - fold.held.response)


def _nested_squares(fold: Fold, core: Array, bases: Bases, tuples: Sequence[Ranks]) -> list[float]:
    """The squared error of a predicted core, cut to each of the rank tuples."""

    def cut(ranks: Ranks) -> Array:
        return core[(slice(None), *map(slice, ranks))]

    held = fold.held
    if fold.counted is not None or len(tuples) == 1:
        return [squared_norm(_residual(fold, expand(cut(r), sliced(bases, r)))) for r in tuples]
    overlaps = [None if basis is None else gram(basis, 1) for basis in bases]
    orthonormal = all(m is None or np.abs(m - np.eye(len(m))).max() < 1e-9 for m in overlaps)
    # ||y - p||² = ||y||² - 2 <y, p> + ||p||². The middle term is a sum over the output components,
    # and with orthonormal bases so is the last: cumulative sums then give every tuple at once.
    table = np.sum(core * (orthonormal * core - 2 * project(held.response, bases)), axis=0)
    for mode in range(table.ndim):
        table = table.cumsum(axis=mode)
    squares, total = [], squared_norm(held.response)
    for ranks in tuples:
        part = cut(ranks)
        change = table[tuple(size - 1 for size in part.shape[1:])]
        if not orthonormal:
            metric = [
                None if m is None else m[:r, :r] for m, r in zip(overlaps, ranks, strict=True)
            ]
            change += inner(part, expand(part, metric))
        squares.append(total + change)
    return squares
