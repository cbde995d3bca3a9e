import warnings

import numpy as np
import pytest
from sklearn.base import clone, is_regressor
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_predict,
    cross_val_score,
    train_test_split,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import check_estimator

from mtot import MTOT, MTOTCV, Inputs, metrics
from tests.helpers import assert_close, problem, rows

X, y = problem(noise=1.0)

ONE_SCALAR = {"check_fit1d": "an input of shape (n,) is one scalar, and no mistake"}
NOT_REPEATS = {
    "check_sample_weight_equivalence_on_dense_data": (
        "the search counts a repeated sample as new evidence, and a heavier one as the same sample"
    )
}


@pytest.mark.parametrize(
    ("estimator", "excused"), [(MTOT(), ONE_SCALAR), (MTOTCV(), ONE_SCALAR | NOT_REPEATS)]
)
def test_check_estimator(estimator, excused):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not inherit from")
        results = check_estimator(
            estimator, expected_failed_checks=excused, on_fail=None, on_skip=None
        )
    assert len(results) > 40
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.parametrize(
    "estimator", [MTOT({"image": (2, 2), "curve": 1, "dose": 1}), MTOTCV.paper(3)]
)
def test_clone(estimator):
    twin = clone(estimator.fit(X, y))
    assert is_regressor(twin)
    assert twin.get_params() == estimator.get_params()
    assert not hasattr(twin, "cores_")


def test_train_test_split():
    X_train, _, _, _, kept, _ = train_test_split(Inputs(X), y, np.arange(60), random_state=0)
    assert np.array_equal(X_train["image"], X["image"][kept])


@pytest.mark.parametrize("estimator", [MTOT(3, 2), MTOTCV([3], [1, 2], cv=3)])
def test_cross_val_predict_and_scorers(estimator):
    expected = np.concatenate(
        [estimator.fit(rows(X, a), y[a]).predict(rows(X, b)) for a, b in KFold(3).split(y)]
    )
    assert_close(cross_val_predict(estimator, Inputs(X), y, cv=3), expected)
    scores = cross_val_score(estimator, Inputs(X), y, cv=3, scoring=metrics.neg_mspe_scorer)
    assert_close(-scores.mean(), metrics.mspe(y, expected))


@pytest.mark.parametrize("scoring", [None, metrics.neg_smspe_scorer])
def test_a_pipeline_in_a_parallel_grid_search(scoring):
    pipeline = make_pipeline(FunctionTransformer(), MTOT(missing="impute"))
    search = GridSearchCV(
        pipeline, {"mtot__output_ranks": [1, 2]}, scoring=scoring, n_jobs=2, error_score="raise"
    )
    search.fit(Inputs(X), np.where(np.random.default_rng(0).random(y.shape) < 0.02, np.nan, y))
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert search.best_params_ == {"mtot__output_ranks": 2}
    assert search.predict(Inputs(X)).shape == y.shape
