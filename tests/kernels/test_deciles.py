"""The glance for variances that the bulk of the samples cannot account for."""

import numpy as np
import pytest

from mtot._kernels import outgrows_deciles

LAYOUTS = {
    "plain": lambda x: x,
    "float32": lambda x: x.astype(np.float32),
    "integers": lambda x: x.astype(np.int16),
    "swapped": lambda x: x.astype(">f8"),
    "Fortran": np.asfortranarray,
    "reversed": lambda x: x[::-1, :, ::-1].copy()[::-1, :, ::-1],
}


def squared_widths(x, rows):
    ordered, tenth = np.sort(x[rows].reshape(len(rows), -1), axis=0), max(len(rows) // 10, 1)
    return (ordered[-1 - tenth] - ordered[tenth]) ** 2


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("count", [4, 19, 20, 64])
def test_each_entry_is_judged_by_its_own_deciles(layout, count):
    rng = np.random.default_rng(0)
    x, rows = rng.integers(-999, 999, (80, 3, 4)).astype(float), rng.permutation(80)[:count]
    array, bars = LAYOUTS[layout](x), squared_widths(x, rows)
    assert not outgrows_deciles(array, rows, bars, True)
    for entry, step in enumerate(np.eye(12)):
        assert outgrows_deciles(array, rows, bars + step, True)
        assert outgrows_deciles(array, rows, bars + step, False) == (entry == bars.argmax())


def test_an_entry_that_is_mostly_constant_is_judged_by_the_others():
    x, rows = np.column_stack([np.zeros(30), np.arange(30.0)]), np.arange(30)
    assert not outgrows_deciles(x, rows, [4.0, 5.0], True)
    assert outgrows_deciles(x, rows, [6.0, 5.0], True)
    assert not outgrows_deciles(x[:, 0], rows, [6.0], True)


@pytest.mark.parametrize(
    ("rows", "size", "cause"),
    [([0, 1], 2, "three rows"), ([0, 1, 5], 2, "rows must be"), ([0, 1, 2], 3, "2 entries")],
)
def test_bad_arguments(rows, size, cause):
    with pytest.raises(ValueError, match=cause):
        outgrows_deciles(np.ones((5, 2)), np.array(rows), np.ones(size), True)
