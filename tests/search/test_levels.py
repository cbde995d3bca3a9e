"""A category of many levels is never factored, and gives the model of its dense indicators."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

from mtot import MTOT, MTOTCV
from mtot._compress import levels
from mtot._fit import compression
from mtot._search import folds, ridge, settings
from tests.helpers import assert_close

ALPHAS = [1e-6, 1e-4, 1e-2]


def lots(n=900, count=220, output=(6,), noise=1.0, seed=0):
    """Some levels are so rare that a fold lacks them. `line` is a sum of the lots' indicators."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.r_[np.arange(count), rng.integers(count, size=n - count)])
    curve, heat = rng.normal(size=(n, 12)).cumsum(axis=1), rng.normal(size=n)
    effects = rng.normal(size=(count, 2))[codes] + curve[:, 3:5] / 2 + heat[:, None]
    y = np.tensordot(effects, rng.normal(size=(2, *output)), 1)
    columns = {"heat": 300 + 9 * heat, "lot": codes, "line": codes % 3, "idle": 7.0}
    table = pd.DataFrame(columns).astype({"lot": "category", "line": "category"})
    return {"curve": curve, "table": table}, y + noise * rng.normal(size=y.shape)


def with_dense_indicators(monkeypatch, fit):
    with monkeypatch.context() as patch:
        patch.setattr(settings, "_FEWEST_LEVELS", 10**9)
        return fit()


def assert_same_search(found, expected, X):
    assert found.best_params_ == expected.best_params_
    assert found.input_ranks_ == expected.input_ranks_
    for name in "mean_error", "split0_error", "weight":
        np.testing.assert_allclose(found.cv_results_[name], expected.cv_results_[name], rtol=1e-4)
    assert_close(found.predict(X), expected.predict(X), 1e-6)
    assert_close(found.predict_interval(X)[0], expected.predict_interval(X)[0], 1e-5)
    assert found.summary().split("CV error")[0] == expected.summary().split("CV error")[0]


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"fit_intercept": False},
        {"scale_inputs": True, "scale_output": True},
        {"average": False},
        {"nonlinear": True},
        {"search": "stepwise"},
        {"alphas": ALPHAS, "fit_intercept": False, "input_weights": [0, 1, 3]},
        {"alphas": ALPHAS, "scale_inputs": True, "input_ranks": {"curve": [3, 12], "table": None}},
        {"alphas": [0, 1e-13, 1e-3], "output_ranks": [1, 2, 6]},
    ],
    ids=str,
)
def test_the_search_is_that_of_dense_indicators(params, monkeypatch):
    X, y = lots(500 if "nonlinear" in params else 900)
    weights = np.random.default_rng(0).uniform(-0.1, 2, len(y)).clip(0)

    def fit():
        return MTOTCV(**params).fit(X, y, weights)

    assert_same_search(fit(), with_dense_indicators(monkeypatch, fit), X)


@pytest.mark.parametrize("where", ["curve", "heat", "lot", "y"])
def test_missing_values_anywhere(where, monkeypatch):
    X, y = lots(500)
    if where in X["table"]:
        X["table"].loc[::17, where] = np.nan
    else:
        (y if where == "y" else X["curve"])[::17, 2] = np.nan

    def fit():
        return MTOTCV(missing="impute", cv=2, max_iter=500).fit(X, y)

    assert_same_search(fit(), with_dense_indicators(monkeypatch, fit), X)


def test_a_lone_category_with_fewer_samples_in_a_fold_than_levels(monkeypatch):
    X, y = lots(260, output=())
    X = X["table"]["lot"]

    def fit():
        return MTOTCV(cv=KFold(4)).fit(X, y)

    assert_same_search(fit(), with_dense_indicators(monkeypatch, fit), X)


@pytest.mark.parametrize("output", [(), (9, 4), (150,)], ids=str)
def test_the_errors_of_a_grid_are_those_of_refits(output):
    X, y = lots(output=output)
    X["table"] = X["table"].drop(columns="line")
    X["table"]["lot"] = pd.Categorical(np.arange(len(y)) % 220)  # every fold has every level
    ranks = [2, None] if output else [None]
    search = MTOTCV(alphas=ALPHAS, output_ranks=ranks, cv=KFold(3), average=False).fit(X, y)
    refit = MTOT(**search.best_params_)
    assert_close(search.predict(X), refit.fit(X, y).predict(X), 1e-8)
    for split, (train, test) in enumerate(KFold(3).split(y)):
        X_train, X_test = (
            {"curve": X["curve"][rows], "table": X["table"].iloc[rows]} for rows in (train, test)
        )
        error = np.mean((refit.fit(X_train, y[train]).predict(X_test) - y[test]) ** 2)
        found = search.cv_results_[f"split{split}_error"][search.cv_results_["rank"].argmin()]
        assert found == pytest.approx(error, rel=1e-8)


@pytest.mark.parametrize(
    ("noise", "params"),
    [
        (1.0, {}),
        (0.01, {}),
        (1.0, {"average": False}),
        (1.0, {"alphas": ALPHAS}),
        (1.0, {"search": "stepwise"}),
    ],
    ids=str,
)
def test_thousands_of_levels_stay_whole_and_are_never_factored(noise, params, monkeypatch):
    def narrow_only(grams, *arguments):
        assert grams.shape[1] < 100
        return solve(grams, *arguments)

    solve = levels.ridge_solutions
    monkeypatch.setattr(levels, "ridge_solutions", narrow_only)
    monkeypatch.delattr(ridge, "ridge_solutions")
    monkeypatch.delattr(ridge, "ridge_precision")
    monkeypatch.delattr(compression, "factor_scores")
    monkeypatch.delattr(folds, "factor_scores")
    X, y = lots(9000, 1500, (2,), noise)
    train = {key: x[:8000] for key, x in X.items()}
    known = X["table"]["lot"].isin(train["table"]["lot"]) & (np.arange(9000) >= 8000)
    search = MTOTCV(**params).fit(train, y[:8000])
    assert search.best_params_["input_ranks"]["table"] == (None,)
    errors = search.predict({key: x[known] for key, x in X.items()}) - y[known]
    assert errors.std() < 1.2 * noise
