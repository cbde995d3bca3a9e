"""What the compiled `CoreStep` needs of each input: its scores' SVD, and FISTA's step sizes."""

from __future__ import annotations

import math

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._kernels import CoreStep, eigh, gram
from mtot._solve.problem import CompressedProblem, InputSVD
from mtot._types import Array


def core_step(
    problem: CompressedProblem, svd: InputSVD, start: Array, candidate: Candidate, tol: float
) -> CoreStep:
    """For the input whose scores have this SVD; `start` is its first core, (n_scores, width)."""
    unit = math.sqrt(problem.total)  # so that the lasso does not depend on the response's units
    l1, group_l1 = candidate.l1 * unit, candidate.group_l1 * unit
    step_sizes = 1 / (_curvature(svd, group_l1) + candidate.alpha) if l1 else None
    return CoreStep(svd.q, svd.s, svd.w, start, candidate.alpha, l1, group_l1, step_sizes, tol)


def _curvature(svd: InputSVD, group_l1: float) -> Array:
    """A diagonal D, of shape (n_scores,), with Z'Z <= D.

    One in proportion to the columns' squares suits graded scores, but the group's proximal step
    needs a multiple of the identity.
    """
    if group_l1:
        return np.full(len(svd.w), svd.s[0] ** 2)
    columns = svd.w * svd.s
    norms = np.maximum(np.linalg.norm(columns, axis=1), 1e-8 * svd.s[0])
    largest = eigh(gram(columns / norms[:, None], 1), 1)[0]
    return np.asarray(largest * norms**2)
