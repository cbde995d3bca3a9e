import numpy as np
import pytest
from scipy import stats

from benchmarks.shared import STUDIES
from mtot import MTOT, MTOTCV
from tests.helpers import assert_close, flatten, problem, rows


def coverage(model, X, y):
    low, high = model.predict_interval(X, 0.9)
    return np.mean((low <= y) & (y <= high))


@pytest.mark.parametrize("name", ["waveform", "jump", "curves"])
def test_coverage_on_the_studies(name):
    make, input_ranks, output_rank = STUDIES[name]
    study = make(seed=1)
    for model in MTOT(input_ranks, output_rank), MTOT(alpha=1e-4, smoothing=1), MTOTCV():
        assert (
            0.88
            < coverage(model.fit(study.X_train, study.y_train), study.X_test, study.y_test)
            < 0.92
        )


def test_least_squares_gives_the_textbook_interval():
    X, y = problem(n=70, output=(3,))
    z = np.column_stack([flatten(X), np.ones(70)])
    coefficients, squares, *_ = np.linalg.lstsq(z[:50], y[:50], rcond=None)
    leverage = np.sum((z[50:] @ np.linalg.pinv(z[:50])) ** 2, axis=1)
    width = stats.t.ppf(0.975, 50 - 29) * np.sqrt(np.outer(1 + leverage, squares / (50 - 29)))
    low, high = MTOT().fit(rows(X, slice(50)), y[:50]).predict_interval(rows(X, slice(50, 70)))
    assert_close(high - z[50:] @ coefficients, width)
    assert_close(z[50:] @ coefficients - low, width)


@pytest.mark.parametrize(
    "model", [MTOT(missing="impute"), MTOT(l1=1e-3, missing="impute"), MTOTCV(missing="impute")]
)
def test_each_entry_has_its_own_width_despite_gaps(model):
    X, y = problem(n=2400, output=(6,), noise=0)
    rng = np.random.default_rng(1)
    y += rng.normal(size=y.shape) * [2, 3, 4, 6, 9, 2]
    model.fit(rows(X, slice(400)), np.where(rng.random((400, 6)) < 0.25, np.nan, y[:400]))
    low, high = model.predict_interval(rows(X, slice(400, None)), 0.9)
    np.testing.assert_allclose(np.mean((low < y[400:]) & (y[400:] < high), axis=0), 0.9, atol=0.045)


def test_an_interpolating_fit_has_no_intervals():
    X, y = problem(n=20)
    with pytest.raises(ValueError, match="as many parameters as samples"):
        MTOT().fit(X, y).predict_interval(X)


@pytest.mark.parametrize("level", [0, 1, 95, -0.5, "high"])
def test_bad_levels(level):
    X, y = problem()
    with pytest.raises((ValueError, TypeError), match="level"):
        MTOT().fit(X, y).predict_interval(X, level)
