"""The nonlinear members' arithmetic, against finite differences, refits and scikit-learn."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct, Matern
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from mtot import MTOTCV, metrics
from mtot._gp import landmarks, learning
from mtot._gp.features import Covariance
from mtot._gp.objective import Objective, expected_at_missing, held_out_residuals
from mtot._kernels import Cholesky
from tests.helpers import assert_close, curved_problem, matern

PLAIN = {"nonlinear": True, "output_ranks": [None], "smoothing": 0, "average": False}
RNG = np.random.default_rng(0)
TABLE, WEIGHTS = RNG.normal(size=(90, 3)), RNG.uniform(0.5, 2, 90)
RESPONSE = np.sin(2 * TABLE[:, :2]) + TABLE[:, 2:] ** 2 + 0.05 * RNG.normal(size=(90, 2))
SCALES = np.array([0.9, 0.7, 0.4])


@pytest.fixture
def _fixed_covariance(monkeypatch):
    """Every split is then refitted with the same one, and no column is warped."""
    covariance = Covariance(np.full(3, 2.0), 50.0, SCALES)
    monkeypatch.setattr(Objective, "covariance", lambda *_: covariance)
    monkeypatch.setattr(learning, "_EVIDENT", np.inf)


def gaussian_process(train, test, weights, centred):
    """scikit-learn's predictions at that covariance; a huge constant term is a free intercept."""
    mean = np.average(TABLE, 0, weights) * centred
    z = (TABLE - mean) / np.sqrt(np.average((TABLE - mean) ** 2, 0, weights))
    kernel = 2.0 * DotProduct(1e4 * centred, "fixed") + 50.0 * Matern(1 / SCALES, nu=2.5)
    model = GaussianProcessRegressor(
        kernel, alpha=(weights.mean() / weights)[train], optimizer=None
    )
    return model.fit(z[train], RESPONSE[train]).predict(z[test])


@pytest.mark.usefixtures("_fixed_covariance")
@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.parametrize("weights", [np.ones(90), WEIGHTS])
@pytest.mark.parametrize("cv", [KFold(4), TimeSeriesSplit(3), ShuffleSplit(6, random_state=0)])
def test_predictions_and_held_out_errors_are_scikit_learns(cv, weights, centred):
    model = MTOTCV(cv=cv, fit_intercept=centred, **PLAIN).fit(TABLE, RESPONSE, weights)
    everything = np.arange(90)
    assert_close(
        model.predict(TABLE), gaussian_process(everything, everything, weights, centred), 1e-6
    )
    held = np.concatenate([test for _, test in cv.split(TABLE)])
    refits = np.concatenate(
        [gaussian_process(*split, weights, centred) for split in cv.split(TABLE)]
    )
    error = metrics.mspe(RESPONSE[held], refits, sample_weight=weights[held])
    assert_close(model._fitted.nonlinear.errors[1:], np.full(2, error), 1e-6)


@pytest.mark.usefixtures("_fixed_covariance")
def test_landmarks_give_the_exact_model_when_every_sample_is_one(monkeypatch):
    def fit():
        return MTOTCV(**PLAIN).fit(TABLE, RESPONSE, WEIGHTS)

    exact, start = fit(), landmarks.Landmarks.__init__

    def summed_in_a_pass(self, *arguments):
        start(self, *arguments)
        self.are_all = False

    monkeypatch.setattr(landmarks.Landmarks, "__init__", summed_in_a_pass)
    monkeypatch.setattr("mtot._gp.features._ROWS_AT_ONCE", 16)
    assert_close(fit().predict(TABLE + 0.1), exact.predict(TABLE + 0.1))
    assert_close(fit()._fitted.nonlinear.errors, exact._fitted.nonlinear.errors[:2])


@pytest.mark.usefixtures("_fixed_covariance")
def test_a_wide_response_gives_what_its_columns_give():
    mixes = np.linalg.qr(np.random.default_rng(1).normal(size=(120, 2)))[0].T
    narrow, wide = (MTOTCV(**PLAIN).fit(TABLE, y, WEIGHTS) for y in (RESPONSE, RESPONSE @ mixes))
    assert_close(wide.predict(TABLE + 0.1), narrow.predict(TABLE + 0.1) @ mixes, 1e-7)
    assert_close(60 * wide._fitted.nonlinear.errors[1:], narrow._fitted.nonlinear.errors[1:], 1e-7)


@pytest.mark.parametrize("names", [["curve", "table", "idle"], ["table", "idle"]])
def test_gradients_against_finite_differences(names, monkeypatch):
    objectives, start = {}, Objective.__init__

    def kept(self, *arguments):
        start(self, *arguments)
        objectives[self.recipe, bool(self.family)] = self

    monkeypatch.setattr(Objective, "__init__", kept)
    X, y = curved_problem(60, (3,))
    MTOTCV(nonlinear=True, cv=TimeSeriesSplit(3)).fit({k: X[k] for k in names}, y, WEIGHTS[:60])
    assert len(objectives) == 3
    for objective in objectives.values():
        assert bool(objective.tail_grams) == ("curve" in names)
        point = np.random.default_rng(0).uniform(0.1, 1, len(objective.bounds[0]))
        steps = 1e-5 * np.eye(len(point))
        changes = [objective.value(point + step) - objective.value(point - step) for step in steps]
        assert_close(objective(point)[1], np.divide(changes, 2e-5), 1e-5)


def test_residuals_and_gaps_from_one_inverse_equal_refits():
    matrix, rows = 20 * matern(TABLE, TABLE), np.arange(10, 30)
    rest = np.setdiff1d(np.arange(90), rows)
    refit = matrix[np.ix_(rows, rest)] @ np.linalg.solve(
        matrix[np.ix_(rest, rest)] + np.eye(70), RESPONSE[rest]
    )
    precision = Cholesky(matrix, 1.0).inverse()
    assert_close(
        held_out_residuals(precision, precision @ RESPONSE, rows)[0], RESPONSE[rows] - refit
    )
    gaps = np.isin(np.arange(90), rows)[:, None] & [True, False]
    filled = expected_at_missing(matrix, np.ones(90), RESPONSE + 9 * gaps, gaps, centred=False)
    assert_close(filled[gaps], refit[:, 0])
    assert np.array_equal(filled[~gaps], RESPONSE[~gaps])
