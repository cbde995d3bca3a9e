"""What a model leaves of its samples, measured strip by strip and where the samples lie."""

import numpy as np
import pytest

from mtot import _kernels
from mtot._kernels.threads import thread_budget
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("instruction_set")

# One strip, and several: of a cut or an uncut first mode, of one index each, or of a curve.
RESPONSES = [
    ((), ()),
    ((7, 5), (2, 3)),
    ((131, 101), (3, 9)),
    ((131, 101), (None, 2)),
    ((131, 101), (None, None)),
    ((3, 70, 130), (2, 4, None)),
    ((1, 9000), (None, 3)),
    ((20011,), (5,)),
]


def tucker_form(n, shape, ranks):
    rng, pairs = np.random.default_rng(0), list(zip(shape, ranks, strict=True))
    bases = [rank and rng.normal(size=(size, rank)) for size, rank in pairs]
    return rng.normal(size=(n, *(rank or size for size, rank in pairs))), bases


@pytest.mark.parametrize("size", [1, 64, 150])
def test_studentized_residuals_leave_themselves_out(size):
    rng = np.random.default_rng(0)
    (observed, residuals), picks = rng.normal(size=(2, 9, size)), rng.integers(size, size=(9, 4))
    squares = residuals**2
    expected = squares / np.maximum((squares.sum(axis=0) - squares) / 8, 0.7)
    predicted, variance = (
        (observed + residuals / 2 - 1, [np.eye(size)], np.ones(size)),
        squares.mean(0),
    )
    observed[2, 0] = expected[2, 0] = np.nan
    arguments = *predicted, observed, variance**-0.5, 0.7 / variance, np.full(9, 4.0), 9
    found, counted = _kernels.studentize(*arguments, picks)[0], np.nan_to_num(expected)
    assert_close(found[:, 3:], np.take_along_axis(expected, picks, 1), 1e-6)
    sums = [counted.sum(axis=1), np.sum(counted > 0, axis=1), counted.max(axis=1)]
    assert_close(found[:, :3].T, sums, 1e-6)
    with pytest.raises(ValueError, match="picks"):
        _kernels.studentize(*arguments, picks + size)


@pytest.mark.parametrize("ranks", [(None, None), (2, None), (3, 2)])
def test_what_a_projection_leaves(ranks):
    rng = np.random.default_rng(0)
    t, (shift, scale) = rng.normal(size=(700, 5, 37)), rng.uniform(1, 2, (2, 5, 37))
    shift[1, 2] = np.nan
    pairs = zip((5, 37), ranks, strict=True)
    bases = [rank and np.linalg.qr(rng.normal(size=(n, rank)))[0] for n, rank in pairs]
    centred = np.nan_to_num((t - shift) / scale)
    core = _kernels.project(centred, bases)
    scores, rest = _kernels.project_with_rest(t, bases, shift, scale)
    assert_close(scores, core.reshape(700, -1))
    assert_close(rest, np.sum((centred - _kernels.expand(core, bases)) ** 2, axis=(1, 2)))


@pytest.mark.parametrize(("shape", "ranks"), RESPONSES)
def test_strips_and_chosen_rows_give_the_whole_residuals(shape, ranks):
    (cores, bases), rng = tucker_form(23, shape, ranks), np.random.default_rng(1)
    observed, rows = rng.normal(size=(40, *shape)), rng.permutation(40)[:23]
    size = observed[0].size
    (offset, units), factors = rng.uniform(0.1, 0.2, (2, size)), rng.uniform(1, 2, 23)
    residuals = (_kernels.expand(cores, bases) - observed[rows]).reshape(23, -1) + offset
    squares = (residuals * units) ** 2 * factors[:, None]
    expected = squares / np.maximum((1e4 - squares) / 9999, 0.5)
    picks = rng.integers(size, size=(23, 50))
    arguments = cores, bases, offset, observed, units, np.full(size, 0.5), factors, 1e4, picks
    found, kept = _kernels.studentize(*arguments, rows, np.arange(23) % 3 == 1)
    assert_close(kept, (residuals * units)[1::3], 1e-6)
    assert_close(found[:, 0], expected.sum(axis=1), 1e-5)
    assert np.array_equal(found[:, 1], np.full(23, size))
    assert_close(found[:, 2], expected.max(axis=1), 1e-5)
    assert_close(found[:, 3:], np.take_along_axis(expected, picks, 1), 1e-5)
    with thread_budget(1):
        assert np.array_equal(_kernels.studentize(*arguments, rows)[0], found)
    for bad in None, rows[1:], rows + 40, -rows:
        with pytest.raises(ValueError, match=r"rows must be|expected 23 entries"):
            _kernels.studentize(*arguments, bad)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("shape", "ranks"), RESPONSES)
def test_the_squares_that_a_fit_explains(shape, ranks, dtype):
    cores, bases = tucker_form(17, shape, ranks)
    observed = np.random.default_rng(1).normal(size=(17, *shape)).astype(dtype)
    left = observed - _kernels.expand(cores, bases)
    expected = np.sum(observed.astype(float) ** 2 - left**2, axis=0).reshape(-1)
    assert_close(_kernels.explained_by(cores, bases, observed), expected)


@pytest.mark.parametrize("shape", [(5, 7), (90, 70)])
def test_projecting_chosen_rows_is_projecting_their_copy(shape):
    rng = np.random.default_rng(0)
    t, rows = rng.normal(size=(300, *shape)), rng.permutation(300)[:170]
    bases = [np.linalg.qr(rng.normal(size=(size, 3)))[0] for size in shape]
    found = _kernels.project_with_rest(t, bases, t[0], None, rows)
    for ours, copied in zip(
        found, _kernels.project_with_rest(t[rows], bases, t[0], None), strict=True
    ):
        assert np.array_equal(ours, copied)
    with pytest.raises(ValueError, match="rows must be"):
        _kernels.project_with_rest(t, bases, t[0], None, rows + 300)
