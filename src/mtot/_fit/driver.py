"""The paper's fit from end to end, for one candidate or a weighted average of several."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mtot._compress.moments import Subset
from mtot._data.hyperparameters import Candidate, Options
from mtot._data.samples import Samples
from mtot._fit.assembly import Member, assemble
from mtot._fit.compression import CompressedInputs, compress_inputs, compress_response
from mtot._kernels import sum_all
from mtot._kernels.threads import parallel_map
from mtot._model.linear import LinearTerm
from mtot._solve.nested import by_widest, tapered
from mtot._solve.solver import solve
from mtot._types import Array


@dataclass(frozen=True)
class LinearFit:
    """A linear term, and what went into it."""

    term: LinearTerm
    samples: Samples
    subset: Subset
    totals: Array  # the response's mean square at each entry, about the intercept
    inputs: CompressedInputs
    members: dict[Candidate, Member]
    losses: list[float]
    converged: bool


def fit_linear(
    samples: Samples,
    subset: Subset,
    weights: Mapping[Candidate, float],
    options: Options,
    tolerance: float = 0.0,
    start: LinearFit | None = None,
) -> LinearFit:
    """`tolerance` is that of `assemble`; `start` is a fit to a similar response."""
    # The input bases U, the scores Z, and Z = Q S W'.
    inputs = start.inputs if start else compress_inputs(samples, subset, list(weights), options)

    # G = Q'Y, which stands for the response from here on.
    shift = subset.moments[-1].mean if options.fit_intercept else None
    totals = subset.moments[-1].about(shift)
    problems = compress_response(samples, subset, inputs, shift, sum_all(totals))

    # The cores C and the output bases V, by Algorithm 1 or the joint sweep.
    def solve_for(candidate: Candidate) -> Member:
        problem, design = problems[candidate.inputs], inputs.designs[candidate.inputs]
        warm = start and options.solver != "hosvd" and start.members[candidate].solution.last
        solution = solve(problem, candidate, options, warm or None)
        weight = sum(rank_weights[candidate].values())
        solution = tapered(solution, rank_weights[candidate])
        return Member(
            weight, candidate, design, inputs.factors[candidate.inputs], problem, solution
        )

    rank_weights = by_widest(weights, options)
    members = parallel_map(solve_for, list(rank_weights))

    # The coefficients B = C x U x V, kept in that form.
    mean = (np.zeros(len(totals)) if shift is None else shift).reshape(samples.shapes[-1])
    term = assemble(members, mean, samples.dtype == np.float32, tolerance).with_masks(samples.masks)

    losses = members[0].solution.losses
    if len(members) > 1:
        losses = [sum(member.weight * member.solution.losses[-1] for member in members)]
    converged = all(member.solution.converged for member in members)
    by_candidate = dict(zip(rank_weights, members, strict=True))
    return LinearFit(term, samples, subset, totals, inputs, by_candidate, losses, converged)
