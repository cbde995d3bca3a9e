"""`invert` is a constrained least-squares problem, which SciPy can solve too."""

import warnings

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog, lsq_linear, minimize

from mtot import MTOT, MTOTCV
from tests.helpers import assert_close


def linear_model(rng, k, q, units=1.0, n=60):
    Z = rng.normal(size=(n, k))
    return MTOT().fit(Z * units, Z @ rng.normal(size=(k, q)) + 0.1 * rng.normal(size=(n, q))), Z


@pytest.mark.parametrize("first_seed", range(0, 300, 100))
def test_limits_hold_whenever_they_can_and_the_cost_is_least(first_seed):
    outcomes = set()
    for rng in map(np.random.default_rng, range(first_seed, first_seed + 100)):
        k, q = rng.integers(1, 8, 2)
        units, scale = 10 ** rng.uniform(-6, 6, k), 10 ** rng.uniform(-3, 3)
        model, Z = linear_model(rng, k, q, units)
        slopes, intercept = model.coef_ * units, model.intercept_
        target = np.where(rng.random(q) < 0.8, rng.normal(0, 3, q), np.nan)
        most = np.where(rng.random(q) < 0.5, rng.normal(0, 1.5, q), np.inf)
        least = np.minimum(np.where(rng.random(q) < 0.3, rng.normal(-1, 1, q), -np.inf), most - 0.1)
        rows, weights = rng.normal(size=(2, k)), rng.uniform(0.2, 2, q)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            [found] = (
                model.invert(
                    Z[:1] * units,
                    0,
                    target,
                    at_least=least,
                    at_most=most,
                    weights=scale * weights,
                    bounds=(-units, units),
                    constraints=LinearConstraint(rows / units, -np.inf, 0.5),
                    level=None,
                )
                / units
            )
        assert abs(found).max() <= 1 + 1e-12
        assert (rows @ found).max() <= 0.5 + 1e-8

        matrix = np.vstack([rows, slopes, -slopes])
        tops = np.minimum(np.r_[0.5, 0.5, most - intercept, intercept - least], 1e9)
        feasible = linprog(np.zeros(k), matrix, tops, bounds=(-1, 1))
        outcomes.add(feasible.success)
        assert feasible.success == (not caught), [str(w.message) for w in caught]
        if feasible.success:
            aim = np.clip(target, least, most) - intercept

            def cost(z):
                return np.nansum(weights * (slopes @ z - aim) ** 2)  # noqa: B023

            limits = LinearConstraint(matrix[tops < 1e9], -np.inf, tops[tops < 1e9])
            best = minimize(cost, feasible.x, bounds=[(-1, 1)] * k, constraints=limits, tol=1e-12)
            assert (matrix @ found - tops).max() < 1e-7
            assert cost(found) <= best.fun * (1 + 1e-6) + 1e-8
    assert outcomes == {True, False}


def test_a_limit_holds_within_the_trust_region_too():
    model, Z = linear_model(np.random.default_rng(0), 4, 3, n=200)
    X = 0.3 * Z[:20]
    most = model.predict(X) + np.array([np.inf, -0.3, np.inf])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan = model.invert(X, 0, target=[50.0, 50.0, -50.0], at_most=most)
    assert (model.predict(plan) <= most + 1e-7).all()
    assert not model.diagnose(plan)["unusual"].any()
    with pytest.warns(UserWarning, match="misses at_least for 20 of 20 .* level=0.99"):
        model.invert(X, 0, at_least=100.0)


