"""The search's faster routes give the numbers of the plain one."""

import numpy as np
import pytest
from sklearn.model_selection import KFold

from mtot import MTOTCV, datasets, metrics
from mtot._search import driver
from tests.helpers import assert_close, problem
from tests.search.test_search import check_against_refits, member


def wide_problem(n=40, seed=0):
    """Few samples, inputs with more scores than any truncation may have, and a wide response."""
    rng = np.random.default_rng(seed)
    image = rng.normal(size=(n, 70, 80)).cumsum(axis=1).cumsum(axis=2) + 50
    X = {
        "image": image,
        "curve": rng.normal(size=(n, 90)).cumsum(axis=1),
        "dose": rng.normal(size=n),
    }
    y = image[:, ::5, ::6] / 30 + X["curve"][:, :14, None] + X["dose"][:, None, None]
    return X, y + rng.normal(size=y.shape)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_scores_from_shared_gram_matrices_equal_refits(fit_intercept):
    X, y = wide_problem()
    weights = np.random.default_rng(0).integers(0, 4, 40) * 1.0
    splits = list(KFold(4).split(y))
    search = MTOTCV(cv=splits, fit_intercept=fit_intercept).fit(X, y, weights)
    assert any(ranks["curve"] == (None,) for ranks in search.cv_results_["input_ranks"])
    check_against_refits(search, X, y, splits, weights, count=30)


def test_an_extreme_sample_does_not_cost_the_other_folds_their_digits():
    X, y = wide_problem()
    X["curve"][3] *= 1e9
    check_against_refits(MTOTCV().fit(X, y), X, y, list(KFold(5).split(y)))


@pytest.mark.parametrize("n", [50, 400])
def test_scores_at_tiny_penalties_equal_refits(n):
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(n, 80))
    X = {"x": latent * np.logspace(0, -7, 80) @ np.linalg.qr(rng.normal(size=(80, 80)))[0]}
    y = latent[:, [30, 35]] + 0.1 * rng.normal(size=(n, 2))
    search = MTOTCV([None], [None], alphas=[1e-14, 1e-13, 1e-11], input_smoothing=[0, 1]).fit(X, y)
    check_against_refits(search, X, y, list(KFold(5).split(y)))


@pytest.mark.parametrize("make", [problem, wide_problem])
def test_the_weights_slopes_against_finite_differences(make, monkeypatch):
    scorers, build = [], driver.Scorer
    monkeypatch.setattr(driver, "Scorer", lambda *a: scorers.append(build(*a)) or scorers[-1])
    MTOTCV([None], [None], alphas=0.1, smoothing=0, input_smoothing=0, input_weights=2).fit(*make())
    [scorer] = scorers
    [start] = scorer.errors
    for j, slopes in enumerate(scorer.weight_slopes(start)):
        pair = []
        for step in 1e-4, -1e-4:
            inputs = list(start.inputs)
            inputs[j] = inputs[j]._replace(weight=2 * np.exp(step))
            pair.append(start._replace(inputs=tuple(inputs)))
        scorer.score(pair)
        assert_close(slopes, (scorer.squares[pair[0]] - scorer.squares[pair[1]]) / 2e-4, 1e-6)


def test_many_named_scalars_are_weighted_without_a_fit_for_each():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 100))
    X, y = {f"x{j}": x[:, j] for j in range(100)}, x[:, :5] @ rng.normal(size=(5, 20))
    search = MTOTCV().fit(X, y + rng.normal(size=y.shape))
    weights = list(search.best_params_["input_weights"].values())
    assert min(weights[:5]) > np.median(weights[5:])
    assert len(search.cv_results_["rank"]) < 200


def test_a_large_average_is_truncated_at_almost_no_cost():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 300)).cumsum(axis=1)
    y = x[:, ::30] @ rng.normal(size=(10, 600)) + 30 * rng.normal(size=(150, 600))
    search = MTOTCV(output_ranks=[None], smoothing=0).fit(x, y)
    results = search.cv_results_
    used = np.flatnonzero(results["weight"])
    whole = sum(results["weight"][i] * member(search, i).fit(x, y).predict(x) for i in used)
    assert 0 < metrics.mspe(whole, search.predict(x)) < 2e-3 * results["mean_error"].min()
    assert search._fitted.model.n_parameters < 300 * 600 / 3


def test_noise_free_wafers_keep_their_digits():
    study = datasets.make_wafer(seed=1)
    search = MTOTCV().fit(study.X_train, study.y_train)
    assert metrics.smspe(study.y_test, search.predict(study.X_test)) < 1e-6
