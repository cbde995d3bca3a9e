"""Every tile shape, remainder and piece of the thin products, on each instruction set."""

import itertools

import numpy as np
import pytest

from mtot import _kernels, tensor
from tests import helpers

pytestmark = [
    pytest.mark.usefixtures("instruction_set"),
    pytest.mark.parametrize("dtype", [np.float32, np.float64]),
]


def integers(shape, dtype, seed=0):
    """Small enough that every sum is exact, so results can be compared bit for bit."""
    return np.random.default_rng(seed).integers(-3, 4, shape).astype(dtype)


@pytest.mark.parametrize("orders", ["CC", "CF", "FC", "FF"])
def test_every_tile_and_remainder(orders, dtype):
    cases = [
        *itertools.product(range(1, 19), [*range(1, 52), 97], [1, 70, 1030]),
        *itertools.product([1, 5, 64, 150], [7, 33, 64, 150], [*range(63, 82, 3), 129, 1100]),
        *itertools.product([70, 700], [9, 50], [255, 256, 257, 513]),
        (2, 3000, 21),
        (2000, 3, 90),
    ]
    for m, n, k in cases:
        a, b = integers((m, k), dtype), integers((k, n), dtype, seed=1)
        found = _kernels.matmul(np.asarray(a, order=orders[0]), np.asarray(b, order=orders[1]))
        assert np.array_equal(found, np.einsum("ik,kj", a, b)), (m, n, k)


@pytest.mark.parametrize("depth", [*range(1, 9), 64, 65])
def test_short_sums_with_and_without_an_offset(depth, dtype):
    for m, n in itertools.product([1, 2, 7, 131], [*range(7, 50), 65, 203, 1100]):
        cores, basis = integers((m, depth), dtype), integers((n, depth), dtype, seed=1)
        offset, expected = integers(n, dtype, seed=2), np.einsum("ik,jk", cores, basis)
        assert np.array_equal(_kernels.expand(cores, [basis]), expected), (m, n)
        assert np.array_equal(_kernels.expand(cores, [basis], offset), expected + offset), (m, n)
        found = _kernels.matmul(np.asfortranarray(cores), basis.T.copy())
        assert np.array_equal(found, expected), (m, n)


@pytest.mark.parametrize("size", [*range(1, 54), 65, 97, 128, 129, 255, 257])
def test_grams_and_products_along_every_mode(size, dtype):
    for mode, shape in enumerate([(size, 9, 23), (11, size, 37), (5, 29, size), (2, size, 700)]):
        t, mode = integers(shape, dtype), mode if mode < 3 else 1
        shift, matrix = integers(shape[1:], float, seed=1), integers((size // 3 + 1, size), dtype)
        assert np.array_equal(tensor.mode_gram(t, mode), helpers.cross_gram(t, t, mode))
        centred = helpers.cross_gram(t - shift, t - shift, mode)
        assert np.array_equal(_kernels.gram(t, mode, shift=shift), centred)
        scale = integers(len(t), float, seed=2)
        scaled = (t - shift) * scale[:, None, None]
        found = _kernels.gram(t, mode, shift=shift, scale=scale, precise=True)
        assert np.array_equal(found, helpers.cross_gram(scaled, scaled, mode))
        assert np.array_equal(
            tensor.mode_product(t, matrix, mode), helpers.mode_product(t, matrix, mode)
        )


@pytest.mark.parametrize("width", [*range(1, 10), *range(174, 181)])
def test_transposed_panels_with_any_leftover(width, dtype):
    t, shift = integers((6, 70, width), dtype), integers((70, width), float, seed=1)
    scale = integers(6, float, seed=2)
    scaled = (t - shift) * scale[:, None, None]
    found = _kernels.gram(t, 1, shift=shift, scale=scale)
    assert np.array_equal(found, helpers.cross_gram(scaled, scaled, 1))


@pytest.mark.parametrize(("size", "width"), [(40, 1600), (37, 1677), (300, 401), (17, 4099)])
@pytest.mark.parametrize("rank", [1, 5, 7])
def test_large_slices_taken_a_few_rows_at_a_time(size, width, rank, dtype):
    t, matrix = integers((3, size, width), dtype), integers((rank, size), dtype, seed=1)
    assert np.array_equal(tensor.mode_product(t, matrix, 1), helpers.mode_product(t, matrix, 1))


@pytest.mark.parametrize("rank", [1, 4, 11, 17, 33, 64, 65])
@pytest.mark.parametrize(("n", "width"), [(81, 4095), (37, 4097), (131, 9001), (600, 530)])
def test_a_few_columns_across_a_wide_matrix(n, width, rank, dtype):
    y, q, shift = integers((n, width), dtype), integers((n, rank), dtype, 1), integers(width, float)
    assert np.array_equal(_kernels.gram(y, 1, left=q), q.T @ y)
    assert np.array_equal(_kernels.gram(y, 1, left=q, shift=shift), q.T @ (y - shift))
    assert np.array_equal(_kernels.gram(y, 1, left=q, left_shift=q[0]), (q - q[0]).T @ y)


@pytest.mark.parametrize("order", "CF")
def test_every_height_and_remainder_along_long_rows(order, dtype):
    b = integers((37, 17100), dtype, seed=1)
    for m, n in [*((m, 17011) for m in range(1, 15)), *((7, n) for n in range(17012, 17100))]:
        a, own = np.asarray(integers((m, 37), dtype), order=order), b[:, :n].copy()
        assert np.array_equal(_kernels.matmul(a, own), a @ own), (m, n)


def test_every_height_and_remainder_centred_along_rows(dtype):
    cases = [
        *itertools.product(range(1, 19), [1, 16, 17, 700], [211]),
        *itertools.product([1, 7], [37], [*range(28, 140), 1031]),
    ]
    for rank, n, width in cases:
        y, q = integers((n, width), dtype), integers((n, rank), dtype, seed=1)
        shift = integers(width, float, seed=2)
        found = _kernels.gram(y, 1, left=q, shift=shift)
        assert np.array_equal(found, q.T @ (y - shift)), (rank, n, width)


@pytest.mark.parametrize("order", "CF")
def test_an_overlapping_vector_spreads_no_inf(order, dtype):
    a, b = np.ones((5, 69), dtype), np.ones((69, 21), dtype, order)
    a[2, 62], b[61, 15] = np.inf, np.inf
    assert np.array_equal(_kernels.matmul(a, b), np.einsum("ik,kj", a, b))
