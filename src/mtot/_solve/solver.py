"""The loop around the sweeps: smooth the response, sweep until the loss settles, and undo."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from mtot._data.hyperparameters import Candidate, Options
from mtot._kernels import matmul
from mtot._linalg import Roughness, sliced, squared_norm
from mtot._solve.algorithm1 import bcd_sweeps
from mtot._solve.joint import joint_sweeps, scale_rows
from mtot._solve.problem import CompressedProblem, Solution, Sweep, fitted_rows
from mtot._types import Array, Ranks

# Values far inside a large mask are barely determined, and drift for thousands of sweeps while the
# loss creeps. So their refilling stops at this multiple of `tol`.
_MASK_SLACK = 100


def uses_bcd(candidate: Candidate, options: Options) -> bool:
    return candidate.is_sparse or options.solver == "bcd"


def solve(
    problem: CompressedProblem, candidate: Candidate, options: Options, start: Sweep | None = None
) -> Solution:
    """Minimise the penalised loss per sample over the cores and the output bases."""
    if problem.mask is not None and problem.mask.affects(candidate):
        return _solve_around_mask(problem, candidate, options, start)
    roughness = Roughness(problem.g.shape[1:], candidate.smoothing)
    g = roughness.whiten(problem.g)
    bcd = uses_bcd(candidate, options)
    sweeps = (bcd_sweeps if bcd else joint_sweeps)(problem, g, candidate, options, start)
    last, losses, converged = _converge(sweeps, options, problem.resolution)
    left, core = problem.w, last.core
    if not bcd:
        core = scale_rows(core, 1 / np.sqrt(problem.s**2 + candidate.alpha))
    elif candidate.is_sparse:
        return Solution(None, *roughness.restore_tucker(core, last.bases), last, losses, converged)
    elif left is not None:
        # Of all the cores that give these fitted values, take the smallest.
        core = matmul(left.T, core.reshape(len(core), -1)).reshape(-1, *core.shape[1:])
    return Solution(left, *roughness.restore_tucker(core, last.bases), last, losses, converged)


def nested_start(
    problem: CompressedProblem, widest: Candidate, options: Options
) -> Callable[[Ranks], Sweep | None]:
    """The start that `solve` would find for any smaller output ranks, from one HOSVD."""
    if uses_bcd(widest, options):
        return lambda ranks: None
    last = solve(problem, widest, dataclasses.replace(options, solver="hosvd")).last
    return lambda ranks: last._replace(bases=sliced(last.bases, ranks))


def has_settled(loss: float, gain: float, tol: float, resolution: float) -> bool:
    return abs(gain) <= tol * max(loss, 0.0) + resolution


def _solve_around_mask(
    problem: CompressedProblem, candidate: Candidate, options: Options, start: Sweep | None
) -> Solution:
    """The masked positions start as copies of their nearest neighbours.

    A solver that moves the output bases then refills them with its own predictions after each
    sweep: EM with momentum, on g alone.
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
    earlier, streak, tol = predicted, 0, _MASK_SLACK * options.tol
    while refills and not converged and len(losses) < options.max_iter:
        ahead = predicted + streak / (streak + 3) * (predicted - earlier)
        step = solve_with(ahead, solution.last)
        if streak and step[1] > loss:  # the momentum has overshot; a plain step cannot
            step, streak = solve_with(predicted, solution.last), 0
        earlier, streak = predicted, streak + 1
        solution, loss, predicted = step
        converged = has_settled(loss, losses[-1] - loss, tol, problem.resolution)
        losses.append(loss)
    return dataclasses.replace(solution, losses=losses, converged=converged)


def _converge(
    sweeps: Iterator[Sweep], options: Options, resolution: float
) -> tuple[Sweep, list[float], bool]:
    last = next(sweeps)
    losses = [last.loss]
    while not has_settled(last.loss, last.gain, options.tol, resolution):
        if len(losses) == options.max_iter:
            return last, losses, False
        following = next(sweeps)
        if 0 <= following.loss - last.loss <= resolution:  # only rounding is left
            break
        last = following
        losses.append(last.loss)
    return last, losses, True
