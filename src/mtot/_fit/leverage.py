"""The size of a lone candidate's errors, from its training residuals and their leverage."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mtot._compress.moments import Moments
from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._fit.assembly import SolvedCandidate
from mtot._fit.error_sizes import ErrorSummary, Summarizer
from mtot._fit.input_rows import InputRows
from mtot._fit.regression import SolvedResponse
from mtot._fit.witnesses import Witnesses
from mtot._kernels import column_moments, matmul, project, sum_all
from mtot._kernels.threads import parallel_map
from mtot._linalg import effective_size, factor_scores, inner, squared_norm
from mtot._model.fitted import FittedModel
from mtot._model.tucker_model import TuckerModel
from mtot._model.uncertainty import Uncertainty
from mtot._solve.problem import explained_squares
from mtot._types import Array

# A loss this close to its own rounding error is measured again, on the residuals themselves.
_RESOLVED_DIGITS = 1e4
# A cut keeps the output directions in which the noise chanced to be large, so it takes more of it.
_SELECTION = 1.25
_LEAST_LEFT = 0.02


def residual_squares(solved: SolvedResponse, weights: Array) -> tuple[Array, float]:
    """The lone member's mean squared residual per entry, and what its loss is off by."""
    _, candidate, _, problem, solution, _ = solved.members[0]
    shape = problem.g.shape[1:]

    def counted(squares: Array) -> Array:
        return squares if problem.blank is None else squares * ~problem.blank.mask.reshape(-1)

    squares = counted(solved.totals - explained_squares(problem, solution))
    if sum_all(squares) > _RESOLVED_DIGITS * problem.resolution:
        return np.maximum(squares, 0, out=squares).reshape(shape), 0.0
    squares = counted(_measure_residuals(solved.samples, weights[None], solved.model))
    if candidate.is_sparse or any(candidate.smoothing):  # these penalties do not cancel
        return squares.reshape(shape), 0.0
    ridge = candidate.alpha * inner(solution.core, solution.core)
    return squares.reshape(shape), float(squares.sum()) + ridge - solved.losses[-1]


def from_leverage(
    member: SolvedCandidate,
    squares: Array,
    n: float,
    observed: Array | float,
    centred: bool,
) -> Uncertainty:
    """Correct the mean squared training residuals for the degrees of freedom that were fitted.

    Noise is taken to be spread evenly over the output directions, so cutting or smoothing the
    output keeps only a share of it. `observed` is the share of the n samples seen at each entry.
    """
    _, candidate, joined, problem, solution, _ = member
    s, w = problem.s, problem.w
    assert w is not None
    if solution.left is None:  # only the scores that a sparse fit uses cost anything
        active = solution.core.reshape(len(w), -1).any(axis=1)
        _, s, w = factor_scores((w * s).T * active, joined.noise)
    hat = s**2 / (s**2 + candidate.alpha) * w.any(axis=0)

    kept, basis_dof = [], 0.0
    for size, basis, strength in zip(
        squares.shape, solution.bases, candidate.smoothing, strict=True
    ):
        free = effective_size(size, strength)
        kept.append(free if basis is None else squared_norm(basis))
        basis_dof += 0 if basis is None else basis.shape[1] * max(free - kept[-1], 0)
    share = math.prod(kept) / squares.size
    fixed = centred + basis_dof / squares.size
    dof = n - fixed - share * inner(hat, 2 - hat)

    left = dof - n * (1 - observed)
    variance = squares * ((n + fixed) / np.where(left >= 1, left, np.nan))
    leverage = joined.pull_back(w * (hat / s * math.sqrt(share / (n + fixed))), to_projector=False)
    return Uncertainty(np.asarray(variance), leverage, max(dof, 1.0))


def training_errors(
    fitted: FittedModel, witnesses: Witnesses, inputs: Sequence[InputRows], n: float
) -> ErrorSummary:
    """The witnesses' residuals, made as large as those of new samples."""
    model, uncertainty, parts = fitted.tucker, fitted.uncertainty, []
    for rows, bases in zip(inputs, model.input_bases, strict=True):
        if rows.bases is bases:
            parts.append(rows.scores)
        else:
            centred = rows.scores.reshape(-1, *rows.mean.shape)
            parts.append(project(centred, bases).reshape(len(centred), -1))
    scores = np.concatenate(parts, axis=1)
    # The degrees of freedom that the fit took, it took from each residual by its leverage.
    leverage = uncertainty.growth(scores) - 1 + 1 / n
    left = np.maximum(1 - (1 - uncertainty.dof / n) * leverage / leverage.mean(), _LEAST_LEFT)
    if any(basis is not None for basis in model.output_bases):
        left **= _SELECTION
    mixed, positions = matmul(scores, model.mixing), np.arange(len(scores))
    summarizer = Summarizer(uncertainty.variance, uncertainty.dof, len(scores))

    def summarize(chunk: slice) -> ErrorSummary:
        predicted = model.output_cores(mixed[chunk]), model.output_bases, model.output_mean
        y, rows = witnesses.locate(-1, chunk)
        return summarizer(positions[chunk], predicted, y, (1 + 1 / n) / left[chunk], rows)

    summaries = parallel_map(summarize, witnesses.chunks(-1))
    return ErrorSummary(*map(np.concatenate, zip(*summaries, strict=True)))


def _measure_residuals(samples: Samples, weights: Array, model: TuckerModel) -> Array:
    def summarize(block: Block) -> Moments:
        *inputs, y = block.arrays.values()
        residual = model.predict(inputs)
        assert residual is not None
        residual -= y
        return Moments(float(block.weights.sum()), *column_moments(residual, block.weights[0]))

    use = range(len(samples.arrays))
    return samples.reduce(summarize, Moments.merge, use, weights, model.output_mean.size).about(
        None
    )
