"""Factorizations that use a Gram matrix only where the spectrum shows that to be safe."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtot._kernels import Cholesky, eigh, gram, matmul, pivoted_cholesky, qr, sum_all, svd
from mtot._kernels.threads import parallel_map, split
from mtot._linalg.basics import EPS, concatenated, count_above, squared_norm
from mtot._types import Array

_SOLVE_RESOLUTION = 1e-6
# A cross-validation score needs fewer digits than a prediction does.
_SCORE_RESOLUTION = 5e-12
_N_DEFLATED, _DEFLATED_RESOLUTION = 16, 1e-8
_NOISE_MARGIN = 10  # a ridge this far above all the data's rounding fits next to none of it


class Factor(NamedTuple):
    """A thin SVD, ``matrix = q * s @ w.T``."""

    q: Array
    s: Array
    w: Array


def orthonormalize(matrix: Array) -> Array:
    return qr(matrix).q_times(np.eye(min(matrix.shape)))


def axes_and_rows(matrix: Array) -> tuple[Array, Array]:
    """Orthonormal Q (m, r) and R (r, k) with Q R = matrix, which is tall.

    If it is well-conditioned, but for a few columns that are sums of others, pivoted Cholesky QR
    takes a third of the time of Householder QR.
    """
    product = gram(matrix, 1)
    lengths = np.sqrt(product.diagonal()) + 1e-150
    cholesky, pivots = pivoted_cholesky(product / lengths / lengths[:, None])
    pivots = pivots[cholesky[pivots, np.arange(len(pivots))] ** 2 > _SOLVE_RESOLUTION]
    others = np.setdiff1d(np.arange(len(cholesky)), pivots)
    if 4 * len(others) < len(pivots):
        rows = (cholesky[:, : len(pivots)] * lengths[:, None]).T
        axes = Cholesky(rows[:, pivots], is_factor=True).whiten(matrix.T[pivots]).T
        residual = (
            matrix[:, others] - matmul(axes, rows[:, others]) if len(others) else np.zeros((1, 0))
        )
        if (np.linalg.norm(residual, axis=0) <= 1e-12 * lengths[others]).all():
            return axes, rows
    factors = qr(matrix)
    return factors.q_times(np.eye(len(factors.r))), factors.r


def positive_inverse(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix."""
    values, vectors = eigh(matrix, len(matrix))
    return matmul(vectors / values, vectors.T)


