import numpy as np
import pytest

from mtot._kernels import Cholesky, weighted_rows, weighted_sum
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


def test_a_root_times_columns():
    z, columns = rng.normal(size=(5, 8)), rng.normal(size=(5, 3))
    assert_close(Cholesky(z @ z.T).times(columns), np.linalg.cholesky(z @ z.T).T @ columns)


@pytest.mark.parametrize(
    "call",
    [
        lambda: weighted_sum([np.eye(2), np.eye(3)], [1, 1]),
        lambda: weighted_rows(np.eye(2), np.ones(3)),
    ],
)
def test_shapes_that_do_not_fit_are_refused(call):
    with pytest.raises(ValueError, match="expected"):
        call()
