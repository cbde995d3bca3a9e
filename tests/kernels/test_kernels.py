"""The kernels against einsum, over seeded shapes, dtypes and strides."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mtot import _kernels, tensor
from mtot._kernels.threads import thread_budget
from tests import helpers
from tests.helpers import assert_close, peak_bytes

pytestmark = pytest.mark.usefixtures("instruction_set")

LAYOUTS = [
    lambda t: t,
    np.asfortranarray,
    lambda t: np.flip(np.flip(t).copy()),
    lambda t: np.repeat(t, 2, axis=-1)[..., ::2],
    lambda t: np.moveaxis(np.moveaxis(t, 0, -1).copy(), -1, 0),
    lambda t: t.astype(t.dtype.newbyteorder()),
    lambda t: np.frombuffer(b"\0" + t.tobytes(), t.dtype, offset=1).reshape(t.shape),
]
# Large enough to be tiled and threaded, and ragged against every tile size.
LARGE_SHAPES = [(37, 101, 203), (4603, 130), (9, 60013), (70, 33, 35, 3), (5, 1100, 97)]


def random(shape, dtype=np.float64, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(dtype)


def tolerance(t):
    return 2e-5 if t.dtype.itemsize == 4 else 1e-12


@st.composite
def tensors(draw, shape=None):
    shape = shape or draw(st.lists(st.integers(1, 7), min_size=1, max_size=5))
    t = random(shape, draw(st.sampled_from([np.float32, np.float64])), draw(st.integers(0, 99)))
    return draw(st.sampled_from(LAYOUTS))(t)


@given(tensors(), st.sampled_from("CF"), st.data())
def test_matricize_and_back(t, order, data):
    modes = data.draw(st.permutations(range(t.ndim)))
    cut = data.draw(st.integers(0, t.ndim))
    matrix = tensor.matricize(t, modes[:cut], modes[cut:], order)
    n_rows = math.prod(t.shape[mode] for mode in modes[:cut])
    assert matrix.dtype.itemsize == t.dtype.itemsize
    assert np.array_equal(matrix, t.transpose(modes).reshape(n_rows, -1, order=order))
    assert np.array_equal(tensor.tensorize(matrix, t.shape, modes[:cut], modes[cut:], order), t)


@given(tensors(), st.data())
def test_unfold_and_fold(t, data):
    mode = data.draw(st.integers(-t.ndim, t.ndim - 1))
    assert np.array_equal(tensor.unfold(t, mode), helpers.unfold(t, mode))
    assert np.array_equal(tensor.fold(tensor.unfold(t, mode), mode, t.shape), t)


@given(tensors(), st.data())
def test_mode_product(t, data):
    mode = data.draw(st.integers(0, t.ndim - 1))
    matrix = data.draw(tensors([data.draw(st.integers(1, 9)), t.shape[mode]]))
    result = tensor.mode_product(t, matrix, mode)
    assert result.dtype.itemsize == t.dtype.itemsize
    assert_close(result, helpers.mode_product(t.astype(float), matrix, mode), tolerance(t))


@given(tensors(), st.booleans(), st.data())
def test_multi_mode_product(t, transpose, data):
    modes = data.draw(st.lists(st.integers(0, t.ndim - 1), unique=True))
    matrices = [data.draw(tensors([data.draw(st.integers(1, 9)), t.shape[k]])) for k in modes]
    expected = t.astype(float)
    for matrix, mode in zip(matrices, modes, strict=True):
        expected = helpers.mode_product(expected, matrix, mode)
    given_matrices = [matrix.T for matrix in matrices] if transpose else matrices
    result = tensor.multi_mode_product(t, given_matrices, modes, transpose=transpose)
    assert_close(result, expected, tolerance(t))
    assert not np.shares_memory(result, t)


@given(tensors(), st.booleans(), st.data())
def test_gram_and_cross_gram(t, center, data):
    mode = data.draw(st.integers(0, t.ndim - 1))
    shape = list(t.shape)
    shape[mode] = data.draw(st.integers(1, 6))
    other = data.draw(tensors(shape))
    a, b = (x.astype(float) - center * x.mean(axis=0, dtype=float) for x in (t, other))
    own, cross = (tensor.mode_gram(t, mode, x, center=center) for x in (None, other))
    assert_close(own, helpers.cross_gram(a, a, mode), tolerance(own))
    assert_close(cross, helpers.cross_gram(a, b, mode), tolerance(cross))
    assert np.array_equal(own, own.T)


@given(tensors(), st.data())
def test_contract(x, data):
    n_modes = data.draw(st.integers(0, x.ndim))
    b = data.draw(tensors([*x.shape[x.ndim - n_modes :], 3, 2]))
    result = tensor.contract(x, b, n_modes)
    assert_close(result, np.tensordot(x.astype(float), b, n_modes), tolerance(result))


@given(tensors(), st.data())
def test_weighted_moments(t, data):
    weights = np.abs(random(len(t), seed=data.draw(st.integers(0, 9))))
    flat = t.reshape(len(t), -1).astype(float)
    mean, squares = _kernels.column_moments(t, weights)
    assert_close(mean, np.average(flat, 0, weights), 1e-12)
    np.testing.assert_allclose(squares, weights @ (flat - mean) ** 2, atol=1e-12)


@given(st.integers(1, 40), st.integers(1, 40), st.data())
def test_factorizations(m, n, data):
    a = data.draw(tensors([m, n]))
    u, s, v = _kernels.svd(a)
    assert_close(u * s @ v.T, a, tolerance(a))
    assert_close(s, np.linalg.svd(a.astype(float), compute_uv=False), tolerance(a))
    factors = _kernels.qr(a)
    assert_close(factors.q_times(factors.r), a, tolerance(a))
    assert not np.tril(factors.r, -1).any()
    product, count = a @ a.T, data.draw(st.integers(1, m))
    values, vectors = _kernels.eigh(product, count)
    assert_close(values, np.linalg.eigvalsh(product)[::-1][:count], tolerance(a))
    assert_close(product @ vectors, vectors * values, tolerance(a))
    root = _kernels.gram_factor(product)
    assert_close(root @ root.T, product, 1e-2 if a.dtype.itemsize == 4 else 1e-12)


@given(tensors(), st.booleans(), st.data())
def test_band_solve(t, transpose, data):
    mode = data.draw(st.integers(0, t.ndim - 1))
    size = t.shape[mode]
    band = random((3, size)) + np.array([[5], [0], [0]])
    lower = sum(np.diag(band[d, : size - d], -d) for d in range(min(3, size)))
    inverse = np.linalg.inv(lower.T if transpose else lower)
    assert_close(
        _kernels.band_solve(t, band, mode, transpose), helpers.mode_product(t, inverse, mode)
    )


@given(st.integers(1, 600), st.integers(1, 9), st.floats(0, 1))
def test_gappy_ridge(size, rank, share):
    rows, factors = random((3, size)), random((size, rank), seed=1)
    rows[np.random.default_rng(0).random(rows.shape) < share] = np.nan
    for row, found in zip(rows, _kernels.ridge_with_missing(rows, factors), strict=True):
        seen = factors[~np.isnan(row)]
        assert_close(
            found, np.linalg.solve(seen.T @ seen + np.eye(rank), row[~np.isnan(row)] @ seen)
        )
    grouped = np.where(np.isnan(rows[:, None]), np.nan, random((4, size))).reshape(12, size)
    assert_close(
        _kernels.ridge_with_missing(grouped, factors, 4),
        _kernels.ridge_with_missing(grouped, factors),
    )
    shift = np.arange(size)
    shifted = _kernels.ridge_with_missing(rows + shift, factors, 1, shift)
    assert_close(shifted, _kernels.ridge_with_missing(rows, factors))


@given(st.integers(1, 70), st.integers(1, 70), st.integers(1, 9), st.integers(1, 70))
def test_matern_gradients(n, count, width, n_duals):
    at, landmarks, duals = (
        random((n, width)),
        random((count, width), seed=1),
        random((count, n_duals)),
    )
    steps = 1e-6 * np.eye(width)
    changes = [helpers.matern(at + s, landmarks) - helpers.matern(at - s, landmarks) for s in steps]
    expected = np.moveaxis(np.array(changes) @ duals / 2e-6, 0, 2)
    np.testing.assert_allclose(_kernels.matern_gradients(at, landmarks, duals), expected, 0, 1e-7)
    weights = random((n, n_duals), seed=2)
    summed = _kernels.matern_gradients(at, landmarks, duals, weights=weights)
    np.testing.assert_allclose(summed, weights[:, None] @ expected, 0, 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", LARGE_SHAPES)
def test_large_tensors_on_any_number_of_threads(shape, dtype):
    t, weights = random(shape, dtype), np.abs(random(shape[0]))
    shift = random(shape[1:], seed=1)
    centred = (t - shift) * weights.reshape(-1, *[1] * (t.ndim - 1))
    bases = [random((size, 3)) for size in shape[1:]]
    projected = t - shift
    for mode, basis in enumerate(bases, 1):
        projected = helpers.mode_product(projected, basis.T, mode)
    flat = t.reshape(len(t), -1).astype(float)
    cases = [
        (lambda: _kernels.project(t, bases, shift), projected),
        (lambda: _kernels.column_moments(t, weights)[0], np.average(flat, 0, weights)),
        (lambda: tensor.matricize(t, [0], order="F"), t.reshape(len(t), -1, order="F")),
    ]
    for k, size in enumerate(shape):
        m, left = random((11, size)), np.take(t, [0, 1], axis=k)
        cases += [
            (lambda k=k: tensor.unfold(t, k), helpers.unfold(t, k)),
            (lambda k=k, m=m: tensor.mode_product(t, m, k), helpers.mode_product(t, m, k)),
            (
                lambda k=k, left=left: _kernels.gram(t, k, left=left, shift=shift, scale=weights),
                helpers.cross_gram(left, centred, k),
            ),
        ]
        if size < 2000:
            cases.append((lambda k=k: tensor.mode_gram(t, k), helpers.cross_gram(t, t, k)))
    for kernel, expected in cases:
        with thread_budget(1):
            alone = kernel()
        with thread_budget(3):
            assert np.array_equal(kernel(), alone)
        assert_close(alone, expected, tolerance(t))


@pytest.mark.parametrize("order", ["CC", "CF", "FC", "FF"])
@pytest.mark.parametrize(("m", "n"), [(700, 90), (90, 700)])
def test_matmul_in_every_layout(order, m, n):
    a, b = (
        np.asarray(random((m, 200)), order=order[0]),
        np.asarray(random((200, n)), order=order[1]),
    )
    assert_close(_kernels.matmul(a, b), a @ b, 1e-12)


def test_products_are_taken_in_the_cheapest_order():
    assert _kernels.cheapest_order([(50, 10), (9, 10), (2, 100), (5, 100)]) == [2, 3, 1, 0]


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_no_unfolded_copy_is_made(mode):
    t = random((100, 120, 150))
    matrix = random((4, t.shape[mode]))
    with thread_budget(2):
        assert peak_bytes(lambda: tensor.mode_gram(t, mode, center=True)) < t.nbytes / 4
        assert peak_bytes(lambda: tensor.mode_product(t, matrix, mode)) < t.nbytes / 10


def test_centring_does_not_cancel():
    t = random((200, 6, 5))
    assert_close(
        tensor.mode_gram(t + 1e9, 1, center=True), tensor.mode_gram(t, 1, center=True), 1e-6
    )


def test_float32_is_added_up_in_float64():
    t = np.full((4_000_000, 2), 0.1, np.float32)
    # One float32 sum would be off by 1%. MKL's, within a single panel, is off by 2e-5.
    assert_close(tensor.mode_gram(t, 1), np.full((2, 2), 40_000.0), 1e-4)


def test_sizes_beyond_blas_are_refused_before_any_copy():
    huge = np.broadcast_to(0.0, (2**31, 1))
    with pytest.raises(ValueError, match="32-bit"):
        _kernels.mode_product(np.ones((1, 1)), huge, 0)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: _kernels.mode_product(t, t[0], 3),
        lambda t: _kernels.mode_product(t, t[0], -1),
        lambda t: _kernels.mode_product(t, t[0], 0),
        lambda t: _kernels.mode_product(None, t[0], 0),
        lambda t: _kernels.unfolded(t, 3),
        lambda t: _kernels.explained_by(t, [None, None], t[:1]),
        lambda t: _kernels.explained_by(t, [None, None], None),
        lambda t: _kernels.matmul(t[0], t[0]),
        lambda t: _kernels.matmul(t, t),
        lambda t: _kernels.project(t, [t[0]]),
        lambda t: _kernels.project(t, [t[0], t[0]]),
        lambda t: _kernels.project(t, [None, None], np.ones(3)),
        lambda t: _kernels.expand(t, [None, None], np.ones(3)),
        lambda t: _kernels.gram(t, 1, left=t[:1]),
        lambda t: _kernels.gram(t, 1, scale=np.ones(9)),
        lambda t: _kernels.column_moments(t, np.ones(9)),
        lambda t: _kernels.column_moments(t, None),
        lambda t: _kernels.eigh(t[0], 1),
        lambda t: _kernels.eigh(np.eye(2), 3),
        lambda t: _kernels.svd(t[0] * np.nan),
        lambda t: _kernels.svd(t[0, :0]),
        lambda t: _kernels.qr(t[0]).q_times(t[:, 0]),
        lambda t: _kernels.band_solve(t, np.ones((3, 9)), 1),
        lambda t: _kernels.ridge_with_missing(t[0], t[0]),
        lambda t: _kernels.Cholesky(t[0]),
        lambda t: _kernels.Cholesky(np.eye(2)).whiten(t[0]),
        lambda t: _kernels.add_matern(t[0], t[0], t[0], 1.0),
        lambda t: _kernels.weigh_by_matern(t[0], t[0]),
        lambda t: _kernels.Warper(2, [2], np.ones((1, 5))),
        lambda t: _kernels.Warper(2, [0], np.ones((1, 5)))(t),
        lambda t: _kernels.matern_gradients(t[0], t[0], t[0, :2]),
        lambda t: _kernels.ridge_with_missing(t[0], t[0].T, 2),
        lambda t: _kernels.Cholesky(np.eye(2)).squares(t[0]),
        lambda t: _kernels.Subspaces([(t[0], None, [None, None], t[0])]),
        lambda t: _kernels.Subspaces([(t[0, 0], None, [None], t[0].T)])([t], [None]),
        lambda t: _kernels.Subspaces([(t[0, 0], None, [None], t[0].T)])([t[0]], [t[0, :1] > 0]),
        lambda t: _kernels.VarianceFunction(t[0])(t[0]),
        lambda t: _kernels.VarianceFunction(t[0])(t, np.ones(3)),
        lambda t: _kernels.bounds_about(t, t[:1], 1.0),
        lambda t: _kernels.bounds_about(t, None, 1.0),
        lambda t: _kernels.over_limits(np.ones(3), t[:, 0, 0], t[:, 0], None),
        lambda t: _kernels.over_limits(np.ones(7), t[:, 0, 0], t[:, 0], None, t),
        lambda t: _kernels.MaternTerms([([t[0]], t[0], t[0, :2], False)]),
        lambda t: _kernels.Predictor([t[0]], [[None, None]], t[0], None, [], np.zeros(()), False),
    ],
)
def test_kernels_check_their_own_arguments(call, capfd):
    with pytest.raises((ValueError, TypeError, AttributeError)):
        call(np.ones((2, 3, 4)))
    assert capfd.readouterr() == ("", "")


@given(st.integers(1, 150), st.integers(1, 70), st.integers(1, 9), st.sampled_from([0.01, 1, 100]))
def test_matern_and_its_gradient(m, n, width, scale):
    a, b, total = scale * random((m, width)), scale * random((n, width), seed=1), np.ones((m, n))
    _kernels.add_matern(total, a, b, 2.0)
    assert_close(total, 1 + 2 * helpers.matern(a, b), 1e-10)
    pull = random((m, m)) + random((m, m)).T
    symmetric = pull.copy()
    _kernels.add_matern(symmetric, a, None, 2.0)
    assert_close(symmetric, pull + 2 * helpers.matern(a, a), 1e-9)
    squares = np.sum((a[:, None] - a) ** 2, axis=2)
    r, gaussian = np.sqrt(5 * squares), np.exp(-squares / 2)
    for smooth, k, slope in [
        (False, helpers.matern(a, a), -5 / 6 * (1 + r) * np.exp(-r)),
        (True, gaussian, -gaussian / 2),
    ]:
        weights = pull.copy()
        value = _kernels.weigh_by_matern(weights, a, smooth)
        np.testing.assert_allclose(value, np.sum(pull * k), atol=1e-8)
        np.testing.assert_allclose(weights, pull * slope * (1 - np.eye(m)), atol=1e-8)


@given(st.integers(1, 40), st.integers(1, 400))
def test_cholesky(n, width):
    a, b = random((n, n)), random((n, width))
    matrix = a @ a.T + 0.5 * np.eye(n)
    root = _kernels.Cholesky(a @ a.T, ridge=0.5)
    assert_close(root.whiten(b), np.linalg.solve(np.linalg.cholesky(matrix), b))
    assert_close(root.restore(root.whiten(b)), np.linalg.solve(matrix, b))
    assert_close(root.solve(b), np.linalg.solve(matrix, b))
    assert_close(root.inverse(), np.linalg.inv(matrix))
    assert_close(root.factor_inverse(), root.restore(np.eye(n)))
    known = _kernels.Cholesky(np.linalg.cholesky(matrix).T, is_factor=True)
    assert_close(known.solve(b), root.solve(b))
    assert root.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    for bad in -matrix, matrix * np.nan:
        with pytest.raises(np.linalg.LinAlgError):
            _kernels.Cholesky(bad)


@given(tensors(), st.data())
def test_inner_products(a, data):
    b = data.draw(tensors(list(a.shape)))
    products = a.astype(float) * b
    np.testing.assert_allclose(_kernels.inner(a, b), products.sum(), atol=1e-11)
    np.testing.assert_allclose(_kernels.column_products(a, b), products.sum(0).ravel(), atol=1e-12)
    np.testing.assert_allclose(_kernels.sum_all(a), a.sum(dtype=float), atol=1e-11)
    assert _kernels.max_abs(a) == np.abs(a).max()


@pytest.mark.parametrize("bad", [[np.nan], [np.inf], [-np.inf], [np.inf, -np.inf]])
@pytest.mark.parametrize("place", [0, 63, 64, 148])
def test_the_largest_entry_shows_what_is_not_finite(bad, place):
    values = random(150)
    values[place : place + len(bad)] = bad
    assert not np.isfinite(_kernels.max_abs(values))


def test_a_large_q_is_applied_in_the_same_pieces_on_any_number_of_threads():
    matrix = random((700, 150))
    factors = _kernels.qr(matrix)
    with thread_budget(1):
        alone = factors.q_times(factors.r)
    assert_close(alone, matrix)
    with thread_budget(3):
        assert np.array_equal(factors.q_times(factors.r), alone)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("ranks", [(None, None), (2, None), (3, 2)])
def test_scales_in_a_chain(dtype, ranks):
    rng = np.random.default_rng(0)
    t, (shift, scale) = rng.normal(size=(700, 5, 37)).astype(dtype), rng.uniform(1, 2, (2, 5, 37))
    bases = [rank and rng.normal(size=(n, rank)) for n, rank in zip((5, 37), ranks, strict=True)]
    for offset in None, shift:
        moved = 0 if offset is None else offset
        core = _kernels.project(t, bases, offset, scale)
        assert_close(core, _kernels.project((t - moved) / scale, bases), 1e-5)
        expected = _kernels.expand(core, bases) * scale + moved
        assert_close(_kernels.expand(core, bases, offset, scale), expected, 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("channels", [2, 3, 7])
@pytest.mark.parametrize("n", [1, 2, 13, 50])
def test_products_across_a_few_trailing_channels(n, channels, dtype):
    rng = np.random.default_rng(0)
    points, offset = (
        rng.normal(size=(n, 9, channels)).astype(dtype),
        rng.normal(size=(31, channels)),
    )
    basis = rng.normal(size=(31, 9))
    for matrix in basis, np.asfortranarray(basis):
        assert_close(_kernels.mode_product(points, matrix, 1), basis @ points, 1e-5)
        assert_close(_kernels.expand(points, [matrix, None], offset), basis @ points + offset, 1e-5)
    points[-1, 4, 0] = np.nan
    assert np.isnan(_kernels.mode_product(points, basis, 1)).sum() == 31
