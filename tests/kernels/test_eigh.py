"""The symmetric eigenproblem, on both sides of the size at which LAPACK takes it over."""

import numpy as np
import pytest

from mtot import _kernels

EPS = np.finfo(float).eps


def with_spectrum(values):
    q = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values), len(values))))[0]
    return q * values @ q.T


def tridiagonal(diagonal, beside):
    return np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)


MATRICES = {
    "plain": lambda n: with_spectrum(np.linspace(1, 2, n)),
    "indefinite": lambda n: with_spectrum(np.linspace(-1, 1, n)),
    "negative": lambda n: -np.ones((n, n)),
    "steep": lambda n: with_spectrum(np.logspace(0, -30, n)),
    "tied": lambda n: with_spectrum(np.arange(n) // 7),
    "nearly tied": lambda n: with_spectrum(1 + EPS * np.arange(n)),
    "zero": lambda n: np.zeros((n, n)),
    "diagonal": lambda n: np.diag(np.arange(n) % 5.0),
    "blocks": lambda n: np.kron(np.eye(n), np.ones((3, 3)))[:n, :n],
    "graded": lambda n: with_spectrum(np.arange(n)) * np.outer(*[np.logspace(0, -150, n)] * 2),
    "graded upwards": lambda n: MATRICES["graded"](n)[::-1, ::-1],
    "Wilkinson's": lambda n: tridiagonal(np.abs(np.arange(n) - n // 2.0), np.ones(n - 1)),
    "hollow": lambda n: tridiagonal(np.zeros(n), np.ones(n - 1)),
}


def check_eigenpairs(matrix, count, scale=1.0):
    values, vectors = _kernels.eigh(matrix * scale, count)
    values, expected = values / scale, np.linalg.eigvalsh(matrix)[::-1]
    rounding = 10 * len(matrix) * EPS
    assert np.abs(values - expected[:count]).max() <= rounding * np.abs(expected).max()
    assert np.abs(matrix @ vectors - vectors * values).max() <= rounding * np.abs(expected).max()
    assert np.abs(vectors.T @ vectors - np.eye(count)).max() <= rounding


@pytest.mark.parametrize("kind", MATRICES)
def test_hard_matrices_of_every_padding(kind):
    for n in *range(1, 19), 63, 64, 65, 128, 129:
        for count in {1, (n + 2) // 3, n}:
            check_eigenpairs(MATRICES[kind](n), count)


@pytest.mark.parametrize("scale", [1e-305, 1e-160, 1e160, 1e305])
def test_any_units(scale):
    check_eigenpairs(MATRICES["plain"](21), 21, scale)


def test_a_weak_vector_is_resolved_as_far_as_a_basis_needs():
    matrix = with_spectrum(np.r_[1, 1e-5, 1e-10, np.zeros(47)])
    found, expected = _kernels.eigh(matrix, 3)[1], np.linalg.eigh(matrix)[1][:, :-4:-1]
    assert np.abs(np.abs(found.T @ expected) - np.eye(3)).max() < 1e-5


def test_only_the_upper_triangle_is_read_and_nothing_is_overwritten():
    matrix = MATRICES["plain"](9)
    upper = np.triu(matrix)
    assert np.array_equal(_kernels.eigh(upper, 4)[1], _kernels.eigh(matrix, 4)[1])
    assert np.array_equal(upper, np.triu(matrix))


@pytest.mark.parametrize("defect", [0, 1e-9, 1e-5, 1e-2])
def test_a_nearly_orthonormal_basis_is_polished(defect):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(40, 6)))[0] + defect * rng.normal(size=(40, 6))
    u, _, vt = np.linalg.svd(basis, full_matrices=False)
    assert np.abs(_kernels.polished(basis) - u @ vt).max() < 1e-14
