"""Candidates' predictions and errors on one fold, each by the cheapest route.

Unless the solver iterates, truncation and smoothing commute with the regression. So they act on
plain ridge's predictions for the held-out rows, and one HOSVD serves all output ranks.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mtot._caching import Recent
from mtot._data.hyperparameters import Candidate, InputChoices, Options
from mtot._kernels import expand, project, sum_all
from mtot._linalg import Roughness, hosvd_bases, sliced, squared_norm
from mtot._search.cholesky_ridge import CholeskyRidge
from mtot._search.fold import KEPT_BYTES, Fold
from mtot._search.spectral_ridge import SpectralRidge
from mtot._search.systems import System, Systems
from mtot._search.truncation import RankPath
from mtot._solve.nested import by_widest, family_of, taper, widest_of
from mtot._solve.solver import solve, solve_ranks, uses_bcd
from mtot._types import Array, Bases, Ranks

_MOST_CHOLESKYS = 12  # for more penalties, the spectrum is cheaper
ROUGH_RESOLUTION = 5e-15  # of the trace; this penalty leaves an error about two digits


class Ridge(Protocol):
    """Plain ridge on one choice of inputs."""

    def squares(self, alphas: Sequence[float]) -> Array:
        """The sum of squared errors on the held-out rows, at each penalty."""

    def predicted(self, alpha: float) -> Array:
        """For the held-out rows."""

    def shrunk(self, alpha: float) -> Array:
        """Rows whose products are those of the training response with its fitted values."""


class _Given(NamedTuple):
    """The `Ridge` of a fold that has been regressed already."""

    fold: Fold

    def squares(self, alphas: Sequence[float]) -> Array:
        return np.full(len(alphas), squared_norm(self.fold.residual(self.predicted(0))))

    def predicted(self, alpha: float) -> Array:
        assert self.fold.predicted is not None
        return self.fold.predicted

    def shrunk(self, alpha: float) -> Array:
        return self.fold.train.response


class FoldScorer:
    """One thread uses it at a time, so what it keeps does not depend on the threads.

    If `is_rough`, it takes the fast route even where that gives only a few digits.
    """

    def __init__(self, fold: Fold, options: Options, systems: Systems, is_rough: bool) -> None:
        self.fold, self.options, self.systems, self.is_rough = fold, options, systems, is_rough
        self.inexact: set[tuple[InputChoices, float]] = set()
        # For each mode, the highest rank that has been asked for, and its basis before smoothing.
        self.bases: dict[Hashable, tuple[list[int], list[Array | None]]] = {}
        self._predicted: Recent[Array] = Recent(KEPT_BYTES // fold.held.nbytes)
        self._shrunk: Recent[Array] = Recent(1)
        self._paths: Recent[tuple[Ranks, RankPath]] = Recent(1)
        self._targets: Recent[Array] = Recent(1)
        self._spectral: Recent[SpectralRidge] = Recent(1)

    def squares(self, group: Sequence[Candidate]) -> Array:
        """The mean squared error of a held-out sample, for candidates with the same inputs."""
        families: dict[Candidate | None, list[int]] = {}
        for i, candidate in enumerate(group):
            is_plain = is_plain_ridge(candidate, self.options)
            families.setdefault(None if is_plain else family_of(candidate), []).append(i)
        squares = np.empty(len(group))
        for family, places in families.items():
            members = [group[i] for i in places]
            squares[places] = self._rank_path(members) if family else self._ridge_path(members)
        return squares + sum_all(self.fold.held.rest)

    def average(self, shares: Mapping[Candidate, float]) -> Array:
        """Its predictions for the held-out rows."""
        total = np.zeros(self.fold.held.shape)
        served = by_widest(shares, self.options)
        order = list(dict.fromkeys(candidate.inputs for candidate in served))
        for candidate in sorted(served, key=lambda c: (order.index(c.inputs), c.alpha)):
            core, bases = self._core(candidate, slice(None))
            total += expand(core * taper(core.shape[1:], served[candidate]), bases)
        return total

    def predicted(self, candidate: Candidate, rows: slice) -> Array:
        """For some of the held-out rows."""
        return expand(*self._core(candidate, rows))

    def coefficients(self, shares: Mapping[Candidate, float]) -> Array:
        """The average's, with a flat row for each of the fold's scores."""
        fold = self.fold.of_coefficients()
        other = FoldScorer(fold, self.options, Systems(fold, self.systems.spectra), False)
        other.bases = self.bases
        return other.average(shares).reshape(fold.held.n_rows, -1)

    def filtered(self, candidate: Candidate, responses: Array) -> Array:
        """Responses after the truncation and smoothing that the candidate applies to ridge's."""
        return expand(*self._commuted(candidate, responses))

    def _core(self, candidate: Candidate, rows: slice) -> tuple[Array, Bases]:
        if not self._iterates(candidate):
            return self._commuted(candidate, self._ridge(candidate)[rows])
        ridge = self._spectral_ridge([candidate])
        core, bases = ridge.held_out_core(solve(ridge.problem, candidate, self.options))
        return core[rows], bases

    def _ridge_path(self, ridges: Sequence[Candidate]) -> Sequence[float] | Array:
        if not self.is_rough and len(ridges) <= min(self._predicted.count, _MOST_CHOLESKYS // 2):
            return [squared_norm(self.fold.residual(self._ridge(ridge))) for ridge in ridges]
        return self._ask(ridges, lambda ridge: ridge.squares([c.alpha for c in ridges]))

    def _rank_path(self, family: Sequence[Candidate]) -> list[float]:
        """Errors of candidates that differ only in their output ranks."""
        fold, options, tuples = self.fold, self.options, [c.output_ranks for c in family]
        widest = widest_of(family)
        if not self._iterates(widest):
            return list(map(self._path(widest).squares, tuples))
        ridge = self._spectral_ridge(family)
        squares = np.empty(len(family))
        for same, solution in solve_ranks(ridge.problem, widest, tuples, options):
            squares[same] = squared_norm(fold.residual(expand(*ridge.held_out_core(solution))))
        return squares.tolist()

    def _path(self, widest: Candidate) -> RankPath:
        """The latest, if it reaches as far: a walk mostly goes on within it."""
        family, ranks = family_of(widest), widest.output_ranks
        if (kept := self._paths.entries.get(family)) and any(
            rank and most and rank > most for rank, most in zip(ranks, kept[0], strict=True)
        ):
            self._paths.entries.clear()

        def make() -> tuple[Ranks, RankPath]:
            core, bases = self._commuted(widest, self._ridge(widest))
            return ranks, RankPath(self.fold, core, bases, not any(widest.smoothing))

        return self._paths.get(family, make)[1]

    def _iterates(self, candidate: Candidate) -> bool:
        """With one mode to truncate, the HOSVD is where the joint sweep ends."""
        n_truncated = sum(map(bool, candidate.output_ranks))
        moves = self.options.solver != "hosvd" and n_truncated > (self.fold.mask is None)
        return moves or uses_bcd(candidate, self.options)

    def _commuted(self, candidate: Candidate, responses: Array) -> tuple[Array, Bases]:
        roughness = Roughness(responses.shape[1:], candidate.smoothing)
        bases, responses = self._bases(candidate, roughness), self._extended(candidate, responses)
        return roughness.restore_tucker(project(roughness.whiten(responses), bases), bases)

    def _bases(self, candidate: Candidate, roughness: Roughness) -> Bases:
        ranks = candidate.output_ranks
        key = candidate.inputs, candidate.alpha, candidate.smoothing
        asked, known = self.bases.setdefault(key, ([0] * len(ranks), [None] * len(ranks)))
        lacking = tuple(r if r and r > most else None for r, most in zip(ranks, asked, strict=True))
        if any(lacking):
            shrunk = self._shrunk.get(
                (candidate.inputs, candidate.alpha),
                lambda: self._ask([candidate], lambda ridge: ridge.shrunk(candidate.alpha)),
            )
            found = hosvd_bases(roughness.whiten(self._extended(candidate, shrunk)), lacking)
            if shrunk.nbytes > KEPT_BYTES:
                self._shrunk.entries.clear()
            for k, rank in enumerate(lacking):
                if rank:
                    asked[k], known[k] = rank, found[k]
        return sliced([b if rank else None for b, rank in zip(known, ranks, strict=True)], ranks)

    def _extended(self, candidate: Candidate, rows: Array) -> Array:
        mask = self.fold.mask
        return mask.extend(rows) if mask is not None and mask.affects(candidate) else rows

    def _ridge(self, candidate: Candidate) -> Array:
        return self._predicted.get(
            (candidate.inputs, candidate.alpha),
            lambda: self._ask([candidate], lambda ridge: ridge.predicted(candidate.alpha)),
        )

    def _ask(self, group: Sequence[Candidate], question: Callable[[Ridge], Array]) -> Array:
        choices, least = group[0].inputs, min(candidate.alpha for candidate in group)
        if self.fold.predicted is not None:
            return question(_Given(self.fold))
        has_spectrum = self.systems.kept_spectrum(choices, least) is not None
        if least and len(group) <= _MOST_CHOLESKYS and not has_spectrum:
            system = self.systems.system(choices)
            inexact = [c.alpha for c in group if not system.hides_rounding(c.alpha)]
            if not inexact or (self.is_rough and least > ROUGH_RESOLUTION * system.trace):
                self.inexact.update((choices, alpha) for alpha in inexact)
                with contextlib.suppress(np.linalg.LinAlgError):
                    return question(CholeskyRidge(self.fold, system, self._target(choices, system)))
        return question(self._spectral_ridge(group))

    def _target(self, choices: InputChoices, system: System) -> Array:
        if system.is_dual:  # it is the response, which may be too large to keep
            return self.fold.train.flat
        return self._targets.get(choices, lambda: system.target(self.fold.train.flat))

    def _spectral_ridge(self, group: Sequence[Candidate]) -> SpectralRidge:
        choices, needs_w = group[0].inputs, any(uses_bcd(c, self.options) for c in group)
        least = min(0.0 if candidate.is_sparse else candidate.alpha for candidate in group)
        spectrum = self.systems.spectrum(choices, least, needs_w)
        return self._spectral.get(
            id(spectrum.s), lambda: SpectralRidge(self.fold, self.systems, choices, spectrum)
        )


def is_plain_ridge(candidate: Candidate, options: Options) -> bool:
    return not (
        any(candidate.output_ranks) or any(candidate.smoothing) or uses_bcd(candidate, options)
    )
