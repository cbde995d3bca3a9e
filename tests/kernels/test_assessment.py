"""The kernels behind intervals and diagnoses, against their formulas in NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtot import _kernels
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("instruction_set")


@given(st.integers(1, 40), st.integers(1, 90), st.integers(1, 5), st.booleans(), st.booleans())
def test_subspaces(n, size, rank, has_basis, has_missing):
    rng = np.random.default_rng(0)
    x, (mean, scale) = rng.normal(size=(n, size, 30)), rng.uniform(1, 2, (2, size, 30))
    mean[0, 0], other = np.nan, rng.normal(size=n)
    basis = rng.normal(size=(30, 4)) if has_basis else np.eye(30)
    axes, gaps = rng.normal(size=(size * basis.shape[1], rank)), (x > 1) & has_missing
    image = mean, scale, [None, basis if has_basis else None], axes
    kernel = _kernels.Subspaces([(np.array(1.0), None, [], np.array([[0.5]])), image])
    components, q = kernel([other, x], [None, gaps if has_missing else None])

    centred = np.nan_to_num((x - mean) / scale)
    expected = (centred @ basis).reshape(n, -1) @ axes
    rest = centred - (expected @ axes.T).reshape(n, size, -1) @ basis.T
    assert_close(components, np.column_stack([(other - 1) / 2, expected]))
    assert_close(q[:, 0], (0.75 * (other - 1)) ** 2)
    assert_close(q[:, 1], np.sum((rest * ~gaps) ** 2, axis=(1, 2)))


@given(st.integers(0, 9), st.integers(1, 40))
def test_squares_under_a_cholesky_root(count, size):
    rng = np.random.default_rng(0)
    rows, matrix = (
        rng.normal(size=(count, size)),
        np.cov(rng.normal(size=(size, 99))) + np.eye(size),
    )
    expected = np.einsum("ij,jk,ik->i", rows, np.linalg.inv(matrix), rows)
    np.testing.assert_allclose(_kernels.Cholesky(matrix).squares(rows), expected)


@pytest.mark.parametrize("power", [1.0, 2.0])
@pytest.mark.parametrize("share", [0.0, 0.4])
def test_the_variance_law(power, share):
    rng = np.random.default_rng(0)
    variance, beyond, constant, slope = rng.uniform(1, 2, (4, 7, 3))
    predicted, components = rng.normal(size=(50, 7, 3)), rng.normal(size=(50, 2))
    (leverage, predictive_variances, recent), coefficients = (
        rng.uniform(1, 9, (3, 50)),
        rng.normal(size=5),
    )
    by_level = SimpleNamespace(power=power, constant=constant, slope=slope)
    by_sample = SimpleNamespace(coefficients=coefficients, intercept=0.3, least=-1, most=1.5)
    law = _kernels.VarianceFunction(variance, by_level, by_sample, (5, 2, 9), 0.7, 0.1, 4, beyond)
    found = law(
        predicted, leverage, components, predictive_variances, recent if share else None, share
    )

    logs = (
        np.column_stack([components, abs(components), np.log(predictive_variances)]) @ coefficients
        + 0.3
    )
    above = np.maximum(predictive_variances - 5, 0)
    factors = np.exp(logs.clip(-1, 1.5)) * (1 + above / 2 + above**2 / 9)
    noise = variance * (constant + slope * (abs(predicted) / variance**0.5) ** power)
    noise, excess = noise.T * factors, np.maximum((leverage / 4) ** 0.5 - 1, 0)
    at_fit = noise * (0.7 + 0.1 * leverage) + np.multiply.outer(beyond.T, excess**2)
    assert_close(found.T, at_fit ** (1 - share) * (noise * recent) ** share)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds(dtype):
    bounds = _kernels.bounds_about(np.array([[1, np.nan]], dtype), np.array([[4.0, 1.0]]), 1.5)
    np.testing.assert_array_equal(bounds, [[[-2, np.nan], [4, np.nan]]])
    assert bounds.dtype == dtype


def test_checks_over_their_limits():
    t2, q, predictive_variances = (
        np.array([1.0, 6.0, np.nan]),
        np.array([[0.0], [0.0], [1.0]]),
        np.full(3, 3.0),
    )
    y = np.array([[4.0] * 9 + [np.nan], [np.nan] * 10, [0.0] * 10])
    ratios = _kernels.over_limits(
        [2, 0, 4, 4], t2, q, predictive_variances, y, np.zeros(30), np.full(30, 2.0)
    )
    np.testing.assert_array_equal(ratios, [[0.75, 0, 2], [3, 0, np.nan], [np.inf, np.inf, 0]])
    assert _kernels.worst_checks(ratios).tolist() == [3, 1, 1]
    assert _kernels.worst_checks(np.array([[1.0, np.nan]])).tolist() == [0]


def test_ellipsoids_and_row_squares():
    rng = np.random.default_rng(0)
    (plain, damped), components = rng.normal(size=(2, 5, 5)), rng.normal(size=(9, 5))
    q, weights = rng.random((9, 2)), rng.random(2)
    first, second = _kernels.Ellipsoids(plain, damped, weights)(components, q)
    np.testing.assert_allclose(first, np.sum((components @ plain) ** 2, axis=1))
    np.testing.assert_allclose(second, np.sum((components @ damped) ** 2, axis=1) + q @ weights)
    np.testing.assert_allclose(_kernels.row_squares(components.T), np.sum(components**2, axis=0))
    with pytest.raises(ValueError, match="expected 18 entries"):
        _kernels.Ellipsoids(plain, damped, weights)(components, q[1:])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_plain_finite_arrays_are_ready(dtype):
    image, dose, shapes = np.ones((3, 4, 5), dtype), np.ones(3, dtype), [(4, 5), ()]
    assert _kernels.count_ready([image, dose], shapes, 3) == 3
    assert not _kernels.count_ready([image, dose], shapes, 2)
    others = [dose[:2], dose[::-1], dose.astype(int), dose.tolist(), np.ma.array(dose), None]
    others += [
        dose * [1, 1, np.nan],
        np.full(3, np.inf, dtype),
        np.ones(3, "fd"[dtype is np.float32]),
    ]
    for other in others:
        assert not _kernels.count_ready([image, other], shapes, 3)
        assert not _kernels.count_ready([other, image], shapes[::-1], 3)