def triangle(matrix: Array) -> Array:
    """The R of a QR factorization; a tall matrix is factored in parallel slabs."""
    m, k = matrix.shape
    ranges = split(m, 2.0 * m * k * k, m // (4 * k))
    slabs = parallel_map(lambda rows: qr(matrix[rows[0] : rows[1]]).r, ranges)
    return slabs[0] if len(slabs) == 1 else qr(np.vstack(slabs)).r


def thin_svd(matrix: Array) -> Factor:
    m, k = matrix.shape
    if m < k:
        w, s, q = thin_svd(matrix.T)
        return Factor(q, s, w)
    if 2 * m < 3 * k:
        return Factor(*svd(matrix))
    factors = qr(matrix)
    u, s, w = svd(factors.r)
    return Factor(factors.q_times(u), s, w)


class _Deflation(NamedTuple):
    """A wide matrix as ``scores @ axes.T + E``, and the pivoted Cholesky factor of E E'."""

    scores: Array
    axes: Array
    residual: Array
    cholesky: Array
    pivots: Array


def _deflate(matrix: Array) -> _Deflation | None:
    """Project out a few dominant directions, such as a wafer's bow; None unless a Gram matrix then
    resolves the residual. That takes a quarter of the time of a QR factorization."""
    m, k = matrix.shape
    if m < 8 * _N_DEFLATED or k < 2 * m:
        return None
    test_matrix = np.random.default_rng(0).uniform(-1, 1, (_N_DEFLATED, m))
    axes = orthonormalize(matmul(test_matrix, matrix).T)
    scores = matmul(matrix, axes)
    residual = matmul(scores, -axes.T)
    residual += matrix
    cholesky, pivots = pivoted_cholesky(gram(residual, 0))
    diagonal = cholesky[pivots, np.arange(len(pivots))]
    rank = count_above(diagonal**2, _DEFLATED_RESOLUTION * diagonal[0] ** 2) if len(pivots) else 0
    # Deflation lowers the rank by the number of axes, and centring perhaps by one more.
    if rank < m - _N_DEFLATED - 1:
        return None
    return _Deflation(scores, axes, residual, cholesky[:, :rank], pivots[:rank])


def row_factor(matrix: Array) -> Array:
    """L of shape (m, at most about m) with L L' = matrix matrix' to full precision."""
    if (parts := _deflate(matrix)) is not None:
        return np.hstack([parts.scores, parts.cholesky])
    return np.ascontiguousarray(triangle(matrix.T).T)


def truncated_svd(matrix: Array, noise: Array | float = 0.0) -> Factor:
    """A thin SVD that may leave out what is below rounding, or below each column's `noise`.

    An SVD runs on one thread, and takes as long whatever the rank. So a wide matrix first goes
    to a blocked randomized range finder, whose products are threaded.
    """
    m, k = matrix.shape
    if not 64 <= m <= k or not matrix.any():
        return thin_svd(matrix)
    if (parts := _deflate(matrix)) is not None:
        q, s, u = thin_svd(np.hstack([parts.scores, parts.cholesky]))
        coefficients = np.zeros((m, len(s)))
        factor = Cholesky(parts.cholesky[parts.pivots].T, is_factor=True)
        coefficients[parts.pivots] = factor.restore(u[_N_DEFLATED:])
        w = matmul(parts.residual.T, coefficients)
        w += matmul(parts.axes, u[:_N_DEFLATED] - matmul(parts.axes.T, w))
        return Factor(q, s, w)
    residual = matrix / np.sqrt(noise + 16 * EPS**2 * squared_norm(matrix))
    rng, pieces = np.random.default_rng(0), []
    remaining = squared_norm(residual)
    for blocks_to_come in reversed(range(4)):
        pieces.append(orthonormalize(matmul(residual, rng.uniform(-1, 1, (k, m // 6)))))
        residual -= matmul(pieces[-1], matmul(pieces[-1].T, residual))
        previous, remaining = remaining, squared_norm(residual)
        if remaining * (remaining / previous) ** blocks_to_come > k:  # decays too slowly
            break
        if remaining <= k:
            basis = orthonormalize(np.hstack(pieces))
            q, s, w = thin_svd(matmul(basis.T, matrix))
            return Factor(matmul(basis, q), s, w)
    return thin_svd(matrix)


def numerical_rank(singular_values: Array, size: int, eps: float = EPS, scale: float = 0.0) -> int:
    """How many singular values stand clear of rounding at that scale, by default the largest's.

    `size` is the matrix's larger dimension.
    """
    return count_above(singular_values, 4 * eps * size**0.5 * (scale or singular_values[0]))


def factor_scores(
    scores: Array, noise: Array, least_alpha: float = 0.0, rough: bool = False
) -> Factor:
    """The thin SVD of scores, without the directions that hold only rounding error.

    `noise` is the variance of that error in each column. A ridge of at least `least_alpha` hides
    the small end of the spectrum, and so may allow the faster Gram matrix; the sooner if `rough`
    says that the result is only scored or averaged.
    Scores with nothing in them give one null direction, so that no later array is empty.
    """
    m, k = scores.shape
    ridge = least_alpha * (_SOLVE_RESOLUTION / _SCORE_RESOLUTION if rough else 1)
    q, s, w = svd_by_gram(scores, ridge) or truncated_svd(scores, noise)
    keep = s > 0
    if least_alpha <= _NOISE_MARGIN * sum_all(noise):
        keep = s > np.sqrt(matmul(noise[None], w * w)[0]) * (1 + (k / m) ** 0.5)
    keep[numerical_rank(s, max(m, k)) :] = False
    if not keep.any():
        return Factor(np.zeros((m, 1)), np.ones(1), np.zeros((k, 1)))
    return Factor(q, s, w) if keep.all() else Factor(q[:, keep], s[keep], w[:, keep])


def whiten_scores(scores: Array, total_noise: float) -> Factor | None:
    """Orthonormal ``q = scores @ w``, with s = 1; None unless the scores are well-conditioned.

    Without a penalty that serves as well as their SVD, and it takes a tenth of the time.
    """
    m, k = scores.shape
    if m <= k:
        return None
    product = gram(scores, 1)
    try:
        w = Cholesky(product).factor_inverse()
    except np.linalg.LinAlgError:
        return None
    # The inverse's trace bounds its largest eigenvalue, and so the weakest direction.
    weakest = 1 / squared_norm(w)
    threshold = _SOLVE_RESOLUTION * sum_all(product.diagonal()) + total_noise / _SOLVE_RESOLUTION
    if not weakest > threshold:
        return None
    return Factor(matmul(scores, w), np.ones(k), w)


def svd_by_gram(scores: Array, ridge: float = 0.0) -> Factor | None:
    """A thin SVD from the smaller Gram matrix; None unless that resolves s² + ridge."""
    m, k = scores.shape
    if m <= k and ridge < _SOLVE_RESOLUTION * squared_norm(scores) / m:
        return None  # centred, so singular
    product = gram(scores, int(m > k))
    if product.diagonal().min() + ridge <= _SOLVE_RESOLUTION * product.diagonal().max():
        return None
    values, vectors = eigh(product, len(product))
    if values[0] <= 0 or values[-1] + ridge < _SOLVE_RESOLUTION * values[0]:
        return None
    rank = count_above(values, 16 * EPS * values[0])
    s, vectors = np.sqrt(values[:rank]), vectors[:, :rank]
    if m > k:
        return Factor(matmul(scores, vectors / s), s, vectors)
    return Factor(vectors, s, matmul(scores.T, vectors / s))


@dataclass(frozen=True)
class RowStack:
    """Rows gathered block by block. Beyond `limit` rows, their QR factor R stands in for them."""

    pieces: tuple[Array, ...]
    limit: int

    def merge(self, other: RowStack) -> RowStack:
        return RowStack(self.pieces + other.pieces, self.limit).shrunk()

    def shrunk(self) -> RowStack:
        if sum(map(len, self.pieces)) <= self.limit:
            return self
        return RowStack((triangle(self.matrix()),), self.limit)

    def matrix(self) -> Array:
        return concatenated(self.pieces)
