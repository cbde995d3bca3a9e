"""The paper's Algorithm 1, ALS-BCD, on the compressed problem.

    line 1    start the cores C_j                  `bcd_sweeps`
    line 2    estimate the input bases U_ji        `_compress/input_bases.py`, beforehand
    line 3    start the output bases V_i           `bcd_sweeps`
    line 6    each core, by Proposition 2          `_update_cores`, and `core_step.py`
    line 7    each basis, by Proposition 3         `_update_output_bases`
    line 8    the loss w_k                         `bcd_sweeps`
    line 9    stop when it has settled             `solver.py`

With Z = Q S W', G = Q'Y stands for the paper's Y, and the columns of S W' for its Z_j.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mtot._data.hyperparameters import Candidate, Options
from mtot._kernels import gram, matmul, project
from mtot._linalg import hosvd_bases, inner, slices_of, squared_norm, thin_svd, without
from mtot._solve.core_step import CoreStep
from mtot._solve.problem import CompressedProblem, Sweep
from mtot._types import Array


def bcd_sweeps(
    problem: CompressedProblem,
    g: Array,
    candidate: Candidate,
    options: Options,
    start: Sweep | None,
) -> Iterator[Sweep]:
    """Yield the state after each pass through lines 6 to 8."""
    assert problem.w is not None
    g = g.astype(np.float64, copy=False)
    unit = math.sqrt(problem.total)  # so that l1 does not depend on the response's units
    l1, group_l1 = candidate.l1 * unit, candidate.group_l1 * unit
    rows = slices_of(problem.sizes)
    steps = [
        CoreStep((problem.w[own] * problem.s).T, candidate.alpha, l1, group_l1, options.tol)
        for own in rows
    ]

    bases = list(start.bases if start else hosvd_bases(g, candidate.output_ranks))
    target = project(g, bases)
    stacked = np.zeros((len(problem.w), math.prod(target.shape[1:])))
    if start:
        stacked += start.core.reshape(stacked.shape)
    cores = [stacked[own] for own in rows]  # views, so `stacked` follows them
    terms = [matmul(step.scores, core) for step, core in zip(steps, cores, strict=True)]

    loss = math.inf
    while True:
        _update_cores(steps, cores, terms, target.reshape(len(g), -1))
        fitted = sum(terms[1:], terms[0]).reshape(target.shape)
        if options.solver != "hosvd" and fitted.any():
            _update_output_bases(bases, g, fitted)
        target = project(g, bases)
        previous, loss = loss, problem.total - 2 * inner(target, fitted) + squared_norm(fitted)
        loss += sum(step.penalty(core) for step, core in zip(steps, cores, strict=True))
        core = stacked.reshape(-1, *target.shape[1:]).copy()
        yield Sweep(loss, previous - loss, list(bases), core)


def _update_cores(
    steps: Sequence[CoreStep], cores: Sequence[Array], terms: list[Array], target: Array
) -> None:
    """Proposition 2: regress R_j, the target less the other inputs' terms Z_k C_k, on Z_j."""
    residual = target - sum(terms)
    for j, (step, core) in enumerate(zip(steps, cores, strict=True)):
        residual += terms[j]
        core[:] = step.solve(residual, core)
        terms[j] = matmul(step.scores, core)
        residual -= terms[j]


def _update_output_bases(bases: list[Array | None], g: Array, fitted: Array) -> None:
    """Proposition 3: V_i = R W', from the SVD of Y_(i) S'."""
    for i, basis in enumerate(bases):
        if basis is not None:
            r, _, w = thin_svd(gram(fitted, i + 1, left=project(g, without(bases, i))))
            bases[i] = matmul(r, w.T)
