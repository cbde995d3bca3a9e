"""Ill-conditioning, units, cancellation and size: where a plain implementation goes wrong."""

import numpy as np
import pytest

from mtot import MTOT, datasets
from mtot._linalg import (
    leading_eigenpairs,
    leading_vectors,
    truncated_svd,
    whiten_scores,
)
from tests.helpers import assert_close, each, peak_bytes, problem


@pytest.fixture(scope="module")
def wafer():
    return datasets.make_wafer(seed=0)


def relative_error(model, X, y):
    return np.sum((model.predict(X) - y) ** 2.0) / np.sum(y**2.0)


def test_the_wafers_bow_does_not_drown_its_waves(wafer):
    model = MTOT(30, fit_intercept=False).fit(wafer.X_train, wafer.y_train)
    assert relative_error(model, wafer.X_test, wafer.y_test) < 2e-5


def test_the_wafer_fit_takes_less_memory_than_its_data(wafer):
    model = MTOT(30, 30, fit_intercept=False, n_threads=2)
    peak = peak_bytes(lambda: model.fit(wafer.X_train, wafer.y_train))
    assert peak < wafer.X_train["shape"].nbytes + wafer.y_train.nbytes


@pytest.mark.parametrize("ranks", [None, 8])
def test_a_direction_ten_billion_times_weaker_is_still_fitted(ranks):
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(80, 8))
    x = latent * np.logspace(0, -10, 8) @ np.linalg.qr(rng.normal(size=(40, 8)))[0].T
    model = MTOT(ranks).fit(x[:60], latent[:60, -1])
    assert_close(model.predict(x[60:]), latent[60:, -1], 1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_columns_in_unrelated_units_are_all_used(dtype):
    latent = np.random.default_rng(0).normal(size=(50, 2))
    x, y = (latent * [1e3, 1e-6] + [1e5, 0]).astype(dtype), latent.sum(1).astype(dtype)
    assert_close(MTOT().fit(x, y).predict(x), y, 1e-4)


@pytest.mark.parametrize("params", [{}, {"input_ranks": 3, "output_ranks": 2, "alpha": 0.1}])
@pytest.mark.parametrize("name", ["image", "curve", "dose"])
@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e8)])
def test_units_and_origin_do_not_matter(scale, shift, name, params):
    X, y = problem()
    moved = X | {name: X[name] * scale + shift}
    expected = MTOT(**params).fit(X, y).predict(X)
    assert_close(MTOT(**params).fit(moved, y).predict(moved), expected, 1e-7 if shift else 1e-11)


@pytest.mark.parametrize("ranks", [None, 10])
@pytest.mark.parametrize("spoil", [lambda x: x + 1e8, lambda x: x.astype(np.float32)])
def test_rounding_error_in_a_low_rank_input_is_not_fitted(spoil, ranks):
    study = datasets.make_waveform(seed=0)
    expected = MTOT(ranks).fit(study.X_train, study.y_train).predict(study.X_test)
    model = MTOT(ranks).fit(each(spoil, study.X_train), study.y_train)
    assert_close(model.predict(each(spoil, study.X_test)), expected, 1e-5)


@pytest.mark.parametrize("rank", [1, 40, 90])
def test_the_truncated_svd_loses_only_rounding(rank):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.normal(size=(size, rank)))[0] for size in (100, 300))
    s = np.logspace(0, -12, rank)
    q, found, w = truncated_svd(u * s @ v.T)
    assert (len(found) < 100) == (rank < 50)
    np.testing.assert_allclose(found[:rank], s, atol=1e-14)
    np.testing.assert_allclose(q * found @ w.T, u * s @ v.T, atol=1e-14)
    assert_close(q.T @ q, np.eye(len(found)), 1e-13)


def test_whitened_scores_are_orthonormal():
    scores = np.random.default_rng(0).normal(size=(50, 8)) * np.logspace(0, -2, 8)
    q, s, w = whiten_scores(scores, 0.0)
    assert_close(q.T @ q, np.eye(8))
    assert_close(scores @ w, q * s)


@pytest.mark.parametrize(
    ("n", "faintest", "noise"), [(8, 1, 0), (50, 0, 0), (50, 1e-4, 0), (50, 1, 1e-4)]
)
def test_wide_singular_faint_or_rounded_scores_are_left_to_the_svd(n, faintest, noise):
    scores = np.random.default_rng(0).normal(size=(n, 8))
    scores[:, -1] *= faintest
    assert whiten_scores(scores, 8 * noise) is None


def test_a_response_far_from_zero_loses_nothing():
    X, y = problem()
    near, far = MTOT(3, 2).fit(X, y), MTOT(3, 2).fit(X, y + 1e8)
    assert_close(far.predict(X) - 1e8, near.predict(X), 1e-7)
    assert_close(far.loss_curve_, near.loss_curve_, 1e-7)


