"""The paper's Algorithm 1, ALS-BCD, on the compressed problem.

With Z = Q S W', G = Q'Y stands for the paper's Y, and the columns of S W' for its Z_j. Line 2, the
input bases, has run beforehand in `_compress/input_bases.py`. Lines 6 to 8 are compiled, in
`_kernels/_sweep.pyx`.
"""

from __future__ import annotations

import math

import numpy as np

from mtot._data.hyperparameters import Candidate, Options
from mtot._kernels import Sweeper
from mtot._linalg import hosvd_bases, shorten_long_mode
from mtot._solve.convergence import LossCurve
from mtot._solve.core_step import core_step
from mtot._solve.problem import CompressedProblem, Sweep
from mtot._types import Array


def als_bcd(
    problem: CompressedProblem,
    g: Array,
    candidate: Candidate,
    options: Options,
    start: Sweep | None,
) -> tuple[Sweep, LossCurve]:
    """The cores and output bases for a response g of shape (rank, Q_1, ..., Q_d)."""
    g = g.astype(np.float64, copy=False)
    if not start:  # as a given basis need not lie in the span of g's fibres
        g, lengthen = shorten_long_mode(g, candidate.output_ranks)

    # Lines 1 and 3: start the output bases V_i, and the cores C_j.
    bases = start.bases if start else hosvd_bases(g, candidate.output_ranks)
    ranks = [size if v is None else v.shape[1] for size, v in zip(g.shape[1:], bases, strict=True)]
    # Unless they are to be sparse, the cores are held as W'C: the smallest with the same fit.
    svds = problem.svds if candidate.is_sparse else problem.rotated_svds
    n_rows = sum(problem.sizes) if candidate.is_sparse else len(g)
    cores = np.zeros((n_rows, math.prod(ranks)))
    start_cores = start.core.reshape(cores.shape) if start and start.core.any() else cores
    steps = [core_step(problem, svd, start_cores[svd.rows], candidate, options.tol) for svd in svds]
    sweeper, curve = Sweeper(g, bases, steps), LossCurve(options, problem.resolution)

    while not curve.has_ended:  # line 9
        sweeper.update_cores()  # line 6, by Proposition 2
        if options.solver != "hosvd":
            sweeper.update_bases()  # line 7, by Proposition 3
        curve.append(problem.total - sweeper.gain())  # line 8

    for svd, step in zip(svds, steps, strict=True):
        cores[svd.rows] += step.solution()
    bases = sweeper.bases if start else lengthen(sweeper.bases)
    return Sweep(bases, cores.reshape(-1, *ranks)), curve
