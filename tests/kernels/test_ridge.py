import numpy as np
import pytest

from mtot._kernels import left_out_residuals, ridge_inverses, ridge_precision, ridge_solutions
from mtot._kernels.threads import thread_budget
from tests.helpers import assert_close

rng = np.random.default_rng(0)
Z, Y, ROOTS = rng.normal(size=(12, 20)), rng.normal(size=(12, 3)), rng.uniform(0.5, 1, 12)


@pytest.mark.parametrize("size", [1, 23, 24, 25, 47, 130])
def test_ridge_inverses(size):
    rng = np.random.default_rng(size)
    z, penalties = rng.normal(size=(2, size + 3, size)), rng.uniform(1, 2, size)
    grams = z.transpose(0, 2, 1) @ z
    assert_close(ridge_inverses(grams, penalties), np.linalg.inv(grams + np.diag(penalties)))
    assert ridge_inverses(-grams, 0 * penalties) is None


def test_ridge_solutions():
    grams, penalties = np.array([Z @ Z.T, Z[:, :5] @ Z[:, :5].T]), ROOTS
    crosses = np.array([Y, Y**2])
    expected = np.linalg.solve(grams + np.diag(penalties), crosses)
    assert_close(ridge_solutions(grams, penalties, crosses), expected)


@pytest.mark.parametrize("failing", range(5))
def test_large_splits_are_shared_among_threads(failing):
    rng = np.random.default_rng(failing)
    z, penalties = rng.normal(size=(5, 210, 200)), rng.uniform(1, 2, 200)
    grams, crosses = z.transpose(0, 2, 1) @ z, rng.normal(size=(5, 200, 3))
    inverses = np.linalg.inv(grams + np.diag(penalties))
    with thread_budget(2):
        assert_close(ridge_inverses(grams, penalties), inverses)
        assert_close(ridge_solutions(grams, penalties, crosses), inverses @ crosses)
        grams[failing] *= -1
        assert ridge_inverses(grams, penalties) is None
        assert ridge_solutions(grams, penalties, crosses) is None


@pytest.mark.parametrize("has_intercept", [True, False])
def test_left_out_residuals_are_those_of_refits(has_intercept):
    intercept, sets = ROOTS * has_intercept, [[0, 1, 2], [7], [2, 5, 9, 11]]
    precision = ridge_precision(Z @ Z.T, 0.3, intercept)
    found = left_out_residuals(precision, precision @ Y, np.concatenate(sets), [0, 3, 4, 8])
    design, penalty, expected = np.column_stack([Z, intercept]), np.diag([0.3] * 20 + [0]), []
    for rows in sets:
        z, y = np.delete(design, rows, axis=0), np.delete(Y, rows, axis=0)
        expected.append(Y[rows] - design[rows] @ np.linalg.pinv(z.T @ z + penalty) @ z.T @ y)
    assert_close(found, np.concatenate(expected))


@pytest.mark.parametrize("factor", [-1, np.nan])
def test_a_matrix_without_a_cholesky_factor_gives_none(factor):
    matrix = factor * Z @ Z.T
    assert ridge_precision(matrix, 0.1, ROOTS) is None
    assert ridge_solutions(matrix[None], ROOTS, Y[None]) is None
    assert left_out_residuals(matrix, Y, [1, 2], [0, 2]) is None


@pytest.mark.parametrize(
    "call",
    [
        lambda: ridge_precision(Z, 1.0, ROOTS),
        lambda: ridge_precision(np.eye(3), 1.0, ROOTS),
        lambda: ridge_solutions(np.eye(3)[None], np.ones(3), Y[None]),
        lambda: ridge_solutions(np.eye(12)[None], np.ones(3), Y[None]),
        lambda: left_out_residuals(np.eye(3), Y, [0], [0, 1]),
        lambda: left_out_residuals(np.eye(12), Y, [12], [0, 1]),
        lambda: left_out_residuals(np.eye(12), Y, [0, 1], [0, 3]),
        lambda: left_out_residuals(np.eye(12), Y, [0, 1], [0, 3, 2]),
        lambda: left_out_residuals(np.eye(12), Y, [0, 1], []),
    ],
)
def test_shapes_that_do_not_fit_are_refused(call):
    with pytest.raises(ValueError, match="match|expected|must"):
        call()
