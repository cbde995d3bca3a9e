"""A `Ridge` from one SVD of a fold's scores, which serves every candidate on those scores.

One solve serves all output ranks where the bases are nested, and plain ridge needs none.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._caching import cached
from mtot._data.hyperparameters import Candidate, InputChoices, Options
from mtot._kernels import column_products, expand, gram, matmul, project
from mtot._linalg import (
    Roughness,
    column_squares,
    factor_sample_gram,
    factor_scores,
    hosvd_bases,
    inner,
    sliced,
    squared_norm,
)
from mtot._search.fold import Fold
from mtot._solve.joint import shrink
from mtot._solve.problem import CompressedProblem, Sweep
from mtot._solve.solver import nested_start, solve, uses_bcd
from mtot._types import Array, Bases, Ranks


class Spectrum(NamedTuple):
    """A fold's training scores as ``q * s @ w.T``, but for the factors that are not needed."""

    q: Array | None
    s: Array
    w: Array | None

    @classmethod
    def of(cls, fold: Fold, choices: InputChoices, least_alpha: float, needs_w: bool) -> Spectrum:
        if not fold.projectors:
            return cls(None, np.ones(len(fold.train.response)), None)
        design = fold.design(choices)
        is_dual = sum(design.sizes) > len(fold.train.response) and not needs_w
        if is_dual and (
            found := factor_sample_gram(design.grams()[0], design.total_noise, least_alpha)
        ):
            return cls(*found, None)
        return cls(*factor_scores(design.scores, design.noise, least_alpha, rough=True))


