import numpy as np
import pytest

from mtot import MTOT, MTOTCV, datasets, load, metrics
from mtot._missing.imputer_learning import learn_imputer
from tests.helpers import assert_close, each, flatten, problem

ESTIMATORS = [MTOT(3, 3, missing="impute"), MTOTCV(missing="impute")]


def with_gaps(array, share, seed=0):
    return np.where(np.random.default_rng(seed).random(array.shape) < share, np.nan, array)


def test_gaps_in_the_response_are_left_out_of_the_loss():
    X, y = problem(n=120, output=(4,), noise=1.0)
    y = with_gaps(y, 0.2)
    model = MTOT(missing="impute", tol=1e-15, max_iter=5000).fit(X, y)
    z = np.column_stack([flatten(X), np.ones(120)])
    for column, predicted in zip(y.T, model.predict(X).T, strict=True):
        seen = ~np.isnan(column)
        assert_close(predicted, z @ np.linalg.lstsq(z[seen], column[seen], rcond=None)[0], 1e-5)
    assert_close(model.loss_curve_[-1], np.nansum((y - model.predict(X)) ** 2))
    assert (np.diff(model.loss_curve_) <= 1e-9).all()


def test_gaps_are_left_out_of_cv_scores():
    X, y = problem(output=(9,), noise=1.0)
    y[45:] = with_gaps(y[45:], 0.4)
    search = MTOTCV(missing="impute", cv=[(range(45), range(45, 60))]).fit(X, y)
    model = MTOT(**search.best_params_).fit(each(lambda x: x[:45], X), y[:45])
    error = metrics.mspe(y[45:], model.predict(X)[45:], missing="omit")
    assert_close(search.cv_results_["mean_error"].min(), error, 1e-6)


@pytest.mark.parametrize("model", ESTIMATORS)
def test_thirty_percent_missing_reaches_the_noise_floor(model):
    study = datasets.make_waveform(seed=0)
    predicted = model.fit(study.X_train, with_gaps(study.y_train, 0.3)).predict(study.X_test)
    assert metrics.mspe(study.y_test, predicted) < 1.02 * metrics.mspe(
        study.y_test, study.signal_test
    )


@pytest.mark.parametrize("gaps_at_fit", [0, 0.2])
def test_inputs_are_filled_from_their_low_rank_model(gaps_at_fit):
    study = datasets.make_waveform(seed=0)
    model = MTOT([2, 3], 3, missing="impute")
    model.fit(each(lambda x: with_gaps(x, gaps_at_fit), study.X_train), study.y_train)
    gappy = each(lambda x: with_gaps(x, 0.3, seed=1), study.X_test)
    assert metrics.msee(study.signal_test, model.predict(gappy)) < 1e-3
    assert np.isnan(gappy["image"]).any()


@pytest.mark.parametrize("model", ESTIMATORS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_position_never_observed_is_predicted_as_nan(model, dtype):
    X, y = problem()
    X, mask = each(lambda x: x.astype(dtype), X), np.zeros(y.shape, bool)
    mask[:, 0, :2] = mask[3] = True
    X["image"][:, 1, 1] = X["dose"][5] = np.nan
    y = np.ma.MaskedArray(y.astype(dtype), mask)
    model.fit(X, y)
    for values in model.predict(X), *model.predict_interval(X):
        assert values.dtype == dtype
        assert np.array_equal(np.isnan(values), np.broadcast_to(mask[0], y.shape))
    assert 0.3 < model.score(X, y) < 1


def test_without_gaps_imputing_changes_nothing():
    X, y = problem()
    assert np.array_equal(
        MTOT(3, 2, missing="impute").fit(X, y).predict(X), MTOT(3, 2).fit(X, y).predict(X)
    )


def test_inf_and_an_empty_response_are_still_errors():
    X, y = problem()
    model = MTOT(missing="impute").fit(X, y)
    with pytest.raises(ValueError, match="y has no observed entries"):
        model.fit(X, y * np.nan)
    X["dose"][2] = np.inf
    for call in (lambda X: model.fit(X, y)), model.predict:
        with pytest.raises(ValueError, match=r"X\['dose'\] contains inf, first in sample 2"):
            call(X)


@pytest.mark.parametrize("name", ["bike", "dti", "kinetic"])
def test_real_data_with_gaps(name, load_set):
    train, test = load_set(name)
    with pytest.raises(ValueError, match="missing='impute'"):
        MTOTCV().fit(train.X, train.y)
    predicted = MTOTCV(missing="impute").fit(train.X, train.y, groups=train.groups).predict(test.X)
    by_mean = test.y - np.ma.masked_invalid(train.y).mean(axis=0).filled(np.nan)
    assert np.nansum((test.y - predicted) ** 2) < 0.7 * np.nansum(by_mean**2)


def smooth_samples(shape, rank, rng, n=400):
    """Sums of `rank` bumps with a little noise, and the bumps' heights."""
    grid = np.stack(np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij"), -1)
    bumps = [np.exp(-np.sum((grid - rng.random(len(shape))) ** 2, -1) / 0.03) for _ in range(rank)]
    heights = rng.normal(size=(n, rank))
    return np.tensordot(heights, bumps, 1) + 0.05 * rng.normal(size=(n, *shape)), heights


@pytest.mark.parametrize("gaps_at_fit", [True, False])
@pytest.mark.parametrize(
    ("shape", "rank", "observed"), [((100,), 5, 0.2), ((200,), 12, 0.1), ((24, 24), 60, 0.2)]
)
def test_smooth_samples_that_are_mostly_gaps(shape, rank, observed, gaps_at_fit):
    x, _ = smooth_samples(shape, rank, np.random.default_rng(0))
    gappy = with_gaps(x, 1 - observed)
    imputer = learn_imputer((gappy if gaps_at_fit else x)[:80], np.ones(80))
    error = (imputer.fill(gappy) - x)[80:][np.isnan(gappy[80:])]
    assert np.mean(error**2) < 0.05 * x.var()


def test_the_rank_is_chosen_by_hidden_entries():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(150, 60))
    x = rng.normal(size=(150, 3)) @ rng.normal(size=(3, 60)) + 0.1 * noise
    gappy = with_gaps(x, 0.7)
    imputer = learn_imputer(gappy, np.ones(150))
    assert (imputer.loadings.shape[1], imputer.widths) == (3, ())
    assert np.mean((imputer.fill(gappy) - x) ** 2) < 0.02
    assert (
        np.mean(
            (learn_imputer(with_gaps(noise, 0.7), np.ones(150)).fill(with_gaps(noise, 0.7)) - noise)
            ** 2
        )
        < 0.75
    )


def test_a_response_is_predicted_from_a_fifth_of_a_curve(tmp_path):
    x, heights = smooth_samples((100,), 5, np.random.default_rng(1))
    x, y = with_gaps(x, 0.8), heights.sum(axis=1)
    model = MTOTCV(missing="impute").fit(x[:100], y[:100])
    assert model.score(x[100:], y[100:]) > 0.95
    model.save(tmp_path / "model")
    assert np.array_equal(load(tmp_path / "model").predict(x), model.predict(x))
