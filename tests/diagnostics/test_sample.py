"""`sample` has the intervals' marginals, and the errors' dependence."""

import io
import pickle

import dask.array as da
import numpy as np
import pytest

from mtot import MTOT, MTOTCV, _machine, load
from tests.helpers import FIXTURES, each, problem, rows
from tests.models import NAMES, model_and_data

FIGURES = np.mean, np.max, np.ptp


def maps(n, seed=0, size=100, spread=0.0):
    """Curves whose errors are an offset, smooth waves and white noise, of a size that varies."""
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, size)
    X, waves = rng.normal(size=(n, 3)), np.cos(np.pi * np.arange(4)[:, None] * grid)
    errors = rng.normal(size=(n, 4)) * [1, 0.5, 0.5, 0.5] @ waves + 0.4 * rng.normal(size=(n, size))
    return X, X @ waves[1:] + errors * np.exp(spread * rng.normal(size=(n, 1)))


def coverages(model, X, y):
    draws = model.sample(X, 100, random_state=0)
    ranks = [np.mean(f(draws, axis=2) < f(y, axis=1)[:, None], axis=1) for f in FIGURES]
    return np.mean(abs(np.array(ranks) - 0.5) < 0.455, axis=1)


@pytest.mark.parametrize("kind", NAMES)
def test_each_entry_agrees_with_predict_interval(kind):
    model, X, y = model_and_data(kind)
    X = rows(X, slice(2))
    draws = model.sample(X, 20_000, random_state=0)
    assert draws.shape == (2, 20_000, *y.shape[1:])
    is_predicted = ~np.isnan(model.predict(X))
    assert (np.isfinite(draws) == is_predicted[:, None]).all()
    for level in 0.5, 0.9, 0.99:
        low, high = model.predict_interval(X, level)
        for beyond in draws < low[:, None], draws > high[:, None]:
            tail = (1 - level) / 2
            assert abs(beyond.mean(axis=1)[is_predicted] - tail).max() < 5 * (tail / 20_000) ** 0.5


@pytest.mark.parametrize("spread", [0.0, 0.6])
@pytest.mark.parametrize("model", [MTOT(None, 4), MTOTCV()], ids=repr)
def test_derived_figures_are_covered(model, spread):
    model.fit(*maps(400, spread=spread))
    np.testing.assert_allclose(coverages(model, *maps(1000, 1, spread=spread)), 0.9, atol=0.04)


@pytest.mark.parametrize(("measured", "count"), [(0.7, 3), (0.1, 1)])
def test_so_they_are_after_a_sampling_plan(measured, count):
    """A sparse one shows only the strongest patterns, which is enough for the mean."""
    X, y = maps(400)
    y[np.random.default_rng(2).random(y.shape) > measured] = np.nan
    model = MTOTCV(missing="impute").fit(X, y)
    np.testing.assert_allclose(coverages(model, *maps(1000, 1))[:count], 0.9, atol=0.07)


def test_masked_and_constant_entries_leave_the_chance_of_a_large_error_alone():
    X, y = maps(400)
    y[:, :20], y[:, 20:40] = np.nan, 1.0
    model, (X, y) = MTOTCV(missing="impute").fit(X, y), maps(5000, 1)
    predicted = model.predict(X)
    true, drawn = (
        abs(v - predicted)[:, 40:].max(1) for v in (y, model.sample(X, random_state=0)[:, 0])
    )
    np.testing.assert_allclose(*np.quantile([drawn, true], [0.1, 0.5, 0.9], axis=1).T, rtol=0.08)


def test_so_they_are_after_the_noise_has_grown():
    X, y = maps(1500, 1)
    model = MTOTCV().fit(*maps(400)).update(3 * X[:500], 3 * y[:500])
    np.testing.assert_allclose(coverages(model, 3 * X[500:], 3 * y[500:]), 0.9, atol=0.06)


