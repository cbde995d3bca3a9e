"""Compression and Gram matrices cost the search neither its digits nor much memory."""

import numpy as np
import pytest
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from mtot import MTOTCV, datasets, metrics
from tests.helpers import assert_close, peak_bytes, problem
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
def test_scores_of_few_samples_equal_refits(fit_intercept):
    X, y = wide_problem()
    weights = np.random.default_rng(0).integers(0, 4, 40) * 1.0
    splits = list(KFold(4).split(y))
    search = MTOTCV(cv=splits, search="stepwise", fit_intercept=fit_intercept).fit(X, y, weights)
    assert any(ranks["curve"] == (None,) for ranks in search.cv_results_["input_ranks"])
    check_against_refits(search, X, y, splits, weights, count=10)


def test_an_extreme_sample_does_not_cost_the_other_folds_their_digits():
    X, y = wide_problem()
    X["curve"][3] *= 1e9
    check_against_refits(MTOTCV(search="stepwise").fit(X, y), X, y, list(KFold(5).split(y)))


@pytest.mark.parametrize("n", [50, 400])
def test_scores_at_tiny_penalties_equal_refits(n):
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(n, 80))
    X = {"x": latent * np.logspace(0, -7, 80) @ np.linalg.qr(rng.normal(size=(80, 80)))[0]}
    y = latent[:, [30, 35]] + 0.1 * rng.normal(size=(n, 2))
    search = MTOTCV([None], [None], alphas=[1e-14, 1e-13, 1e-11], input_smoothing=[0, 1]).fit(X, y)
    check_against_refits(search, X, y, list(KFold(5).split(y)))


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
    assert metrics.smspe(study.y_test, search.predict(study.X_test)) < 1e-10


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("cv", [KFold(5), TimeSeriesSplit(3), ShuffleSplit(3, random_state=0)])
@pytest.mark.parametrize(("strategy", "rtol"), [("auto", 0.01), ("stepwise", 1e-6)])
def test_scores_of_many_samples_against_refits(cv, fit_intercept, strategy, rtol):
    X, y = problem(n=3000, output=(9, 8), noise=10.0)
    weights = np.random.default_rng(0).integers(0, 4, 3000) * 1.0
    search = MTOTCV(cv=cv, search=strategy, fit_intercept=fit_intercept).fit(X, y, weights)
    check_against_refits(search, X, y, list(cv.split(y)), weights, count=3, rtol=rtol)


def test_scores_equal_refits_where_a_few_directions_dominate():
    rng = np.random.default_rng(0)
    waves, bow = rng.normal(size=(200, 20)), rng.normal(size=(200, 2)) @ rng.normal(size=(2, 600))
    x = bow + 1e-6 * (waves @ rng.normal(size=(20, 600)) + rng.normal(size=bow.shape))
    y = waves @ rng.normal(size=(20, 40)) + rng.normal(size=(200, 40))
    default, search = (MTOTCV(search=s).fit({"x": x}, y) for s in ("auto", "stepwise"))
    assert default.best_params_["alpha"] < 1e-11
    assert default.cv_results_["mean_error"].min() < 1.1 * search.cv_results_["mean_error"].min()
    check_against_refits(search, {"x": x}, y, list(KFold(5).split(y)), count=4)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_inputs_are_not_written_to(fit_intercept):
    X, y = wide_problem()
    for array in *X.values(), y:
        array.setflags(write=False)
    before = {name: x.copy() for name, x in X.items()}
    MTOTCV(fit_intercept=fit_intercept).fit(X, y)
    assert all(np.array_equal(X[name], before[name]) for name in X)


@pytest.mark.parametrize("seed", range(3))
def test_the_last_bit_of_the_inputs_does_not_move_the_model(seed):
    X, y = wide_problem(seed=seed)
    rng, y = np.random.default_rng(seed), y[:, 3, 3]
    nudged = {k: np.nextafter(x, rng.choice([-np.inf, np.inf], x.shape)) for k, x in X.items()}
    assert_close(MTOTCV().fit(nudged, y).predict(X), MTOTCV().fit(X, y).predict(X), 1e-6)


def test_a_search_in_memory_takes_little_more_than_its_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50_000, 80))
    y = x[:, :10] + rng.normal(size=(50_000, 10))
    assert peak_bytes(lambda: MTOTCV(n_threads=1).fit(x, y)) < 1.5 * (x.nbytes + y.nbytes)
