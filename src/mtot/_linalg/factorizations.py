"""Factorizations that use a Gram matrix only where the spectrum shows that to be safe."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtot._kernels import eigh, gram, matmul, qr, svd
from mtot._kernels.threads import parallel_map, split
from mtot._linalg.basics import EPS, squared_norm
from mtot._types import Array

_SOLVE_RESOLUTION = 1e-6
# A cross-validation score needs fewer digits than a prediction does.
_SCORE_RESOLUTION = 1e-10


class Factor(NamedTuple):
    """A thin SVD, ``matrix = q * s @ w.T``."""

    q: Array
    s: Array
    w: Array


def orthonormalize(matrix: Array) -> Array:
    factors = qr(matrix)
    return factors.q_times(np.eye(len(factors.r)))


def positive_inverse(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix."""
    values, vectors = eigh(matrix, len(matrix))
    return matmul(vectors / values, vectors.T)


def triangle(matrix: Array) -> Array:
    """The R of a QR factorization; a tall matrix is factored in parallel slabs."""
    m, k = matrix.shape
    spans = split(m, 2.0 * m * k * k, m // (4 * k))
    slabs = parallel_map(lambda span: qr(matrix[span[0] : span[1]]).r, spans)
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


def truncated_svd(matrix: Array, noise: Array | float = 0.0) -> Factor:
    """A thin SVD that may leave out what is below rounding, or below each column's `noise`.

    An SVD runs on one thread, and takes as long whatever the rank. So the range of a wide matrix
    is first sought with threaded products, a block of random directions at a time.
    """
    m, k = matrix.shape
    if not 64 <= m <= k or not matrix.any():
        return thin_svd(matrix)
    rest = matrix / np.sqrt(noise + 16 * EPS**2 * squared_norm(matrix))
    rng, pieces = np.random.default_rng(0), []
    for _ in range(4):
        pieces.append(orthonormalize(matmul(rest, rng.standard_normal((k, m // 6)))))
        rest -= matmul(pieces[-1], matmul(pieces[-1].T, rest))
        if squared_norm(rest) <= k:
            basis = orthonormalize(np.hstack(pieces))
            q, s, w = thin_svd(matmul(basis.T, matrix))
            return Factor(matmul(basis, q), s, w)
    return thin_svd(matrix)


def numerical_rank(singular_values: Array, size: int, eps: float = EPS) -> int:
    """How many singular values stand clear of an SVD's own rounding; `size` is the longer side."""
    return int(np.count_nonzero(singular_values > 4 * eps * size**0.5 * singular_values[0]))


def factor_scores(scores: Array, noise: Array, least_alpha: float = 0.0) -> Factor:
    """The thin SVD of scores, without the directions that hold only rounding error.

    `noise` is the variance of that error in each column. In a search, a ridge of at least
    `least_alpha` hides the small end of the spectrum, and so may allow the faster Gram matrix.
    Scores with nothing in them give one null direction, so that no later array is empty.
    """
    m, k = scores.shape
    q, s, w = _factor_by_gram(scores, least_alpha) or truncated_svd(scores, noise)
    rounding = np.sqrt(matmul(noise[None], w * w)[0]) * (1 + (k / m) ** 0.5)
    keep = s > rounding
    keep[numerical_rank(s, max(m, k)) :] = False
    if not keep.any():
        return Factor(np.zeros((m, 1)), np.ones(1), np.zeros((k, 1)))
    return Factor(q, s, w) if keep.all() else Factor(q[:, keep], s[keep], w[:, keep])


def _factor_by_gram(scores: Array, least_alpha: float) -> Factor | None:
    m, k = scores.shape
    if m <= k and not least_alpha:
        return None  # centred, so singular
    product = gram(scores, int(m > k))
    ridge = least_alpha * _SOLVE_RESOLUTION / _SCORE_RESOLUTION
    if product.diagonal().min() + ridge <= _SOLVE_RESOLUTION * product.diagonal().max():
        return None
    values, vectors = eigh(product, len(product))
    if values[0] <= 0 or values[-1] + ridge < _SOLVE_RESOLUTION * values[0]:
        return None
    rank = np.count_nonzero(values > 16 * EPS * values[0])
    s, vectors = np.sqrt(values[:rank]), vectors[:, :rank]
    if m > k:
        return Factor(matmul(scores, vectors / s), s, vectors)
    return Factor(vectors, s, matmul(scores.T, vectors / s))


@dataclass(frozen=True)
class RowStack:
    """Rows gathered block by block. Beyond `limit` rows, their QR triangle stands in for them."""

    pieces: tuple[Array, ...]
    limit: int

    def merge(self, other: RowStack) -> RowStack:
        return RowStack(self.pieces + other.pieces, self.limit).shrunk()

    def shrunk(self) -> RowStack:
        if sum(map(len, self.pieces)) <= self.limit:
            return self
        return RowStack((triangle(self.matrix()),), self.limit)

    def matrix(self) -> Array:
        return self.pieces[0] if len(self.pieces) == 1 else np.vstack(self.pieces)
