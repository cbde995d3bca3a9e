"""The intervals are those of the model that predicts, and their width follows the sample."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

from benchmarks import trust
from benchmarks.trust import coverage
from mtot import MTOT, MTOTCV
from tests.conftest import skipping_if_absent
from tests.helpers import assert_close, curved_problem, problem, rows
from tests.search.test_search import member

TRAIN, NEW = slice(600), slice(600, None)


def inside(model, X, y):
    low, high = model.predict_interval(X, 0.9)
    return (low < y) & (y < high)


@pytest.mark.parametrize(
    ("n", "strategy", "tolerance"),
    [(25, "auto", 0.1), (150, "auto", 0.05), (25, "stepwise", 1e-6), (150, "stepwise", 1e-6)],
)
def test_the_variance_is_that_of_the_averages_held_out_errors(n, strategy, tolerance):
    X, y = problem(n, noise=6.0)
    search, residuals = MTOTCV(search=strategy).fit(X, y), []
    weights = search.cv_results_["weight"]
    assert np.count_nonzero(weights) > 1
    for train, held in KFold(5).split(y):
        fits = {i: member(search, i).fit(rows(X, train), y[train]) for i in np.flatnonzero(weights)}
        residuals.append(y[held] - sum(weights[i] * fits[i].predict(rows(X, held)) for i in fits))
    expected = np.mean(np.concatenate(residuals) ** 2, axis=0)
    assert_close(search._fitted.diagnostics.uncertainty.variance, expected, tolerance)


@pytest.mark.parametrize("model", [MTOT(), MTOTCV(), MTOTCV(nonlinear=True)], ids=repr)
@pytest.mark.parametrize("output", [(), (12,)])
@pytest.mark.parametrize("cause", ["setting", "tool"])
def test_noise_that_follows_an_input(cause, output, model):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"speed": rng.uniform(-1, 1, 4000), "tool": rng.choice(list("ABC"), 4000)})
    curve = rng.normal(size=(4000, 15)).cumsum(axis=1)
    size = np.exp(table["speed"]) if cause == "setting" else np.where(table["tool"] == "C", 2, 0.5)
    y = np.tensordot(curve, rng.normal(size=(15, *output)), 1)
    y += (rng.normal(size=y.shape).T * np.asarray(size)).T
    model.fit({"table": table[TRAIN], "curve": curve[TRAIN]}, y[TRAIN])
    covered = inside(model, {"table": table[NEW], "curve": curve[NEW]}, y[NEW])
    for part in size[NEW] < 0.6, size[NEW] > 1.7:
        assert covered[np.asarray(part)].mean() == pytest.approx(0.9, abs=0.03 if output else 0.06)


def test_counts_are_noisier_where_they_are_high_within_one_sample():
    rng = np.random.default_rng(0)
    places = rng.uniform(size=(2500, 1))
    x = np.exp(-((np.linspace(0, 1, 30) - places) ** 2) / 0.02)
    y = rng.poisson(20 + 500 * x).astype(float)
    covered = inside(MTOTCV(scale_output=True).fit(x[TRAIN], y[TRAIN]), x[NEW], y[NEW])
    for part in x[NEW] < 0.01, x[NEW] > 0.7:
        assert covered[part].mean() == pytest.approx(0.9, abs=0.035)


def test_a_hole_among_two_settings():
    def film(x):
        return np.sin(4 * x[:, :1] + np.arange(5)) * np.cos(4 * x[:, 1:])

    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (1500, 2))
    hole, around = x[np.hypot(*x.T) < 0.6], x[np.hypot(*x.T) > 1.2]
    y = film(around) + 0.02 * rng.normal(size=(len(around), 5))
    model = MTOTCV(nonlinear=True).fit(around[:500], y[:500])
    assert coverage(model, hole, film(hole)) > 0.8
    assert np.mean(model.diagnose(hole)["cause"] == "t2") > 0.9
    assert model.diagnose(around[500:], y[500:])["unusual"].mean() < 0.04


def test_coverage_is_a_mean_under_the_weights_whatever_their_scale():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(9000, 2)), np.tile([1.0, 4.0], 4500)
    y = x[:, :1] + rng.normal(size=(9000, 8)) * np.where(weights > 1, 1, 4)[:, None]
    for model in MTOT(), MTOTCV():
        bounds = model.fit(x[:2000], y[:2000], 2.0**-20 * weights[:2000]).predict_interval(x[:5])
        assert_close(model.fit(x[:2000], y[:2000], weights[:2000]).predict_interval(x[:5]), bounds)
        covered = inside(model, x[2000:], y[2000:]).mean(axis=1)
        assert np.average(covered, weights=weights[2000:]) == pytest.approx(0.9, abs=0.015)


def test_several_wild_training_samples_do_not_hide_each_other():
    X, y = problem(200)
    y[5:200:25] += 4
    for model in MTOT(), MTOTCV():
        assert model.fit(X, y).diagnose(X, y)["unusual"][5:200:25].all()


def test_bands_from_a_dozen_samples():
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        x = rng.normal(size=(212, 1))
        y = x + rng.standard_t(5, (212, 20))
        found.append(coverage(MTOTCV().fit(x[:12], y[:12]), x[12:], y[12:], band=True))
    assert 0.9 < np.mean(found) < 0.96


def test_a_known_level_is_no_alarm_however_rare():
    rng = np.random.default_rng(0)
    lots = pd.DataFrame({"lot": pd.Categorical(rng.zipf(1.3, 2400) % 150), "x": rng.random(2400)})
    known = lots[400:][lots["lot"][400:].isin(lots["lot"][:400])]
    model = MTOTCV().fit(lots[:400], lots["x"][:400] + rng.normal(size=400))
    assert model.diagnose(known)["unusual"].mean() < 0.03


@pytest.mark.parametrize("model", [MTOT(2, 2), MTOTCV(nonlinear=True, missing="impute")], ids=repr)
def test_the_entries_shares_sum_to_the_checks_and_point_at_the_fault(model):
    X, y = curved_problem(output=(4, 3))
    X["tool"] = np.array(["a", "b", "c"])[np.arange(150) % 3]
    model.fit(X, y)
    X["curve"][1, 7] += 1
    X["table"][2, 1] = 1
    y[3, 2, 0] += 30
    if model.missing == "impute":
        X["curve"][4, :5] = y[4, 0, 0] = np.nan
    checks, shares = model.diagnose(X, y), model.diagnose(X, y, per_entry=True)

    def total(name):
        return np.nansum(shares[name].reshape(150, -1), axis=1)

    for name, x in X.items():
        assert shares[f"t2_{name}"].shape == shares[f"q_{name}"].shape == x.shape
        assert_close(total(f"q_{name}"), checks[f"q_{name}"])
    assert_close(sum(total(f"t2_{name}") for name in X), checks["t2"])
    assert_close(total("residual"), checks["residual"])
    assert np.array_equal(shares["cause"], checks["cause"])
    found = shares["q_curve"][1], shares["t2_table"][2], shares["residual"][3]
    assert [share.argmax() for share in found] == [7, 1, 6]


def test_tennessee_eastman():
    _, false_alarms, found = skipping_if_absent(lambda: next(trust.eastman_rows()))
    assert float(false_alarms[:-1]) < 4
    assert float(found[:-1]) > 72
