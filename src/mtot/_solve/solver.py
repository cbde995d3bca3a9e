"""The loop around the sweeps: smooth the response, sweep until the loss settles, and undo."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from mtot._data.hyperparameters import Candidate, Options, uses_bcd
from mtot._linalg import Roughness, sliced, squared_norm
from mtot._solve.algorithm1 import als_bcd
from mtot._solve.convergence import has_settled
from mtot._solve.joint import joint_als, scale_rows
from mtot._solve.nested import widest_of
from mtot._solve.problem import CompressedProblem, Solution, Sweep, fitted_rows
from mtot._types import Array, Ranks

# Values far inside a large mask are barely determined, and drift for thousands of sweeps while the
# loss stalls. So their EM iteration stops at this multiple of `tol`.
_MASK_SLACK = 100


def solve(
    problem: CompressedProblem, candidate: Candidate, options: Options, start: Sweep | None = None
) -> Solution:
    """Minimise the penalised loss per sample over the cores and the output bases."""
    if problem.mask is not None and problem.mask.affects(candidate):
        return _solve_around_mask(problem, candidate, options, start)
    roughness = Roughness(problem.g.shape[1:], candidate.smoothing)
    g = roughness.whiten(problem.g)
    bcd = uses_bcd(candidate, options)
    last, curve = (als_bcd if bcd else joint_als)(problem, g, candidate, options, start)
    left, core = problem.w, last.core
    if not bcd:
        core = scale_rows(core, 1 / np.sqrt(problem.s**2 + candidate.alpha))
    elif candidate.is_sparse:
        left = None
    core, bases = roughness.restore_tucker(core, last.bases)
    return Solution(left, core, bases, last, curve.losses, curve.converged)


def solve_ranks(
    problem: CompressedProblem, family: Sequence[Candidate], options: Options
) -> Iterator[tuple[list[int], Solution]]:
    """What `solve` finds for candidates that differ only in how far they truncate the same modes.

    One HOSVD starts them all, and is the answer unless the solver iterates. Ranks are lowered to
    the numerical rank, so a solution may serve several: it comes with their places in the family.
    """
    if len(family) == 1:
        yield [0], solve(problem, family[0], options)
        return
    first = widest = widest_of(family)
    if bcd := uses_bcd(widest, options):  # whose start is the HOSVD of G, whatever the penalties
        first = widest._replace(alpha=0.0, l1=0.0, group_l1=0.0)
    hosvd = solve(problem, first, dataclasses.replace(options, solver="hosvd"))
    # With one mode to truncate, the HOSVD is where the joint sweep ends.
    n_truncated = sum(map(bool, widest.output_ranks))
    iterates = bcd or (options.solver != "hosvd" and n_truncated > (problem.mask is None))
    positions: dict[Ranks, list[int]] = {}
    for i, candidate in enumerate(family):
        bases = sliced(hosvd.bases, candidate.output_ranks)
        positions.setdefault(tuple(v if v is None else v.shape[1] for v in bases), []).append(i)
    for ranks, same in positions.items():
        if iterates:
            start = Sweep(sliced(hosvd.last.bases, ranks), np.zeros(1))  # the cores start at zero
            yield same, solve(problem, widest._replace(output_ranks=ranks), options, start)
        else:
            core = hosvd.core[(slice(None), *map(slice, ranks))]
            yield same, dataclasses.replace(hosvd, core=core, bases=sliced(hosvd.bases, ranks))


def _solve_around_mask(
    problem: CompressedProblem, candidate: Candidate, options: Options, start: Sweep | None
) -> Solution:
    """The masked positions start as copies of their nearest neighbours.

    A solver that moves the output bases then refills them with its predictions after each
    sweep: EM with Nesterov momentum and restarts, on g alone.
    """
    assert problem.mask is not None
    filled = dataclasses.replace(problem, g=problem.mask.extend(problem.g), mask=None)
    flat, columns = filled.g.reshape(len(filled.g), -1), np.flatnonzero(problem.mask.where)
    refills = options.solver != "hosvd" and any(candidate.output_ranks)
    inner_options = dataclasses.replace(options, max_iter=1) if refills else options

    def solve_with(values: Array, start: Sweep | None) -> tuple[Solution, float, Array]:
        flat[:, columns] = values
        solution = solve(filled, candidate, inner_options, start)
        predicted = fitted_rows(filled, solution).reshape(flat.shape)[:, columns]
        loss = solution.losses[-1] + squared_norm(values) - squared_norm(values - predicted)
        return solution, loss, predicted

    solution, loss, predicted = solve_with(flat[:, columns], start)
    losses, converged = [loss], solution.converged and not refills
    previous, streak, tol = predicted, 0, _MASK_SLACK * options.tol
    while refills and not converged and len(losses) < options.max_iter:
        extrapolated = predicted + streak / (streak + 3) * (predicted - previous)
        step = solve_with(extrapolated, solution.last)
        if streak and step[1] > loss:  # the momentum has overshot; a plain step cannot
            step, streak = solve_with(predicted, solution.last), 0
        previous, streak = predicted, streak + 1
        solution, loss, predicted = step
        converged = has_settled(loss, losses[-1] - loss, tol, problem.resolution)
        losses.append(loss)
    return dataclasses.replace(solution, losses=losses, converged=converged)
