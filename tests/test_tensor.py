"""The decompositions and the argument checks of mtot.tensor."""

import numpy as np
import pytest

from mtot import ConvergenceWarning, tensor
from tests.helpers import assert_close, unfold

T = np.random.default_rng(0).normal(size=(8, 9, 10))


def error(t, core, bases, modes=None):
    return np.linalg.norm(t - tensor.multi_mode_product(core, bases, modes))


def test_proposition_1():
    rng = np.random.default_rng(1)
    core = rng.normal(size=(2, 3, 4, 2))
    u1, u2, v1, v2 = (rng.normal(size=(rank + 2, rank)) for rank in core.shape)
    t = tensor.multi_mode_product(core, [u1, u2, v1, v2])
    unfolded = np.kron(u2, u1) @ tensor.matricize(core, [0, 1], order="F") @ np.kron(v2, v1).T
    assert_close(tensor.matricize(t, [0, 1], order="F"), unfolded)


def test_hosvd_takes_singular_vectors():
    core, bases = tensor.hosvd(T, (2, 3, 4))
    assert core.shape == (2, 3, 4)
    for mode, basis in enumerate(bases):
        u = np.linalg.svd(unfold(T, mode))[0][:, : mode + 2]
        assert_close(np.abs(basis.T @ u), np.eye(mode + 2))


def test_tucker_improves_on_hosvd_and_matches_tensorly():
    decomposition = pytest.importorskip("tensorly.decomposition")
    t = T + tensor.multi_mode_product(T[:3, :3, :3], [T[:, 0, :3], T[1, :, :3], T[2, :3].T])
    ours = error(t, *tensor.tucker(t, 3, tol=1e-14))
    assert ours < 0.9999 * error(t, *tensor.hosvd(t, 3))
    assert_close(ours, error(t, *decomposition.tucker(t, [3] * 3, tol=1e-14)))


@pytest.mark.parametrize("decompose", [tensor.hosvd, tensor.tucker])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("modes", [None, (2, 1), (0,), (-1, 0)])
def test_low_rank_tensors_are_recovered(decompose, dtype, modes):
    t = tensor.multi_mode_product(T[:2, :3, :4], [T[0, :, :2], T[1, :, :3], T[2, :, :4]]).astype(
        dtype
    )
    core, bases = decompose(t, 7, modes)
    assert core.dtype == bases[0].dtype == dtype
    assert [basis.shape[1] for basis in bases] == [(2, 3, 4)[k] for k in modes or range(3)]
    assert error(t, core, bases, modes) < 100 * np.finfo(dtype).eps * np.linalg.norm(t)


def test_a_graded_spectrum_is_resolved():
    u, v = np.linalg.qr(T[0].T)[0], np.linalg.qr(T[1, :, :9])[0]
    s = np.logspace(0, -12, 9)
    core, _ = tensor.hosvd(u * s @ v.T)
    np.testing.assert_allclose(np.abs(np.diag(core)), s, rtol=1e-3)


def test_zero_and_empty_tensors():
    core, bases = tensor.tucker(np.zeros((3, 40, 50)), 2)
    assert core.shape == (1, 1, 1)
    assert [np.linalg.norm(basis) for basis in bases] == [1, 1, 1]
    empty = np.zeros((0, 3))
    assert tensor.unfold(empty, 1).shape == (3, 0)
    assert not tensor.mode_gram(empty, 1, center=True).any()
    assert np.array_equal(tensor.mode_product(empty, np.zeros((2, 0)), 0), np.zeros((2, 3)))


def test_tucker_warns_at_its_limit():
    with pytest.warns(ConvergenceWarning):
        tensor.tucker(T, 4, max_iter=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tensor.unfold(T, 3), "mode 3 is out of range"),
        (lambda: tensor.unfold(T, 1.0), "mode takes integers"),
        (lambda: tensor.unfold(T + 1j, 1), "t holds complex"),
        (lambda: tensor.matricize(T, [0, 0]), "row_modes names a mode twice"),
        (lambda: tensor.matricize(T, [0], [1]), "each mode once"),
        (lambda: tensor.matricize(T, [0], order="A"), "order must be one of"),
        (lambda: tensor.fold(T[0], 0, (9, 11)), "matrix has shape"),
        (lambda: tensor.mode_product(T, T[0], 1), "mode 1 needs a matrix with 9 columns"),
        (lambda: tensor.multi_mode_product(T, [T[0]], [1, 2]), "1 matrices for 2 modes"),
        (lambda: tensor.mode_gram(T, 1, T[:2]), "differ outside mode 1"),
        (lambda: tensor.mode_gram(np.zeros(10**6), 0), "too large for memory"),
        (lambda: tensor.contract(T, T[0]), "n_modes=x.ndim - 1"),
        (lambda: tensor.tucker(T, 0), "ranks must be at least 1"),
        (lambda: tensor.tucker(T, (1, 2)), "ranks has 2 entries"),
        (lambda: tensor.hosvd(T * np.nan), "t contains NaN"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