def test_far_from_the_data_the_draws_are_wider_but_not_rougher():
    model = MTOTCV().fit(*maps(400))
    near, far = model.sample([[0.0, 0, 0], [10, 0, 0]], 500, random_state=0)
    assert far.std(axis=0).mean() > 2 * near.std(axis=0).mean()
    assert np.diff(far).std(axis=0).mean() < 1.5 * np.diff(near).std(axis=0).mean()


def test_a_missing_input_moves_all_entries_along_its_effect():
    rng = np.random.default_rng(0)
    X, effects = rng.normal(size=(500, 2)), rng.normal(size=(2, 30))
    model = MTOT(missing="impute").fit(X, X @ effects + 0.01 * rng.normal(size=(500, 30)))
    complete, lacking = model.sample([[1.0, 1.0], [1.0, np.nan]], 5000, random_state=0)
    assert complete.std(axis=0).max() < 0.015
    np.testing.assert_allclose(
        np.cov(lacking.T), np.outer(effects[1], effects[1]), rtol=0.15, atol=0.02
    )


def test_draws_depend_on_the_seed_alone():
    model, X, _ = model_and_data("nonlinear")
    expected = model.sample(X, 3, random_state=7)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).sample(X, 3, random_state=7), expected)
    np.testing.assert_allclose(model.sample(rows(X, slice(4)), 3, random_state=7), expected[:4])
    lazy = each(lambda x: da.from_array(x, 7), X)
    np.testing.assert_allclose(model.sample(lazy, 3, random_state=7), expected)
    for state in None, np.random.default_rng(0), np.random.RandomState(0):
        assert not np.allclose(*(model.sample(X, random_state=state) for _ in range(2)))


def test_float32_no_samples_and_no_noise():
    X, y = problem()
    single = each(np.float32, X)
    model = MTOT().fit(single, np.float32(y))
    assert model.sample(single).dtype == np.float32
    assert model.sample(rows(X, slice(0)), 2).shape == (0, 2, 6, 5)
    for exact in problem(noise=0)[1], 0 * y + 2:
        assert abs(MTOTCV().fit(X, exact).sample(X, 5) - exact[:, None]).max() < 1e-3


def saved(model):
    model.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def test_what_is_stored_is_bounded():
    small, large = (len(saved(MTOT().fit(*maps(n))).getvalue()) for n in (100, 3000))
    assert large < 1.02 * small
    for size, most in (2000, 256 * 2000), (10_000, 2**20), (40_000, 64 * 40_000):
        model = MTOT().fit(*maps(100, size=size))
        assert len(saved(model).getvalue()) < most + 8 * size * 5 + 50_000  # the rest of the model


@pytest.mark.parametrize("n", [12, 60])
def test_no_sample_is_stored_even_if_it_is_all_error(n):
    y = np.random.default_rng(0).normal(size=(n, 300))
    y[3] *= 3
    with np.load(saved(MTOTCV().fit(np.arange(n) % 2, y))) as file:
        stored = np.vstack([a for a in file.values() if a.shape[1:] == (300,) and len(a) > 5])
    cosines = y @ stored.T / np.outer(*(np.linalg.norm(a, axis=1) for a in (y, stored)))
    assert abs(cosines).max() < 0.9


@pytest.mark.parametrize("name", ["format1_search", "format2_nonlinear", "format3/linear"])
def test_an_older_file_asks_for_a_refit(name):
    model = load(FIXTURES / f"{name}.npz")
    for copy in model, load(saved(model)):
        with pytest.raises(ValueError, match="sample needs a refit"):
            copy.sample(None)


def test_refusals(monkeypatch):
    model, X, _ = model_and_data("searched")
    for arguments, message in (
        ({"n_draws": 0}, "n_draws must be at least 1"),
        ({"n_draws": 2.5}, "n_draws must be an integer"),
        ({"random_state": -1}, "random_state must be at least 0"),
        ({"random_state": "seed"}, "random_state must be None, an integer"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            model.sample(X, **arguments)
    monkeypatch.setattr(_machine, "memory_limit", lambda: 10**8)
    with pytest.raises(ValueError, match="draws of shape .* Lower n_draws"):
        model.sample(X, 10**5)