def test_the_loss_of_a_near_exact_fit_does_not_cancel():
    X, y = problem(noise=1e-10)
    model = MTOT(None, 2).fit(X, y)
    assert_close(model.loss_curve_[-1], np.sum((y - model.predict(X)) ** 2), 1e-3)


@pytest.mark.parametrize("ranks", [None, 5])
def test_a_long_curve_is_worked_on_from_its_short_side(ranks):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(70, 5)) @ rng.normal(size=(5, 200_000))
    y = x[:, ::-1] * 2
    model = MTOT(ranks, ranks)
    assert peak_bytes(lambda: model.fit(x[:60], y[:60])) < 7 * x.nbytes
    assert_close(model.predict(x[60:]), y[60:])
    assert model.input_bases_[0][0].shape == (200_000, ranks or 200_000)
    with pytest.raises(ValueError, match="coefficient of input 0.*too large for memory"):
        model.coefficient(0)


def test_float32_data_is_not_copied_to_float64():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 1500, 50, 60)).astype(np.float32)
    model = MTOT(3, 3, tol=1e-3, n_threads=2)
    assert peak_bytes(lambda: model.fit(x, y)) < x.nbytes / 2
    assert model.predict(x).dtype == np.float32
    assert model.predict(x.astype(float)).dtype == np.float64


def test_a_float64_model_converts_float32_inputs_block_by_block(monkeypatch):
    monkeypatch.setattr("mtot._data.samples._MEMORY_BLOCK", 1 << 20)
    x = np.random.default_rng(0).normal(size=(2000, 40, 50)).astype(np.float32)
    y = x[:, 0, 0].astype(float)
    model = MTOT(2, n_threads=2).fit(x[:100], y[:100])
    assert peak_bytes(lambda: model.predict(x)) < x.nbytes / 4
    assert model.predict(x).dtype == np.float64


@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_float32_agrees_with_float64(scale):
    X, y = problem()
    single = each(lambda x: (x * scale).astype(np.float32), X)
    model = MTOT(3, 2).fit(single, (y * scale).astype(np.float32))
    assert_close(model.predict(single) / scale, MTOT(3, 2).fit(X, y).predict(X), 1e-4)


def test_results_do_not_depend_on_the_run_or_the_thread_count():
    study = datasets.make_wafer(150, 50, shape=(50, 90), noise=1e-7, seed=0)
    models = [MTOT(12, 12, n_threads=n).fit(study.X_train, study.y_train) for n in (1, 2, 2, 5)]
    for model in models[1:]:
        assert np.array_equal(model.predict(study.X_test), models[0].predict(study.X_test))


@pytest.mark.parametrize("tail", [0, 1e-6, 1e-3, 0.5])
@pytest.mark.parametrize("hidden", [False, True])
def test_a_few_leading_eigenpairs_of_a_large_matrix(tail, hidden):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(199, 199)))[0]
    product = np.zeros((200, 200))
    rest = np.ix_(*[np.arange(200) != 7] * 2)
    product[rest] = axes * np.r_[9, 4, 1, tail * rng.random(196)] @ axes.T
    product[7, 7] = 2 * hidden  # a direction that no other row shows
    values, vectors = leading_eigenpairs(product, 3)
    assert_close(values, [9, 4, 2 if hidden else 1], 1e-14)
    assert_close(product @ vectors, vectors * values, 1e-12)


@pytest.mark.parametrize("tail", [0, 1e-6, 1e-3, 0.5])
@pytest.mark.parametrize("hidden", [False, True])
@pytest.mark.parametrize(("mode", "unit"), [(1, 1), (2, 1), (2, 1e-100), (1, 1e100)])
def test_a_few_leading_vectors_of_a_long_mode(tail, hidden, mode, unit):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, 199)))[0] for n in (199, 599))
    rows = np.zeros((200, 600))
    rows[np.arange(200) != 7, 1:] = left * np.sqrt(np.r_[9, 4, 1, tail * rng.random(196)]) @ right.T
    rows[7, 0] = 2**0.5 * hidden  # a direction that no other row shows
    values, vectors = leading_vectors(
        unit * np.moveaxis(rows.reshape(200, 3, 200), 0, mode), mode, 3
    )
    assert_close(values / unit**2, [9, 4, 2 if hidden else 1], 1e-14)
    assert_close(rows @ rows.T @ vectors, vectors * values / unit**2, 1e-12)


def test_eigenpairs_that_a_gram_matrix_cannot_resolve_are_left_out():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 4)))[0]
    product = axes * [9, 4, 1, 1e-12] @ axes.T
    values, vectors = leading_eigenpairs(product, 7)
    assert_close(values, [9, 4, 1], 1e-14)
    assert_close(product @ vectors, vectors * values, 1e-12)
