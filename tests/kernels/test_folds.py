import numpy as np
import pytest

from mtot._kernels import Cholesky, fold_products, ridge_predictions, weighted_rows, weighted_sum
from tests.helpers import assert_close

rng = np.random.default_rng(0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weighted_rows(dtype):
    x, shift, weights = (
        rng.normal(size=(7, 3, 2)).astype(dtype),
        rng.normal(size=6),
        np.arange(7) % 3,
    )
    expected = (x.reshape(7, 6) - shift) * np.sqrt(weights)[:, None] / 2
    assert_close(weighted_rows(x, weights, shift, 2), expected[weights > 0].reshape(-1, 3, 2))


def test_weighted_sum():
    matrices = rng.normal(size=(3, 50, 70))
    assert_close(weighted_sum(list(matrices), [1, -2, 3]), np.tensordot([1, -2, 3], matrices, 1))


@pytest.mark.parametrize("centred", [True, False])
def test_fold_products(centred):
    z, train = rng.normal(size=(9, 4)) + 3, np.array([1, 0, 2, 1, 0, 0, 3, 1, 2]) / 10
    held = np.array([0, 0.7, 0, 0, 0, 0.3, 0, 0, 0])
    rows = [weighted_rows(z, side, centred * (train @ z)) for side in (train, held)]
    for found, own in zip(fold_products(z @ z.T, train, held, centred), rows, strict=True):
        assert_close(found, own @ rows[0].T)


@pytest.mark.parametrize("width", [2, 9])
def test_ridge_predictions(width):
    z, held, target = (rng.normal(size=shape) for shape in [(6, 8), (4, 6), (6, width)])
    expected = [held @ np.linalg.solve(z @ z.T + a * np.eye(6), target) for a in (0.1, 3.0)]
    assert_close(ridge_predictions(z @ z.T, held, target, [0.1, 3.0]), expected)
    assert ridge_predictions(-z @ z.T, held, target, [0.1]) is None
    assert ridge_predictions(z @ z.T * np.nan, held, target, [0.1]) is None


def test_a_root_times_columns():
    z, columns = rng.normal(size=(5, 8)), rng.normal(size=(5, 3))
    assert_close(Cholesky(z @ z.T).times(columns), np.linalg.cholesky(z @ z.T).T @ columns)


@pytest.mark.parametrize(
    "call",
    [
        lambda: weighted_sum([np.eye(2), np.eye(3)], [1, 1]),
        lambda: weighted_rows(np.eye(2), np.ones(3)),
        lambda: fold_products(np.eye(2), np.ones(3), np.ones(3), True),
        lambda: ridge_predictions(np.eye(2), np.eye(3), np.eye(2), [1.0]),
    ],
)
def test_shapes_that_do_not_fit_are_refused(call):
    with pytest.raises(ValueError, match="expected"):
        call()
