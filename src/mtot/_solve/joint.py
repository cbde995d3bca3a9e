"""The default sweep, which solves for all the cores at once."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mtot._data.hyperparameters import Candidate, Options
from mtot._kernels import project
from mtot._linalg import hooi_sweeps, hosvd_bases, squared_norm
from mtot._solve.problem import CompressedProblem, Sweep
from mtot._types import Array


def scale_rows(tensor: Array, factors: Array) -> Array:
    return tensor * factors.reshape(-1, *[1] * (tensor.ndim - 1))


def joint_sweeps(
    problem: CompressedProblem,
    g: Array,
    candidate: Candidate,
    options: Options,
    start: Sweep | None,
) -> Iterator[Sweep]:
    """With all the cores as one block, they drop out, and a partial Tucker problem is left."""
    if candidate.alpha:
        g = scale_rows(g, (problem.s / np.sqrt(problem.s**2 + candidate.alpha)).astype(g.dtype))
    if options.solver == "hosvd":
        bases = hosvd_bases(g, candidate.output_ranks)
        steps = iter([(bases, project(g, bases), 0.0)])
    else:
        steps = hooi_sweeps(g, candidate.output_ranks, start and start.bases)
    for bases, core, gain in steps:
        yield Sweep(problem.total - squared_norm(core), gain, bases, core)
