"""Positions that no sample has observed: they converge, stream, and bend nothing."""

import dask.array as da
import numpy as np
import pytest

import mtot
from mtot import MTOT, MTOTCV, datasets, metrics
from tests.compress.test_streaming import Watched
from tests.helpers import assert_close, each, problem, rows

X, y = problem(n=200, output=(9, 8), noise=1.0)
SEA = np.add.outer(np.arange(9), np.arange(8)) < 4
X_MASKED = X | {"image": np.where(np.eye(5, 4), np.nan, X["image"])}
Y_MASKED = np.where(SEA, np.nan, y)
MODELS = [
    MTOT(3, 2, missing="impute"),
    MTOT(alpha=0.1, smoothing=1, input_smoothing=3, missing="impute"),
    MTOT(3, 2, group_l1=0.01, missing="impute", max_iter=500),
    MTOTCV(missing="impute"),
]


def test_without_cuts_it_is_the_fit_to_the_other_positions():
    kept = X | {"image": X["image"][:, np.eye(5, 4) == 0]}
    model, expected = (
        MTOT(alpha=0.1, missing="impute").fit(X_MASKED, Y_MASKED),
        MTOT(alpha=0.1).fit(kept, y[:, ~SEA]),
    )
    assert_close(model.predict(X_MASKED)[:, ~SEA], expected.predict(kept))
    assert_close(model.loss_curve_, expected.loss_curve_)
    assert_close(model.predict_interval(X_MASKED)[1][:, ~SEA], expected.predict_interval(kept)[1])


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_they_stream(model):
    expected = model.fit(X_MASKED, Y_MASKED).predict(X_MASKED)
    assert np.array_equal(np.isnan(expected[0]), SEA)
    for store in Watched, lambda x: da.from_array(x, 70):
        stored = each(store, X_MASKED)
        assert_close(model.fit(stored, store(Y_MASKED)).predict(stored), expected, 1e-8)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_value_where_an_input_was_masked_is_ignored(model, tmp_path):
    model.fit(X_MASKED, Y_MASKED).save(tmp_path / "model")
    model = mtot.load(tmp_path / "model")
    assert_close(model.predict(X), model.predict(X_MASKED))
    assert_close(model.transform(X), model.transform(X_MASKED))
    assert_close(sum(model.contributions(X).values()) + model.intercept_, model.predict(X))
    assert not model.coefficient("image")[np.eye(5, 4) == 1].any()


@pytest.mark.parametrize("solver", ["joint", "bcd"])
def test_the_loss_is_that_of_the_observed_entries_and_never_rises(solver):
    model = MTOT(3, 2, solver=solver, missing="impute", max_iter=1000).fit(X, Y_MASKED)
    assert_close(model.loss_curve_[-1], np.nansum((Y_MASKED - model.predict(X)) ** 2))
    assert (np.diff(model.loss_curve_) <= 0).all()


@pytest.mark.parametrize(("model", "slack"), [(MTOT(3, 3), 1.01), (MTOTCV(), 1.05)])
def test_a_round_wafer_reaches_the_noise_floor(model, slack):
    study = datasets.make_waveform(seed=0)
    edge = np.add.outer(np.linspace(-1, 1, 60) ** 2, np.linspace(-1, 1, 40) ** 2) > 1
    model.set_params(missing="impute").fit(study.X_train, np.where(edge, np.nan, study.y_train))
    error = metrics.mspe(study.y_test, model.predict(study.X_test), missing="omit")
    assert error < slack * metrics.mspe(study.y_test[:, ~edge], study.signal_test[:, ~edge])


def test_stepwise_scores_equal_refits():
    search = MTOTCV(missing="impute", cv=[(range(150), range(150, 200))], search="stepwise")
    search.fit(X_MASKED, Y_MASKED)
    results = search.cv_results_
    for row in range(0, len(results["rank"]), 17):
        params = {k: results[k][row] if k in results else v for k, v in search.best_params_.items()}
        model = MTOT(**params).fit(rows(X_MASKED, slice(150)), Y_MASKED[:150])
        error = metrics.mspe(Y_MASKED[150:], model.predict(X_MASKED)[150:], missing="omit")
        assert_close(results["mean_error"][row], error, 1e-6)


@pytest.mark.parametrize("model", [MTOT(6, 6), MTOTCV()], ids=repr)
def test_a_real_coast_converges(model, load_set):
    train, _ = load_set("iberia_temperature")
    assert model.set_params(missing="impute").fit(train.X, train.y).converged_
