"""Explained variance and residuals on the training samples."""

from __future__ import annotations

import math

import numpy as np

from mtot._compress.moments import Moments
from mtot._data.blocks import Block
from mtot._fit.driver import LinearFit
from mtot._kernels import column_moments, gram, matmul, sum_all
from mtot._linalg import inner, row_factor
from mtot._solve.problem import explained_squares
from mtot._types import Array

# A loss this close to its rounding error is measured again, on the residuals themselves.
_RESOLVED_DIGITS = 1e4


def explained_fractions(fit: LinearFit) -> Array:
    """Cov(F_j, F) / Var(F) for each input's term F_j of the fitted values F; (n_inputs,)."""
    term, design = fit.term, next(iter(fit.inputs.designs.values()))
    if len(design.inputs) == 1:
        return np.ones(1)
    mixing, parts = term.mixing, []
    if term.loadings is None and mixing.shape[1] > 2 * len(mixing):
        mixing = row_factor(mixing)  # only the products between its rows matter
    for scores, columns, rows in zip(fit.inputs.scores, design.inputs, term.rows, strict=True):
        if len(fit.inputs.designs) == 1:
            scores = columns.truncate(scores) if columns.roughness else columns.scores
        parts.append(matmul(scores, mixing[rows] * columns.projector.scale))
    fitted = sum(parts[1:], parts[0])
    if term.loadings is not None:
        fitted = matmul(fitted, gram(term.loadings, 0))
    covariances = np.array([inner(part, fitted) for part in parts])
    return np.asarray(covariances / (sum_all(covariances) or 1.0))


def expected_r_squared(fit: LinearFit, errors: Array) -> float | None:
    """max(1 - sum(errors) / sum(variances), 0), over the entries whose test MSE is known."""
    errors, variances = errors.reshape(-1), fit.subset.moments[-1].squares
    if math.isnan(error := sum_all(errors)):
        known = ~np.isnan(errors)
        error, variances = float(errors[known].sum()), variances * known
    return max(1 - error / total, 0.0) if (total := sum_all(variances)) else None


def residual_squares(fit: LinearFit) -> tuple[Array, float]:
    """A lone candidate's mean squared residual per entry, and the correction to its loss."""
    [(_, candidate, _, _, problem, solution)] = fit.members.values()
    shape = problem.g.shape[1:]

    def counted(squares: Array) -> Array:
        return squares if problem.mask is None else np.where(problem.mask.where.flat, 0, squares)

    squares = counted(fit.totals - explained_squares(problem, solution))
    if sum_all(squares) > _RESOLVED_DIGITS * problem.resolution:
        return np.maximum(squares, 0, out=squares).reshape(shape), 0.0
    squares = counted(_measure_residuals(fit))
    if candidate.is_sparse or any(candidate.smoothing):  # these penalties do not cancel
        return squares.reshape(shape), 0.0
    ridge = candidate.alpha * inner(solution.core, solution.core)
    return squares.reshape(shape), float(squares.sum()) + ridge - fit.losses[-1]


def _measure_residuals(fit: LinearFit) -> Array:
    term, samples = fit.term, fit.samples

    def summarize(block: Block) -> Moments:
        *inputs, y = block.arrays.values()
        residual = term.predict(inputs)
        assert residual is not None
        residual -= y
        return Moments(float(block.weights.sum()), *column_moments(residual, block.weights[0]))

    use, weights = range(len(samples.arrays)), fit.subset.weights[None]
    return samples.reduce(summarize, Moments.merge, use, weights, term.output_mean.size).about(None)
