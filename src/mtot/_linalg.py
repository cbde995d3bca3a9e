"""Factorizations that use a Gram matrix only where the spectrum shows that to be safe."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtot._kernels import column_moments, eigh, gram, gram_root, matmul, permuted, qr, svd
from mtot._kernels.threads import parallel_map, split
from mtot._types import Array

EPS = float(np.finfo(np.float64).eps)
EPS_SINGLE = float(np.finfo(np.float32).eps)
# A Gram matrix resolves an eigenvector to about eps * largest / own eigenvalue. That is enough
# for a basis down to the first of these ratios, and for a least-squares solve down to the second.
BASIS_RESOLUTION = 1e-11
_SOLVE_RESOLUTION = 1e-6
# A cross-validation score needs fewer digits than a prediction does.
_SCORE_RESOLUTION = 1e-10
_SINGLE_RESOLUTION = 1e-4


class Factor(NamedTuple):
    """A thin SVD, ``matrix = q * s @ w.T``."""

    q: Array
    s: Array
    w: Array


def squared_norm(array: Array) -> float:
    return inner(array, array)


def inner(a: Array, b: Array) -> float:
    return float(np.einsum("i,i", a.reshape(-1), b.reshape(-1), dtype=np.float64))


def column_squares(array: Array) -> Array:
    flat = array.reshape(len(array), math.prod(array.shape[1:]))
    if flat.size > 1 << 18:  # worth the kernel's threads
        mean, squares = column_moments(flat, np.ones(len(flat)))
        return np.asarray(squares + len(flat) * mean**2)
    return np.asarray(np.einsum("ij,ij->j", flat, flat, dtype=np.float64))


def fibres(tensor: Array, mode: int) -> Array:
    """The transposed unfolding: one row for each fibre along `mode`."""
    axes = [axis for axis in range(tensor.ndim) if axis != mode]
    return permuted(tensor, [*axes, mode], (tensor.size // tensor.shape[mode], tensor.shape[mode]))


def orthonormalize(matrix: Array) -> Array:
    factors = qr(matrix)
    return factors.q_times(np.eye(len(factors.r)))


def _polish(basis: Array) -> Array:
    """Newton-Schulz steps, each of which squares a nearly orthonormal basis's defect."""
    while True:
        defect = matmul(basis.T, basis) - np.eye(basis.shape[1])
        basis = basis - matmul(basis, defect / 2)
        if not 1e-8 < np.abs(defect).max() < 1:
            return basis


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


def leading_eigenpairs(product: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a Gram matrix and their vectors; fewer if its rank is lower.

    Smooth data has a low numerical rank, which pivoted Cholesky finds far sooner than `eigh`.
    """
    if len(product) >= max(32, 3 * count):
        root = gram_root(product)
        if 3 * root.shape[1] <= len(product):
            values, vectors = eigh(gram(root, 1), min(count, root.shape[1]))
            if values[-1] > BASIS_RESOLUTION * values[0]:
                return values, _polish(matmul(root, vectors / np.sqrt(values)))
    return eigh(product, count)


def leading_vectors(tensor: Array, mode: int, rank: int) -> tuple[Array, Array]:
    """Squared singular values and left singular vectors of an unfolding, at most `rank` of each.

    There is always one, and never more than the numerical rank allows.
    """
    size = tensor.shape[mode]
    n_fibres = tensor.size // size
    rank = min(rank, size, n_fibres)
    # Work on the smaller side: a long mode's own Gram matrix may not even fit in memory.
    rows = fibres(tensor, mode) if n_fibres < size else None
    single = tensor.dtype == np.float32
    for resolution in [_SINGLE_RESOLUTION] * single + [BASIS_RESOLUTION]:
        precise = resolution == BASIS_RESOLUTION
        product = (
            gram(tensor, mode, precise=precise) if rows is None else gram(rows, 0, precise=precise)
        )
        if not precise and not 1e-30 < product.trace() < 1e30:  # beyond float32's range
            continue
        values, vectors = leading_eigenpairs(product, rank)
        if len(values) == rank and values[-1] > resolution * values[0]:
            if rows is not None:
                vectors = matmul(rows.T, vectors / np.sqrt(values))
                if single or values[-1] < 1e-3 * values[0]:
                    vectors = _polish(vectors)
            return values, vectors
    rows = (fibres(tensor, mode) if rows is None else rows).astype(np.float64, copy=False)
    _, s, vectors = thin_svd(triangle(rows) if n_fibres > size else rows)
    found = numerical_rank(s, 1, EPS_SINGLE / 4) if single else numerical_rank(s, max(rows.shape))
    rank = max(1, min(rank, found))
    return s[:rank] ** 2, vectors[:, :rank]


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
