"""Lock's tensor-on-tensor regression: a CP coefficient, fitted by alternating least squares."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mtot._kernels import gram, matmul
from mtot._linalg import fibres, inner, squared_norm
from mtot._solve.convergence import has_settled
from mtot._types import Array, Shape

_JITTER = 1e-10  # of the mean diagonal: CP's normal equations are singular for low-rank inputs


def merge_inputs(inputs: Sequence[Array]) -> Array:
    """One tensor from several, as the paper prepares them, stacked along a new last mode.

    An input with fewer modes is repeated along those it lacks. A mode that is too long is
    subsampled evenly, and one that is too short is padded with zeros.
    """
    if len(inputs) == 1:
        return inputs[0] if inputs[0].ndim > 1 else inputs[0][:, None]
    ndim = max(x.ndim for x in inputs)
    shape = tuple(np.max([x.shape for x in inputs if x.ndim == ndim], axis=0))
    return np.stack([_stretched(x, shape) for x in inputs], axis=-1)


def _stretched(x: Array, shape: Shape) -> Array:
    for mode in range(1, x.ndim):
        if x.shape[mode] > shape[mode]:
            x = x.take(np.linspace(0, x.shape[mode] - 1, shape[mode]).round().astype(int), mode)
    x = np.pad(x, [(0, full - size) for full, size in zip(shape, x.shape, strict=False)])
    return np.broadcast_to(x.reshape(x.shape + (1,) * (len(shape) - x.ndim)), shape)


def khatri_rao(factors: Sequence[Array], rank: int) -> Array:
    """The column-wise Kronecker product, of shape (product of the lengths, rank)."""

    def pair(a: Array, b: Array) -> Array:
        return np.asarray(a[:, None] * b).reshape(-1, rank)

    return functools.reduce(pair, factors, np.ones((1, rank)))


def fit_cp(
    x: Array, y: Array, rank: int, alpha: float, tol: float, max_iter: int, seed: int
) -> tuple[Array, Array, bool]:
    """Minimise ||y - x * B||² + alpha ||B||², and return B unfolded, as two thin factors."""
    rng, n, split = np.random.default_rng(seed), len(x), x.ndim - 1
    y = y if y.ndim > 1 else y[:, None]
    factors = [rng.standard_normal((size, rank)) for size in x.shape[1:] + y.shape[1:]]
    total, loss = squared_norm(y), math.inf

    def hadamard_gram(*groups: Sequence[Array]) -> Array:
        grams = (gram(factor, 1) for group in groups for factor in group)
        return functools.reduce(np.multiply, grams, np.ones((rank, rank)))

    def contract_others(t: Array, mode_factors: Sequence[Array], k: int) -> Array:
        """The tensor times every factor but the k-th, of shape (n, size, rank)."""
        rest = khatri_rao([*mode_factors[:k], *mode_factors[k + 1 :]], rank)
        rows = fibres(t, k + 1).reshape(n, -1, t.shape[k + 1])
        return np.asarray(np.matmul(rows.transpose(0, 2, 1), rest))

    for _ in range(max_iter):
        u, v = factors[:split], factors[split:]
        y_scores, outputs = matmul(y.reshape(n, -1), khatri_rao(v, rank)), hadamard_gram(v)
        for k in range(split):
            c, size = contract_others(x, u, k), len(u[k])
            normal = gram(c.reshape(n, -1), 1) * np.tile(outputs, (size, size))
            normal += alpha * np.kron(np.eye(size), outputs * hadamard_gram(u[:k], u[k + 1 :]))
            rhs = np.einsum("npr,nr->pr", c, y_scores).reshape(-1)
            u[k] = _solve(normal, rhs).reshape(size, rank)
        u = [factor / np.maximum(np.linalg.norm(factor, axis=0), 1e-300) for factor in u]
        left = khatri_rao(u, rank)
        scores = matmul(x.reshape(n, -1), left)
        inputs = gram(scores, 1) + alpha * hadamard_gram(u)
        for k in range(len(v)):
            target = np.einsum("npr,nr->pr", contract_others(y, v, k), scores)
            v[k] = _solve(inputs * hadamard_gram(v[:k], v[k + 1 :]), target.T).T
        factors = u + v
        previous, loss = loss, total - inner(target, v[-1])
        if converged := has_settled(loss, previous - loss, tol, 1e-12 * total):
            break
    return left, khatri_rao(v, rank).T, converged


def _solve(normal: Array, target: Array) -> Array:
    normal[np.diag_indices_from(normal)] += _JITTER * (normal.diagonal().mean() or 1.0)
    return np.asarray(cho_solve(cho_factor(normal, overwrite_a=True), target))
