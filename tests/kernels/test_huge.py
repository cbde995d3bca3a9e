"""Offsets beyond 32 bits. Run by `make test-huge`."""

import numpy as np
import pytest

from mtot import MTOT, tensor
from tests.helpers import assert_close

pytestmark = pytest.mark.huge


@pytest.fixture(scope="module")
def factors():
    rng = np.random.default_rng(0)
    return [rng.uniform(0.5, 1.5, size) for size in (54_000, 200, 200)]


@pytest.fixture(scope="module")
def t(factors):
    """An outer product, so that every kernel's answer is known in closed form."""
    a, b, c = factors
    t = np.multiply.outer(a.astype(np.float32), np.outer(b, c).astype(np.float32))
    assert t.size > 2**31
    return t


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_mode_product(t, factors, mode):
    rest = [factor for k, factor in enumerate(factors) if k != mode]
    result = tensor.mode_product(t, np.ones((1, t.shape[mode])), mode).squeeze()
    assert_close(result, factors[mode].sum() * np.outer(*rest), 1e-4)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("mode", [1, 2])
def test_mode_gram(t, factors, mode, center):
    a, own, other = factors[0] - center * factors[0].mean(), factors[mode], factors[3 - mode]
    assert_close(
        tensor.mode_gram(t, mode, center=center), a @ a * (other @ other) * np.outer(own, own), 1e-4
    )


@pytest.mark.parametrize("modes", [(1, 0, 2), (0, 2, 1)])
def test_matricize(t, modes):
    matrix = tensor.matricize(t, modes[:1], modes[1:])
    for row in 0, -1:
        assert np.array_equal(matrix[row], t.transpose(modes)[row].ravel())


def test_fit_and_predict(t, factors):
    assert_close(MTOT(1).fit(t, 3 * factors[0]).predict(t), 3 * factors[0], 1e-4)