@pytest.mark.parametrize("level", [None, 0.99])
def test_a_nonlinear_model_meets_a_limit_or_says_so(level):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (120, 2))
    model = MTOTCV(nonlinear=True).fit(
        X, np.c_[np.sin(2 * X[:, 0]) + X[:, 1], X[:, 1] ** 3 + X[:, 0]]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        plan = model.invert(0.3 * X[:5], 0, [1.0, 1.0], at_most=[np.nan, 0.2], level=level)
    assert model.predict(plan)[:, 1].max() <= 0.2 + 1e-7
    with pytest.warns(UserWarning, match="misses at_most"):
        model.invert(X[:1], 0, at_most=-9.0, bounds=(-1, 1), level=level)


@pytest.mark.parametrize("k", [400, 401, 520])
def test_the_number_of_settings_does_not_matter(k):
    rng = np.random.default_rng(k)
    model, _ = linear_model(rng, k, 3, n=700)
    start, target = rng.uniform(0, 0.02, (1, k)), 0.5 * np.sqrt(k) * np.array([1.0, -1.0, 0.5])
    for high in 1, 0.02:
        [found] = model.invert(start, 0, target, bounds=(0, high), level=None)
        best = lsq_linear(model.coef_, target - model.intercept_, (0, high), "bvls").fun
        assert_close(model.predict(found[None])[0], target + best, 1e-5)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("k", [5, 410])
def test_a_row_does_not_depend_on_the_others(nonlinear, k):
    rng = np.random.default_rng(0)
    t = rng.normal(size=(90, 3))
    X = t @ rng.normal(size=(3, k)) + 0.1 * rng.normal(size=(90, k))
    model = MTOTCV(nonlinear=nonlinear).fit(X, np.sin(t[:, 0]) + t[:, 1] * t[:, 2])
    low, high = X[:3] - 1, X[:3] + 1
    low[0, 0] = high[0, 0] = 0
    together = model.invert(X[:3], 0, 0.5, bounds=(low, high))
    for i in range(3):
        assert_close(model.invert(X[[i]], 0, 0.5, bounds=(low[i], high[i]))[0], together[i], 1e-5)


@pytest.mark.parametrize("level", [None, 0.99])
def test_units_do_not_matter(level):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 4))
    y, plans = X @ rng.normal(size=(4, 2)) + 0.1 * rng.normal(size=(80, 2)), []
    for units, unit in (1.0, 1.0), (np.array([1e-9, 1, 1e5, 1e12]), 1e-12), (1e-20, 1e19):
        model = MTOT(scale_inputs=True).fit(X * units, y * unit)
        goals = {"target": unit, "at_most": [np.nan, 0.5 * unit], "bounds": (-units, units)}
        plans.append(model.invert(0.2 * X[:5] * units, 0, level=level, **goals) / units)
        assert_close(plans[-1], plans[0], 1e-4)


def test_an_entry_in_small_units_is_steered_or_reported():
    rng, units = np.random.default_rng(0), np.array([1.0, 1e-9])
    X = rng.normal(size=(100, 2))
    model = MTOT().fit(X, (X @ [[1, 1], [-1, 2]] + 0.01 * rng.normal(size=X.shape)) * units)
    assert_close(model.predict(model.invert(X[:1], 0, units, level=None)) / units, [[1, 1]], 1e-5)
    with pytest.warns(UserWarning, match="small units.*pass weights"):
        model.invert(X[:1], 0, units)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_target_far_away_asks_for_the_most(nonlinear):
    X = np.random.default_rng(0).uniform(-1.5, 1.5, (80, 3))
    model = MTOTCV(nonlinear=nonlinear).fit(X, np.tanh(X / 2) @ [1, -2, 3])
    for target in 1e2, 1e6, 1e9, 1e30:
        assert_close(model.invert(X[:1], 0, target, bounds=(-1, 1), level=None), [[1, -1, 1]], 1e-6)


def test_another_solver_steps_in_if_nnls_gives_up(monkeypatch):
    model, Z = linear_model(np.random.default_rng(0), 5, 3)
    expected = model.invert(Z[:2], 0, 9.0, bounds=(0, 1), level=None)

    def give_up(*arguments, **options):
        raise RuntimeError("Maximum number of iterations reached.")

    monkeypatch.setattr("scipy.optimize.nnls", give_up)
    assert_close(model.invert(Z[:2], 0, 9.0, bounds=(0, 1), level=None), expected, 1e-6)
