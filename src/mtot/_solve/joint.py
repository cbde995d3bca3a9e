"""The default sweep, which solves for all the cores at once."""

from __future__ import annotations

import numpy as np

from mtot._data.hyperparameters import Candidate, Options
from mtot._kernels import project
from mtot._linalg import hooi_sweeps, hosvd_bases, squared_norm
from mtot._solve.convergence import LossCurve
from mtot._solve.problem import CompressedProblem, Sweep
from mtot._types import Array


def scale_rows(tensor: Array, factors: Array) -> Array:
    return tensor * factors.reshape(-1, *[1] * (tensor.ndim - 1))


def shrink(g: Array, s: Array, alpha: float) -> Array:
    """diag(s / sqrt(s² + alpha)) G, whose best Tucker approximation solves the ridge problem."""
    return scale_rows(g, (s / np.sqrt(s**2 + alpha)).astype(g.dtype)) if alpha else g


def joint_als(
    problem: CompressedProblem,
    g: Array,
    candidate: Candidate,
    options: Options,
    start: Sweep | None,
) -> tuple[Sweep, LossCurve]:
    """With all the cores as one block, they drop out, and a partial Tucker problem is left."""
    g = shrink(g, problem.s, candidate.alpha)
    if options.solver == "hosvd":
        bases = hosvd_bases(g, candidate.output_ranks)
        steps = iter([(bases, project(g, bases), 0.0)])
    else:
        steps = hooi_sweeps(g, candidate.output_ranks, start and start.bases)
    curve = LossCurve(options, problem.resolution)
    while not curve.has_ended:
        bases, core, gain = next(steps)
        curve.append(problem.total - squared_norm(core), gain)
    return Sweep(bases, core), curve
