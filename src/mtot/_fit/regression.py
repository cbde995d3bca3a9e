"""Compress the inputs once, and then solve for a response, once or often."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mtot._compress.chosen_scores import InputScores, JoinedScores
from mtot._compress.footprint import check_can_stream
from mtot._compress.input_bases import learn_projectors
from mtot._compress.moments import Moments, measure
from mtot._compress.response import ResponseAxes, project_response
from mtot._compress.scores import gather_scores
from mtot._data.hyperparameters import Candidate, InputChoices, Options
from mtot._data.samples import Samples
from mtot._fit.assembly import SolvedCandidate, assemble
from mtot._kernels import column_moments, gram, matmul, sum_all
from mtot._kernels.threads import parallel_map
from mtot._linalg import Factor, factor_scores, inner, whiten_scores
from mtot._model.tucker_model import TuckerModel
from mtot._solve.problem import Blank, CompressedProblem, Sweep
from mtot._solve.solver import solve, uses_bcd
from mtot._types import Array


@dataclass(frozen=True)
class SolvedResponse:
    """The model of one response, and what went into it."""

    samples: Samples  # that end with this response
    totals: Array  # its mean square at each entry, about the intercept
    members: list[SolvedCandidate]
    model: TuckerModel
    losses: list[float]
    converged: bool


class Regression:
    """Passes 1 to 3, whose results serve any response. Nothing here changes after `__init__`."""

    def __init__(
        self,
        samples: Samples,
        weights: Array,
        shares: Mapping[Candidate, float],
        options: Options,
        tolerance: float = 0.0,
    ) -> None:
        self.samples, self.weights, self.shares, self.options = samples, weights, shares, options
        self.tolerance = tolerance  # of `assemble`
        all_choices = list(dict.fromkeys(candidate.inputs for candidate in shares))
        check_can_stream(samples, all_choices, options)
        [moments] = measure(samples, weights[None])
        [projectors] = learn_projectors(samples, weights[None], [moments], all_choices, options)
        [self.scores] = gather_scores(samples, weights[None], [projectors])
        self.response_moments = moments[-1]

        def join(choices: InputChoices) -> JoinedScores:
            inputs = list(map(InputScores, projectors, self.scores, choices))
            return JoinedScores(inputs, [choice.weight for choice in choices])

        joined = parallel_map(join, all_choices)
        self.joined = dict(zip(all_choices, joined, strict=True))

        def factor(choices: InputChoices) -> Factor:
            own, joined = [c for c in shares if c.inputs == choices], self.joined[choices]
            is_plain = not any(c.alpha or uses_bcd(c, options) for c in own)
            if is_plain and (whitened := whiten_scores(joined.scores, joined.noise)):
                return whitened
            least_alpha = min(0.0 if uses_bcd(c, options) else c.alpha for c in own)
            # Where a triangle stands in for the samples, the last pass divides by every s.
            are_samples = len(joined.scores) == np.count_nonzero(weights)
            return factor_scores(joined.scores, joined.noise, least_alpha * are_samples)

        self.factors = dict(zip(all_choices, parallel_map(factor, all_choices), strict=True))

    def solve(self) -> SolvedResponse:
        """Solve for the samples' own response."""
        return self._solve(self.samples, self.response_moments, {})

    def solve_again(self, y: Array, previous: SolvedResponse) -> SolvedResponse:
        """Solve for another response, starting from the solutions for a similar one."""
        samples = self.samples.replaced([*self.samples.arrays[:-1], y])
        moments = Moments(1.0, *column_moments(y, self.weights))
        starts = {member.candidate: member.solution.last for member in previous.members}
        return self._solve(samples, moments, {} if self.options.solver == "hosvd" else starts)

    def explained_shares(self, solved: SolvedResponse) -> Array:
        """Each input's covariance with the fitted values, as a share of their variance."""
        model, inputs = solved.model, solved.members[0].joined.inputs
        if len(inputs) == 1:
            return np.ones(1)
        terms = []
        for scores, part, rows in zip(self.scores, inputs, model.rows, strict=True):
            if len(self.joined) == 1:
                scores = part.apply_cut(scores) if part.roughness else part.scores
            terms.append(matmul(scores, model.mixing[rows] * part.projector.scale))
        whole = sum(terms[1:], terms[0])
        if model.loadings is not None:
            whole = matmul(whole, gram(model.loadings, 0))
        covariances = np.array([inner(term, whole) for term in terms])
        return np.asarray(covariances / (sum_all(covariances) or 1.0))

    def _solve(
        self, samples: Samples, moments: Moments, starts: Mapping[Candidate, Sweep]
    ) -> SolvedResponse:
        shift = moments.mean if self.options.fit_intercept else None
        totals = moments.about(shift)
        problems = self._compress_response(samples, shift, sum_all(totals))

        def solve_member(candidate: Candidate) -> SolvedCandidate:
            joined, problem = self.joined[candidate.inputs], problems[candidate.inputs]
            solution = solve(problem, candidate, self.options, starts.get(candidate))
            q = self.factors[candidate.inputs].q
            return SolvedCandidate(self.shares[candidate], candidate, joined, problem, solution, q)

        members = parallel_map(solve_member, list(self.shares))
        mean = np.zeros(len(totals)) if shift is None else shift
        model = assemble(
            members, mean.reshape(samples.shapes[-1]), samples.dtype == np.float32, self.tolerance
        )
        if len(members) == 1:
            losses = members[0].solution.losses
        else:
            losses = [sum(member.share * member.solution.losses[-1] for member in members)]
        converged = all(member.solution.converged for member in members)
        return SolvedResponse(samples, totals, members, model, losses, converged)

    def _compress_response(
        self, samples: Samples, shift: Array | None, total: float
    ) -> dict[InputChoices, CompressedProblem]:
        all_axes = [
            ResponseAxes(0, joined, factor, shift)
            for joined, factor in zip(self.joined.values(), self.factors.values(), strict=True)
        ]
        responses = project_response(samples, self.weights[None], all_axes)
        problems, blank = {}, Blank.of(samples.response_blank)
        for choices, axes, g in zip(self.joined, all_axes, responses, strict=True):
            _, s, w = axes.factor
            g = g.astype(samples.dtype, copy=False)
            problems[choices] = CompressedProblem(s, w, g, axes.joined.sizes, total, blank)
        return problems
