"""Held-out errors from one factorization of a fold's scores, which serves every penalty.

One solve serves all output ranks where the bases are nested, and plain ridge needs none.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices, Options
from mtot._kernels import column_products, expand, gram, matmul, project
from mtot._linalg import Roughness, column_squares, hosvd_bases, inner, sliced, squared_norm
from mtot._search.folds import FactoredScores, Fold
from mtot._solve.joint import shrink
from mtot._solve.problem import CompressedProblem, Solution
from mtot._solve.solver import nested_start, solve, uses_bcd
from mtot._types import Array, Bases, Ranks


class SpectralFold:
    """The candidates with one choice of inputs, on one fold."""

    def __init__(self, fold: Fold, scores: FactoredScores, options: Options) -> None:
        self.fold, self.scores, self.options = fold, scores, options
        self._latest: tuple[Candidate, Array, Bases] | None = None  # a solve, to slice again
        self._latest_ridge: tuple[tuple[float, bool], Array, Array] | None = None

    @cached_property
    def problem(self) -> CompressedProblem:
        fold, scores, response = self.fold, self.scores, self.fold.train.response
        g = scores.project(response.reshape(len(response), -1)).reshape(-1, *response.shape[1:])
        return CompressedProblem(scores.s, scores.w, g, scores.sizes, fold.total, fold.blank)

    def on_witnesses(self, choices: InputChoices) -> SpectralFold:
        """The same factorization, for the fold's `on_witnesses`."""
        fold, w = self.fold.on_witnesses, self.scores.w
        assert fold is not None
        assert w is not None
        held = fold.chosen(choices).rows()[1]
        return SpectralFold(
            fold, self.scores._replace(held=held, rotated=matmul(held, w)), self.options
        )

    def predicted(self, candidate: Candidate) -> Array:
        core, bases = self._nested_core(candidate)
        return expand(_cut(core, candidate.output_ranks), sliced(bases, candidate.output_ranks))

    def _nested_core(self, candidate: Candidate) -> tuple[Array, Bases]:
        """`_held_out_core`, or that of larger ranks if the latest solve has it as a slice."""
        latest, ranks = self._latest, candidate.output_ranks
        if latest and self.options.solver == "hosvd" and not candidate.is_sparse:
            pairs = zip(ranks, latest[0].output_ranks, strict=True)
            holds = all(own == most or (own and most and own < most) for own, most in pairs)
            if holds and latest[0]._replace(output_ranks=ranks) == candidate:
                return latest[1:]
        self._latest = latest = candidate, *self._held_out_core(candidate)
        return latest[1:]

    def _held_out_core(self, candidate: Candidate) -> tuple[Array, Bases]:
        """The held-out rows' predicted core, and its bases."""
        problem, ranks = self.problem, candidate.output_ranks
        is_iterative = self.options.solver != "hosvd" and (any(ranks) or problem.blank)
        if is_iterative or uses_bcd(candidate, self.options):
            solution = solve(problem, candidate, self.options)
            return self.predicted_core(solution), solution.bases
        # Cuts and smoothing commute with the regression, so they act on its predictions for
        # the held-out rows, which are fewer than those of g.
        shrunk, predicted = self._ridge(candidate.alpha, problem.is_bent_by_blanks(candidate))
        roughness = Roughness(shrunk.shape[1:], candidate.smoothing)
        bases = hosvd_bases(roughness.whiten(shrunk), ranks) if any(ranks) else [None] * len(ranks)
        return roughness.restore_tucker(project(roughness.whiten(predicted), bases), bases)

    def _ridge(self, alpha: float, extended: bool) -> tuple[Array, Array]:
        """g as the joint sweep scales it, and plain ridge's held-out predictions."""
        latest = self._latest_ridge
        if latest is None or latest[0] != (alpha, extended):
            problem = self.problem.extended if extended else self.problem
            shrunk = shrink(problem.g, problem.s, alpha)
            rows = self.scores.rotated / np.sqrt(problem.s**2 + alpha)
            predicted = matmul(rows, shrunk.reshape(len(shrunk), -1)).reshape(-1, *shrunk.shape[1:])
            self._latest_ridge = latest = (alpha, extended), shrunk, predicted
        return latest[1:]

    def predicted_core(self, solution: Solution) -> Array:
        scores = self.scores.held if solution.left is None else self.scores.rotated
        core = matmul(scores, solution.core.reshape(len(solution.core), -1))
        return core.reshape(len(core), *solution.core.shape[1:])

    def squares(self, candidates: Sequence[Candidate]) -> Array:
        ridges: list[int] = []
        families: dict[object, list[int]] = {}
        for i, c in enumerate(candidates):
            if not is_plain_ridge(c, self.options):
                uncut = tuple(rank is None for rank in c.output_ranks)
                families.setdefault((c.alpha, c.smoothing, c.l1, c.group_l1, uncut), []).append(i)
            else:
                ridges.append(i)
        squares = np.empty(len(candidates))
        if ridges:
            squares[ridges] = self._ridge_path(np.array([candidates[i].alpha for i in ridges]))
        for family in families.values():
            squares[family] = self._rank_path([candidates[i] for i in family])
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

    def _rank_path(self, family: Sequence[Candidate]) -> list[float]:
        """Errors of candidates that differ only in their output ranks."""
        fold, tuples = self.fold, [c.output_ranks for c in family]
        largest = _largest(tuples)
        widest = family[0]._replace(output_ranks=largest)
        bcd = uses_bcd(widest, self.options)
        one_cut = sum(map(bool, largest)) < 2 and fold.blank is None
        if not bcd and (self.options.solver == "hosvd" or one_cut):
            return _nested_squares(fold, *self._nested_core(widest), tuples)
        problem = self.problem
        starts, squares = nested_start(problem, widest, self.options), []
        for candidate in family:
            solution = solve(problem, candidate, self.options, starts(candidate.output_ranks))
            core = self.predicted_core(solution)
            squares += _nested_squares(fold, core, solution.bases, [candidate.output_ranks])
        return squares


