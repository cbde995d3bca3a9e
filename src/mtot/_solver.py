"""ALS-BCD on the compressed problem. Nothing here depends on the number of samples."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtot._cores import CoreProblem
from mtot._kernels import gram, matmul, project
from mtot._linalg import EPS, EPS_SINGLE, inner, squared_norm, thin_svd
from mtot._roughness import Roughness
from mtot._settings import Candidate, Options
from mtot._tucker import hooi_sweeps, hosvd_bases, sliced, without
from mtot._types import Array, Bases, Ranks
from mtot._views import spans


@dataclass(frozen=True)
class Problem:
    """The regression of g on scores ``s * w.T``, whose columns belong to inputs of `sizes`."""

    s: Array
    w: Array
    g: Array  # (rank, *response shape)
    sizes: Sequence[int]
    total: float  # the response's mean square, which is the loss of the null model

    @property
    def resolution(self) -> float:
        """How finely a loss is known when it is a difference from the total."""
        return (EPS_SINGLE if self.g.dtype == np.float32 else 16 * EPS) * self.total


class Iterate(NamedTuple):
    """The state after a sweep, in whitened output coordinates. It can start another solve."""

    loss: float
    gain: float  # how much the loss was still falling
    bases: Bases
    core: Array


@dataclass(frozen=True)
class Solution:
    """The coefficient ``left @ core``, expanded by `bases`; a `left` of None is the identity."""

    left: Array | None
    core: Array
    bases: Bases
    last: Iterate
    losses: list[float]
    converged: bool


def uses_bcd(candidate: Candidate, options: Options) -> bool:
    return candidate.is_sparse or options.solver == "bcd"


def solve(
    problem: Problem, candidate: Candidate, options: Options, start: Iterate | None = None
) -> Solution:
    """Minimise the penalised loss per sample over the cores and the output bases."""
    roughness = Roughness(problem.g.shape[1:], candidate.smoothing)
    g = roughness.whiten(problem.g)
    bcd = uses_bcd(candidate, options)
    sweeps = (_bcd_sweeps if bcd else _joint_sweeps)(problem, g, candidate, options, start)
    last, losses, converged = _converge(sweeps, options, problem.resolution)
    left, core = problem.w, last.core
    if not bcd:
        core = _scale_rows(core, 1 / np.sqrt(problem.s**2 + candidate.alpha))
    elif candidate.is_sparse:
        return Solution(None, *roughness.restore_tucker(core, last.bases), last, losses, converged)
    else:
        # Of all the cores that give these fitted values, take the smallest.
        core = matmul(left.T, core.reshape(len(core), -1)).reshape(-1, *core.shape[1:])
    return Solution(left, *roughness.restore_tucker(core, last.bases), last, losses, converged)


def nested_start(
    problem: Problem, widest: Candidate, options: Options
) -> Callable[[Ranks], Iterate | None]:
    """The start that `solve` would find for any smaller output ranks, from one HOSVD."""
    if uses_bcd(widest, options):
        return lambda ranks: None
    last = solve(problem, widest, dataclasses.replace(options, solver="hosvd")).last
    return lambda ranks: last._replace(bases=sliced(last.bases, ranks))


def has_settled(loss: float, gain: float, tol: float, resolution: float) -> bool:
    return abs(gain) <= tol * max(loss, 0.0) + resolution


def _converge(
    sweeps: Iterator[Iterate], options: Options, resolution: float
) -> tuple[Iterate, list[float], bool]:
    last = next(sweeps)
    losses = [last.loss]
    while not has_settled(last.loss, last.gain, options.tol, resolution):
        if len(losses) == options.max_iter:
            return last, losses, False
        following = next(sweeps)
        if 0 < following.loss - last.loss <= resolution:  # only rounding is left
            break
        last = following
        losses.append(last.loss)
    return last, losses, True


def _scale_rows(tensor: Array, factors: Array) -> Array:
    return tensor * factors.reshape(-1, *[1] * (tensor.ndim - 1))


def _joint_sweeps(
    problem: Problem, g: Array, candidate: Candidate, options: Options, start: Iterate | None
) -> Iterator[Iterate]:
    """With all the cores as one block, they drop out, and a partial Tucker problem is left."""
    if candidate.alpha:
        g = _scale_rows(g, (problem.s / np.sqrt(problem.s**2 + candidate.alpha)).astype(g.dtype))
    if options.solver == "hosvd":
        bases = hosvd_bases(g, candidate.output_ranks)
        steps = iter([(bases, project(g, bases), 0.0)])
    else:
        steps = hooi_sweeps(g, candidate.output_ranks, start and start.bases)
    for bases, core, gain in steps:
        yield Iterate(problem.total - squared_norm(core), gain, bases, core)


def _bcd_sweeps(
    problem: Problem, g: Array, candidate: Candidate, options: Options, start: Iterate | None
) -> Iterator[Iterate]:
    """Algorithm 1: each input's core in turn, then each output basis by a Procrustes step."""
    g = g.astype(np.float64, copy=False)
    unit = math.sqrt(problem.total)  # so that l1 does not depend on the response's units
    rows = spans(problem.sizes)
    blocks = [
        CoreProblem(
            (problem.w[span] * problem.s).T,
            candidate.alpha,
            candidate.l1 * unit,
            candidate.group_l1 * unit,
            options.tol,
        )
        for span in rows
    ]
    bases = list(start.bases if start else hosvd_bases(g, candidate.output_ranks))
    target = project(g, bases)
    shape = target.shape
    cores = np.zeros((len(problem.w), math.prod(shape[1:])))
    if start:
        cores += start.core.reshape(cores.shape)
    parts = [matmul(block.design, cores[span]) for block, span in zip(blocks, rows, strict=True)]
    loss = math.inf
    while True:
        residual = target.reshape(len(g), -1) - sum(parts)
        for j, (block, span) in enumerate(zip(blocks, rows, strict=True)):
            residual += parts[j]
            cores[span] = block.solve(residual, cores[span])
            parts[j] = matmul(block.design, cores[span])
            residual -= parts[j]
        fitted = sum(parts[1:], parts[0]).reshape(shape)
        for k, basis in enumerate(bases):
            if basis is not None and options.solver != "hosvd" and fitted.any():
                u, _, v = thin_svd(gram(fitted, k + 1, left=project(g, without(bases, k))))
                bases[k] = matmul(u, v.T)
        target = project(g, bases)
        previous, loss = loss, problem.total - 2 * inner(target, fitted) + squared_norm(fitted)
        loss += sum(block.penalty(cores[span]) for block, span in zip(blocks, rows, strict=True))
        yield Iterate(loss, previous - loss, list(bases), cores.reshape(-1, *shape[1:]).copy())
