"""A category of many levels is never factored, and gives the model of its dense indicators."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

from mtot import MTOTCV
from mtot._linalg import Arrow, ArrowCholesky
from mtot._search import driver, fold_building, systems
from tests.helpers import assert_close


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
        patch.setattr(fold_building, "_FEWEST_LEVELS", 10**9)
        return fit()


def assert_same_search(found, expected, X):
    assert found.best_params_ == expected.best_params_
    assert found.input_ranks_ == expected.input_ranks_
    # The faintest penalties have all their digits only where the levels are not factored.
    own, other = found.cv_results_, expected.cv_results_
    for name in "mean_error", "split0_error", "weight":
        pair = own[name][own["alpha"] != 1e-11], other[name][other["alpha"] != 1e-11]
        np.testing.assert_allclose(*pair, rtol=1e-6)
    assert_close(found.predict(X), expected.predict(X), 1e-6)
    assert_close(found.predict_interval(X)[0], expected.predict_interval(X)[0], 1e-5)
    assert found.summary().split("CV error")[0] == expected.summary().split("CV error")[0]


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"fit_intercept": False},
        {"scale_inputs": True, "scale_output": True},
        {"input_weights": [0.0, 1.0], "alphas": [1e-4, 1e-2]},
        {"alphas": [0.0]},
        {"output_ranks": [1, 2], "smoothing": 1.0, "alphas": [1e-4]},
        {"nonlinear": True},
    ],
    ids=str,
)
def test_the_search_is_that_of_dense_indicators(params, monkeypatch):
    X, y = lots(
        500 if "nonlinear" in params else 900, output=(3, 3) if "smoothing" in params else (6,)
    )
    weights = np.random.default_rng(0).uniform(-0.1, 2, len(y)).clip(0)

    def fit():
        return MTOTCV(**params).fit(X, y, weights)

    assert_same_search(fit(), with_dense_indicators(monkeypatch, fit), X)


@pytest.mark.parametrize("where", ["curve", "heat", "lot", "y"])
def test_gaps_anywhere(where, monkeypatch):
    X, y = lots(500)
    if where in X["table"]:
        X["table"].loc[::17, where] = np.nan
    else:
        (y if where == "y" else X["curve"])[::17, 2] = np.nan

    def fit():
        return MTOTCV(missing="impute", alphas=[1e-4, 1e-2], cv=2, max_iter=500).fit(X, y)

    assert_same_search(fit(), with_dense_indicators(monkeypatch, fit), X)


def test_scores_at_a_faint_penalty_equal_those_of_an_svd(monkeypatch):
    X, y = lots(noise=0.01)

    def fit():
        return MTOTCV([None], [None], alphas=1e-12, input_weights=1, input_smoothing=0).fit(X, y)

    assert_same_search(fit(), with_dense_indicators(monkeypatch, fit), X)


def test_a_lone_category_with_fewer_samples_in_a_fold_than_levels(monkeypatch):
    X, y = lots(260, output=())
    X = X["table"]["lot"]

    def fit():
        return MTOTCV(cv=KFold(4)).fit(X, y)

    assert_same_search(fit(), with_dense_indicators(monkeypatch, fit), X)


@pytest.mark.parametrize("noise", [1.0, 0.01])
def test_thousands_of_levels_stay_whole_and_are_never_factored(noise, monkeypatch):
    def refuse(*arguments):
        raise AssertionError("the levels were made dense")

    monkeypatch.setattr(systems.LevelColumns, "_dense", property(refuse))
    monkeypatch.setattr(fold_building, "compressed_sides", lambda _, asked: [*map(refuse, asked)])
    X, y = lots(9000, 1500, (2,), noise)
    train = {key: x[:8000] for key, x in X.items()}
    known = X["table"]["lot"].isin(train["table"]["lot"]) & (np.arange(9000) >= 8000)
    search = MTOTCV().fit(train, y[:8000])
    assert search.best_params_["input_ranks"]["table"] == (None,)
    errors = search.predict({key: x[known] for key, x in X.items()}) - y[known]
    assert errors.std() < 1.2 * noise


def test_the_weights_slopes_are_those_of_dense_indicators(monkeypatch):
    scorers, build = [], driver.Scorer
    monkeypatch.setattr(driver, "Scorer", lambda *a: scorers.append(build(*a)) or scorers[-1])

    def slopes():
        MTOTCV([None], [None], alphas=0.01, input_smoothing=0, input_weights=2).fit(*lots())
        return scorers[-1].weight_slopes(next(iter(scorers[-1].errors)))

    assert_close(slopes(), with_dense_indicators(monkeypatch, slopes), 1e-8)
    assert [scorer.folds[0].levels is None for scorer in scorers] == [False, True]


def test_an_arrow_is_solved_as_its_dense_form():
    rng = np.random.default_rng(0)
    diagonal, border, columns = (
        rng.uniform(1, 2, 9),
        rng.normal(size=(9, 3)),
        rng.normal(size=(12, 2)),
    )
    corner, ridges, factors = border.T @ border + np.eye(3), rng.random(12), rng.random(12)
    dense = np.block([[np.diag(diagonal), border], [border.T, corner]])
    expected = np.linalg.solve(dense * np.outer(factors, factors) + np.diag(ridges), columns)
    root = ArrowCholesky(Arrow(diagonal, border, corner).scaled(factors), ridges)
    assert_close(root.solve(columns), expected)
    assert_close(root.whiten(columns).T @ root.whiten(columns), columns.T @ expected)
