"""The leading vectors of a mode, from a Gram matrix where that resolves them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from mtot._kernels import eigh, gram, gram_factor, matmul, mode_product, polished, sum_all
from mtot._linalg.basics import EPS, EPS_SINGLE, count_above, fibres, squared_norm
from mtot._linalg.factorizations import numerical_rank, orthonormalize, thin_svd, triangle
from mtot._types import Array

# A Gram matrix resolves an eigenvector to about eps * largest / its eigenvalue. That is enough
# for a basis down to the first of these ratios, and for a least-squares solve down to the second.
BASIS_RESOLUTION = 1e-11
_SINGLE_RESOLUTION = 1e-4
_ITERATIONS = 6
_ITERATION_SIZE = 32  # rows for each vector, from which a step costs an eighth of a Gram matrix


def leading_eigenpairs(product: Array, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a Gram matrix and their vectors; unresolved ones may be dropped.

    Smooth data has a low numerical rank, which pivoted Cholesky finds far sooner than `eigh`. And
    a few vectors that stand well clear of the noise are sooner found by iteration.
    """
    if len(product) >= max(128, 12 * count):
        start, times = product[:: len(product) // (count + 2)].T, functools.partial(matmul, product)
        if eigenpairs := _subspace_iteration(times, start, count, 2, squared_norm(product)):
            return eigenpairs
    if len(product) >= max(48, 3 * count):
        cholesky = gram_factor(product)
        if 2 * cholesky.shape[1] <= len(product):
            values, vectors = eigh(gram(cholesky, 1), min(count, cholesky.shape[1]))
            if resolved := count_above(values, BASIS_RESOLUTION * values[0]):
                values, vectors = values[:resolved], vectors[:, :resolved]
                return values, polished(matmul(cholesky, vectors / np.sqrt(values)))
    return eigh(product, count)


def _subspace_iteration(
    times: Callable[[Array], Array], image: Array, count: int, power: int, total: float
) -> tuple[Array, Array] | None:
    """Subspace iteration; None as soon as it proves slow, or if it may have missed a vector.

    `times` applies the Gram matrix, whose eigenvalues to that `power` sum to `total`.
    """
    if not 1e-280 < total < 1e280:
        return None
    previous = math.inf
    for _ in range(_ITERATIONS):
        basis = orthonormalize(image)
        image = times(basis)
        values, rotation = eigh(matmul(basis.T, image), count)
        # total - sum(values**power) bounds that power of every other eigenvalue.
        powers = values**power
        if total - sum_all(powers) >= powers[-1] - BASIS_RESOLUTION * powers[0]:
            return None
        vectors = matmul(basis, rotation)
        residual = math.sqrt(squared_norm((matmul(image, rotation) - vectors * values) / values[0]))
        if residual <= 16 * EPS:
            return values, vectors
        if residual > previous / 30:
            return None
        previous = residual
    return None


def leading_vectors(tensor: Array, mode: int, rank: int) -> tuple[Array, Array]:
    """Squared singular values and left singular vectors of an unfolding, at most `rank` of each.

    There is always one, and never more than the numerical rank allows.
    """
    if (eigenpairs := leading_vectors_by_gram(tensor, mode, rank)) is not None:
        return eigenpairs
    rows = fibres(tensor, mode).astype(np.float64, copy=False)
    _, s, vectors = thin_svd(triangle(rows) if len(rows) > rows.shape[1] else rows)
    single = tensor.dtype == np.float32
    limit = numerical_rank(s, 1, EPS_SINGLE / 4) if single else numerical_rank(s, max(rows.shape))
    rank = max(1, min(rank, limit))
    return s[:rank] ** 2, vectors[:, :rank]


def leading_vectors_by_gram(tensor: Array, mode: int, rank: int) -> tuple[Array, Array] | None:
    """`leading_vectors`, if a Gram matrix resolves them all."""
    size = tensor.shape[mode]
    n_fibres = tensor.size // size
    rank = min(rank, size, n_fibres)
    single = tensor.dtype == np.float32
    is_cheap = not single and min(size, n_fibres) >= _ITERATION_SIZE * (rank + 2)
    if is_cheap and (eigenpairs := _without_gram(tensor, mode, rank)):
        return eigenpairs
    # Use the smaller Gram matrix: a long mode's may not even fit in memory.
    rows = fibres(tensor, mode) if n_fibres < size else None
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
                    vectors = polished(vectors)
            return values, vectors
    return None


def _without_gram(tensor: Array, mode: int, rank: int) -> tuple[Array, Array] | None:
    """For a few vectors of a long mode, all the steps together cost less than its Gram matrix."""

    def along(weights: Array) -> Array:
        return gram(tensor, mode, left=weights).T

    def times(basis: Array) -> Array:
        return along(mode_product(tensor, basis.T, mode))

    start = along(tensor[*[slice(None)] * mode, :: tensor.shape[mode] // (rank + 2)])
    return _subspace_iteration(times, start, rank, 1, squared_norm(tensor))


def narrowed_rows(rows: Array, shift: Array | None = None) -> Array:
    """L of shape (n, at most n) with L L' = X X', for X = rows - shift."""
    return gram_factor(gram(rows, 0, shift=shift, precise=True))


def sketch_columns(matrix: Array, n_axes: int, n_mixes: int) -> Array:
    """A sketch S of at most n_axes + n_mixes columns, with S S' close to matrix matrix'.

    Its columns are about the leading principal components (Halko, Martinsson and Tropp, 2011), and
    Hutchinson's random probes of the residual.
    """
    if matrix.shape[1] <= n_axes + n_mixes:
        return matrix
    random = np.random.default_rng(0).uniform(-1, 1, (matrix.shape[1], n_axes + n_mixes))
    column_space = orthonormalize(matmul(matrix, random[:, :n_axes]))
    axes = orthonormalize(matmul(matrix.T, column_space))
    probes = np.sign(random[:, n_axes:]) / math.sqrt(n_mixes)
    probes -= matmul(axes, matmul(axes.T, probes))
    return matmul(matrix, np.hstack([axes, probes]))
