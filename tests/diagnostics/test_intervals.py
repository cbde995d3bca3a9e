import numpy as np
import pytest
from scipy import stats
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from benchmarks.shared import STUDIES
from benchmarks.trust import coverage
from mtot import MTOT, MTOTCV
from tests.helpers import assert_close, curved_problem, each, flatten, problem, rows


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


def linear(n, noise, seed=0, size=30):
    """Two vectors, and a curve whose noise is drawn by `noise(rng, shape)`."""
    rng = np.random.default_rng(seed)
    X = {"a": rng.normal(size=(n, 6)), "b": rng.normal(size=(n, 20)).cumsum(axis=1) / 8}
    return X, flatten(X) @ rng.normal(size=(26, size)) + noise(rng, (n, size))


NOISES = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "heavy": lambda rng, shape: rng.standard_t(3, shape),
    "bounded": lambda rng, shape: rng.uniform(-1, 1, shape),
    "correlated": lambda rng, shape: rng.normal(size=shape).cumsum(axis=1),
}
TRAIN, NEW = slice(600), slice(600, None)


def width(model, X, **arguments):
    low, high = model.predict_interval(X, 0.9, **arguments)
    return (high - low).reshape(len(low), -1).mean(axis=1)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("model", [MTOT(), MTOTCV()], ids=repr)
def test_intervals_and_bands_hold_for_any_noise(model, noise):
    X, y = linear(4000, NOISES[noise])
    model.fit(rows(X, TRAIN), y[TRAIN])
    for level in 0.6, 0.9, 0.98:
        assert coverage(model, rows(X, NEW), y[NEW], level) == pytest.approx(level, abs=0.025)
    assert coverage(model, rows(X, NEW), y[NEW], band=True) == pytest.approx(0.9, abs=0.04)


def test_a_band_of_a_scalar_is_its_interval():
    X, y = problem(output=())
    model = MTOTCV().fit(X, y)
    assert np.array_equal(model.predict_interval(X, band=True), model.predict_interval(X))


def test_widths_never_fall_as_the_level_rises():
    X, y = linear(60, NOISES["heavy"])
    model, levels = MTOTCV().fit(X, y), [1e-9, 0.01, 0.5, 0.9, 0.95, 0.99, 0.9999, 1 - 1e-12]
    for band in False, True:
        highs = [model.predict_interval(rows(X, [0]), level, band)[1] for level in levels]
        assert np.isfinite(highs).all()
        assert (np.diff(highs, axis=0) >= 0).all()


@pytest.mark.parametrize("nonlinear", [False, True])
def test_intervals_widen_with_the_distance_from_the_data(nonlinear):
    X, y = curved_problem(n=400)
    model = MTOTCV(nonlinear=nonlinear).fit(rows(X, slice(200)), y[:200])
    assert coverage(model, rows(X, slice(200, None)), y[200:]) == pytest.approx(0.9, abs=0.05)
    widths = [np.median(width(model, each(lambda x, k=k: k * x, X))) for k in (1, 3, 30)]
    assert widths[1] > 1.1 * widths[0]
    assert widths[2] > 5 * widths[1]


def test_errors_that_grow_with_the_inputs_get_wider_intervals():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 2))
    size = np.linalg.norm(x, axis=1)
    y = x @ rng.normal(size=(2, 20)) + np.sqrt(0.3 + size**2)[:, None] * rng.normal(size=(4000, 20))
    model = MTOTCV().fit(x[TRAIN], y[TRAIN])
    for part in size < 0.6, size > 2:
        assert coverage(model, x[part], y[part]) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize(
    "model",
    [MTOT(missing="impute"), MTOTCV(missing="impute"), MTOTCV(missing="impute", nonlinear=True)],
    ids=repr,
)
def test_intervals_allow_for_what_was_imputed(model):
    X, y = linear(1000, lambda rng, shape: 0.1 * rng.normal(size=shape))
    model.fit(rows(X, slice(300)), y[:300])
    X, y, rng = rows(X, NEW), y[NEW], np.random.default_rng(1)
    scattered = each(lambda x: np.where(rng.random(x.shape) < 0.2, np.nan, x), X)
    for gappy in X | {"a": X["a"] * np.nan}, each(lambda x: x * np.nan, X), scattered:
        assert coverage(model, gappy, y) == pytest.approx(0.9, abs=0.04)
        assert coverage(model, gappy, y, band=True) > 0.85
    # One sample's gaps are nothing to another's interval.
    mixed = {name: np.stack([X[name][0], scattered[name][1]]) for name in X}
    assert_close(width(model, mixed)[0], width(model, rows(X, [0]))[0])


def test_samples_of_little_weight_do_not_set_the_band():
    X, y = linear(2000, NOISES["normal"])
    weights = np.where(np.arange(600) % 4, 1, 1e-9)
    spoiled = y[TRAIN] + 100 * (weights < 1)[:, None]
    model = MTOTCV().fit(rows(X, TRAIN), spoiled, weights)
    assert coverage(model, rows(X, NEW), y[NEW], band=True) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize(
    "cv", [ShuffleSplit(1, test_size=0.3, random_state=0), TimeSeriesSplit(3), KFold(40)], ids=repr
)
def test_any_splits_calibrate(cv):
    X, y = linear(3500, NOISES["heavy"], size=10)
    model = MTOTCV([None], [None], smoothing=0, input_smoothing=0, input_weights=None, cv=cv)
    model.fit(rows(X, slice(2500)), y[:2500])
    X, y = rows(X, slice(2500, None)), y[2500:]
    assert coverage(model, X, y) == pytest.approx(0.9, abs=0.02)
    assert model.diagnose(X, y)["unusual"].mean() < 0.03


def test_lots_that_differ_are_covered_on_average():
    rng, found = np.random.default_rng(0), []
    for _ in range(30):
        x, spreads = rng.normal(size=(1000, 2)), np.repeat(rng.lognormal(0, 0.7, 50), 20)
        y = x[:, :1] + spreads[:, None] * rng.normal(size=(1000, 7))
        model = MTOTCV([None], [None]).fit(x[:100], y[:100])  # five lots, one in each fold
        found.append(coverage(model, x[100:], y[100:]))
    assert 0.9 < np.mean(found) < 0.95