def is_plain_ridge(candidate: Candidate, options: Options) -> bool:
    return not (
        any(candidate.output_ranks) or any(candidate.smoothing) or uses_bcd(candidate, options)
    )


def held_out_residual(fold: Fold, predicted: Array) -> Array:
    counted = fold.counted
    return np.asarray((predicted if counted is None else predicted * counted) - fold.held.response)


def _largest(tuples: Sequence[Ranks]) -> Ranks:
    return tuple(ranks[0] and max(ranks) for ranks in zip(*tuples, strict=True))


def _cut(core: Array, ranks: Ranks) -> Array:
    return core[(slice(None), *map(slice, ranks))]


def _nested_squares(fold: Fold, core: Array, bases: Bases, tuples: Sequence[Ranks]) -> list[float]:
    """The squared error of a predicted core, cut to each of the rank tuples."""
    largest = _largest(tuples)
    core, bases = _cut(core, largest), sliced(bases, largest)
    held = fold.held
    if fold.counted is not None or len(tuples) == 1:
        return [
            squared_norm(held_out_residual(fold, expand(_cut(core, r), sliced(bases, r))))
            for r in tuples
        ]
    overlaps = [None if basis is None else gram(basis, 1) for basis in bases]
    orthonormal = all(m is None or np.abs(m - np.eye(len(m))).max() < 1e-9 for m in overlaps)
    # ||y - p||² = ||y||² - 2 <y, p> + ||p||². The middle term is a sum over the output components,
    # and with orthonormal bases so is the last: cumulative sums then give every tuple at once.
    table = -2 * column_products(core, project(held.response, bases)).reshape(core.shape[1:])
    if orthonormal:
        table += column_squares(core).reshape(table.shape)
    for mode in range(table.ndim):
        table = table.cumsum(axis=mode)
    squares, total = [], squared_norm(held.response)
    for ranks in tuples:
        part = _cut(core, ranks)
        change = table[tuple(size - 1 for size in part.shape[1:])]
        if not orthonormal:
            metric = [
                None if m is None else m[:r, :r] for m, r in zip(overlaps, ranks, strict=True)
            ]
            change += inner(part, expand(part, metric))
        squares.append(total + change)
    return squares