class SpectralRidge:
    def __init__(
        self, fold: Fold, choices: InputChoices, spectrum: Spectrum, options: Options
    ) -> None:
        self.fold, self.choices, self.spectrum, self.options = fold, choices, spectrum, options
        # For a large response these take most of a search, and the next candidate often has them.
        self._latest_ridge: tuple[tuple[float, bool], Array, Array] | None = None
        self._latest_core: tuple[Candidate, Array, Bases] | None = None

    def squares(self, candidates: Sequence[Candidate]) -> Array:
        ridges: list[int] = []
        families: dict[object, list[int]] = {}
        for i, c in enumerate(candidates):
            if is_plain_ridge(c, self.options):
                ridges.append(i)
            else:
                whole = tuple(rank is None for rank in c.output_ranks)
                families.setdefault((c.alpha, c.smoothing, c.l1, c.group_l1, whole), []).append(i)
        squares = np.empty(len(candidates))
        if ridges:
            squares[ridges] = self._ridge_path(np.array([candidates[i].alpha for i in ridges]))
        for family in families.values():
            squares[family] = self._rank_path([candidates[i] for i in family])
        return np.asarray(squares + self.fold.held.rest.sum())

    def predicted(self, candidate: Candidate) -> Array:
        return expand(*self._held_out_core(candidate))

    @cached
    def _rotated(self) -> Array:
        """The held-out scores times w."""
        q, s, w = self.spectrum
        if q is None:
            return self.fold.held.scores[0]
        design = self.fold.design(self.choices)
        return matmul(design.grams()[1], q / s) if w is None else matmul(design.held, w)

    @cached
    def _problem(self) -> CompressedProblem:
        (_, s, w), fold, response = self.spectrum, self.fold, self.fold.train.response
        g = self._project(response.reshape(len(response), -1)).reshape(-1, *response.shape[1:])
        # A shared input's scores have been narrowed, but then no solver asks for their sizes.
        sizes = [len(s)] if w is None else fold.design(self.choices).sizes
        return CompressedProblem(s, w, g, sizes, fold.total, fold.mask)

    def _project(self, response: Array) -> Array:
        return response if self.spectrum.q is None else matmul(self.spectrum.q.T, response)

    def _held_out_core(
        self, candidate: Candidate, start: Sweep | None = None
    ) -> tuple[Array, Bases]:
        """The held-out rows' predicted core, and its bases."""
        problem, ranks = self._problem, candidate.output_ranks
        is_iterative = self.options.solver != "hosvd" and (any(ranks) or problem.mask)
        if is_iterative or uses_bcd(candidate, self.options):
            solution = solve(problem, candidate, self.options, start)
            is_rotated = solution.left is not None or problem.w is None
            rows = self._rotated if is_rotated else self.fold.design(self.choices).held
            return _times(rows, solution.core), solution.bases
        latest = self._latest_core
        if latest is None or not _is_slice_of(candidate, latest[0]):
            # Truncation and smoothing commute with the regression, so they act on its predictions
            # for the held-out rows, which are fewer than those of g.
            shrunk, predicted = self._ridge(candidate.alpha, problem.is_affected_by_mask(candidate))
            roughness = Roughness(shrunk.shape[1:], candidate.smoothing)
            bases = hosvd_bases(roughness.whiten(shrunk) if any(ranks) else shrunk, ranks)
            core = project(roughness.whiten(predicted), bases)
            self._latest_core = latest = candidate, *roughness.restore_tucker(core, bases)
        return _truncated(latest[1], ranks), sliced(latest[2], ranks)

    def _ridge(self, alpha: float, extended: bool) -> tuple[Array, Array]:
        """g as the joint sweep scales it, and plain ridge's held-out predictions."""
        latest = self._latest_ridge
        if latest is None or latest[0] != (alpha, extended):
            problem = self._problem.extended if extended else self._problem
            shrunk = shrink(problem.g, problem.s, alpha)
            predicted = _times(self._rotated / np.sqrt(problem.s**2 + alpha), shrunk)
            self._latest_ridge = latest = (alpha, extended), shrunk, predicted
        return latest[1:]

    def _ridge_path(self, alphas: Array) -> Array:
        s, rotated, counted = self.spectrum.s, self._rotated, self.fold.held.counted
        train, held = self.fold.narrow_responses
        g, gains = self._project(train), s / (s**2 + alphas[:, None])
        if counted is not None or len(alphas) < max(2, len(s) / held.shape[1]):
            counts = True if counted is None else counted.reshape(held.shape)
            residuals = (matmul(rotated * gain, g) * counts - held for gain in gains)
            return np.array(list(map(squared_norm, residuals)))
        # The error is a quadratic form in the gains.
        linear = np.einsum("ij,ij->i", matmul(rotated.T, held), g)
        quadratic = gram(rotated, 1) * gram(g, 0)
        change = np.einsum("ij,ij->i", matmul(gains, quadratic) - 2 * linear, gains)
        return np.asarray(squared_norm(held) + change)

    def _rank_path(self, family: Sequence[Candidate]) -> list[float]:
        """Errors of candidates that differ only in their output ranks."""
        fold, tuples = self.fold, [candidate.output_ranks for candidate in family]
        largest = tuple(ranks[0] and max(ranks) for ranks in zip(*tuples, strict=True))
        widest = family[0]._replace(output_ranks=largest)
        are_nested = self.options.solver == "hosvd" or (
            sum(map(bool, largest)) < 2 and not fold.mask
        )
        if are_nested and not uses_bcd(widest, self.options):
            return _nested_squares(fold, *self._held_out_core(widest), tuples)
        starts, squares = nested_start(self._problem, widest, self.options), []
        for candidate, ranks in zip(family, tuples, strict=True):
            squares += _nested_squares(
                fold, *self._held_out_core(candidate, starts(ranks)), [ranks]
            )
        return squares


def is_plain_ridge(candidate: Candidate, options: Options) -> bool:
    return not (
        any(candidate.output_ranks) or any(candidate.smoothing) or uses_bcd(candidate, options)
    )


def _is_slice_of(candidate: Candidate, wider: Candidate) -> bool:
    pairs = zip(candidate.output_ranks, wider.output_ranks, strict=True)
    holds = all(own == most or (own and most and own < most) for own, most in pairs)
    return holds and wider._replace(output_ranks=candidate.output_ranks) == candidate


def _times(rows: Array, tensor: Array) -> Array:
    return matmul(rows, tensor.reshape(len(tensor), -1)).reshape(len(rows), *tensor.shape[1:])


def _truncated(core: Array, ranks: Ranks) -> Array:
    return core[(slice(None), *map(slice, ranks))]


def _nested_squares(fold: Fold, core: Array, bases: Bases, tuples: Sequence[Ranks]) -> list[float]:
    """The squared error of a predicted core, truncated to each of the rank tuples."""
    held = fold.held
    if fold.counted is not None or len(tuples) == 1:
        return [
            squared_norm(fold.residual(expand(_truncated(core, r), sliced(bases, r))))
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
        part = _truncated(core, ranks)
        change = table[tuple(size - 1 for size in part.shape[1:])]
        if not orthonormal:
            metric = [
                None if m is None else m[:r, :r] for m, r in zip(overlaps, ranks, strict=True)
            ]
            change += inner(part, expand(part, metric))
        squares.append(total + change)
    return squares
