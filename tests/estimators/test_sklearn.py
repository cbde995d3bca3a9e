import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone, is_regressor
from sklearn.exceptions import UndefinedMetricWarning, UnsetMetadataPassedError
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
    train_test_split,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import check_estimator

from mtot import MTOT, MTOTCV, Inputs, baselines, metrics
from tests.helpers import assert_close, flatten, problem, rows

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


@pytest.fixture
def _routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.mark.usefixtures("_routing")
@pytest.mark.parametrize("model", [MTOT(), MTOTCV([2], [2]), baselines.PCR()], ids=repr)
def test_a_pipeline_scores_with_routing_on(model):
    pipeline = make_pipeline(FunctionTransformer(), model)
    scores = cross_val_score(pipeline, X["curve"], y, cv=3, error_score="raise")
    assert_close(scores[0], model.fit(X["curve"][20:], y[20:]).score(X["curve"][:20], y[:20]))


@pytest.mark.usefixtures("_routing")
@pytest.mark.parametrize("scoring", [None, metrics.neg_mspe_scorer])
def test_groups_and_weights_are_routed(scoring):
    groups, weights, x = np.arange(60) % 6, 1.0 + np.arange(60) % 7, X["curve"]
    model = MTOTCV([2], [2], cv=GroupKFold(2)).set_fit_request(sample_weight="for_fit")
    model = pickle.loads(pickle.dumps(model.set_score_request(sample_weight=True)))
    params = {"groups": groups, "for_fit": weights[::-1], "sample_weight": weights}
    found = cross_val_score(model, x, y, cv=GroupKFold(2), params=params, scoring=scoring)
    train, test = next(GroupKFold(2).split(x, y, groups))
    model.fit(x[train], y[train], weights[::-1][train], groups[train])
    assert_close(found[0], (scoring or MTOTCV.score)(model, x[test], y[test], weights[test]))


@pytest.mark.usefixtures("_routing")
def test_metadata_that_nobody_has_asked_for_is_an_error():
    with pytest.raises(UnsetMetadataPassedError):
        cross_val_score(MTOT(), X["curve"], y, params={"sample_weight": np.ones(60)})
    with pytest.raises(TypeError, match="set_fit_request takes.*got 'groups'"):
        MTOT().set_fit_request(groups=True)
    scorer = pickle.loads(
        pickle.dumps(metrics.neg_mspe_scorer.set_score_request(sample_weight=False))
    )
    assert not scorer.get_metadata_routing().consumes("score", ["sample_weight"])


def test_a_weighted_search_with_several_scorers():
    scoring = {"mspe": metrics.neg_mspe_scorer, "smspe": metrics.neg_smspe_scorer}
    x, weights = X["curve"], 1.0 + np.arange(60) % 7
    search = GridSearchCV(MTOT(), {"alpha": [0.1]}, scoring=scoring, refit="mspe", cv=2)
    found = search.fit(x, y, sample_weight=weights).cv_results_["split0_test_mspe"][0]
    predicted = MTOT(alpha=0.1).fit(x[30:], y[30:], weights[30:]).predict(x[:30])
    assert_close(-found, metrics.mspe(y[:30], predicted, sample_weight=weights[:30]))


@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
    ],
)
def test_named_output(check):
    getattr(estimator_checks, check)("MTOT", MTOT(2))


def test_feature_names_and_tables_survive_a_pipeline_and_a_clone():
    frame = pd.DataFrame(X["curve"], columns=list("abcdefg"), index=np.arange(60)[::-1])
    pipeline = clone(make_pipeline(StandardScaler(), MTOT(2)).set_output(transform="pandas"))
    scores = pipeline.fit_transform(frame, y)
    assert list(pipeline[-1].feature_names_in_) == list("abcdefg")
    assert list(scores) == list(pipeline.get_feature_names_out()) == ["mtot0_0", "mtot0_1"]
    assert scores.index.equals(frame.index)
    assert not hasattr(MTOT().fit(pd.DataFrame(X["curve"]), y), "feature_names_in_")


@pytest.mark.parametrize("response", [y[:, 0, 0], y[:, 0, :1], y], ids=np.ndim)
def test_coef_is_laid_out_as_scikit_learns(response):
    theirs = LinearRegression().fit(
        flatten(X), response.reshape(60, -1) if response.ndim > 1 else response
    )
    assert_close(MTOT().fit(X, response).coef_, theirs.coef_)
    assert SelectFromModel(MTOT(), max_features=2, threshold=0).fit_transform(
        flatten(X), y[:, 0]
    ).shape == (60, 2)


@pytest.mark.parametrize("model", [MTOT(), baselines.PCR()], ids=repr)
def test_r2_of_one_sample_is_undefined(model):
    model.fit(X, y)
    for arguments in (rows(X, [0]), y[:1]), (X, y, np.arange(60) == 3):
        with pytest.warns(UndefinedMetricWarning, match="fewer than two samples"):
            assert np.isnan(model.score(*arguments))


def test_groups_are_routed_as_the_inner_splitter_asks():
    (inputs, response), lots = problem(), np.arange(60) // 5
    with config_context(enable_metadata_routing=True):
        inner = GroupKFold(3).set_split_request(groups="lots")
        for model, outer, key in (MTOTCV(), GroupKFold(3), "groups"), (MTOTCV(cv=inner), 3, "lots"):
            scores = cross_val_score(model, Inputs(inputs), response, cv=outer, params={key: lots})
            assert scores.min() > 0.5


def test_a_selector_is_told_that_categories_have_several_coefficients():
    table = pd.DataFrame({"tool": list("abc") * 10, "dose": np.arange(30.0)})
    with pytest.raises(ValueError, match="encode the categorical columns"):
        SelectFromModel(MTOT()).fit(table, table["dose"]).get_support()
