"""The nonlinear model as a surrogate: scales, idle settings, memory and honest figures."""

import pickle

import numpy as np
import pandas as pd
import pytest

from benchmarks import emulators
from mtot import MTOTCV, _machine
from mtot._gp import driver
from tests.helpers import assert_close, peak_bytes

rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"rate": 10 ** rng.uniform(-2, 2, 400), "angle": rng.uniform(-1, 1, 400)})
y = np.c_[np.sin(np.log(TABLE["rate"])) + TABLE["angle"] ** 2, TABLE["angle"]]


@pytest.fixture(scope="module")
def model():
    return MTOTCV(nonlinear=True).fit(TABLE[:100], y[:100])


def test_a_logarithmic_scale_is_found_named_and_stored(model):
    logged = TABLE.assign(rate=np.log(TABLE["rate"]))
    by_hand = MTOTCV(nonlinear=True).fit(logged[:100], y[:100]).score(logged[100:], y[100:])
    assert 1 - model.score(TABLE[100:], y[100:]) < max(3 * (1 - by_hand), 1e-4)
    assert "column 'rate' of X: 0\n" in model.summary()
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(TABLE), model.predict(TABLE))


def test_a_warp_takes_any_real_value_but_no_other(model):
    new = pd.DataFrame({"rate": [0.0, -1e-3, -5.0, 1e9], "angle": 0.0})
    assert np.abs(model.predict(new)).max() < 30
    assert model.diagnose(new[2:])["unusual"].all()
    for value in np.nan, np.inf:
        with pytest.raises(ValueError, match="X contains"):
            model.predict(np.array([[value, 0.0]]))


@pytest.mark.parametrize("level", [None, 0.99])
def test_invert_sees_through_a_warp(model, level):
    start = pd.DataFrame({"rate": [0.8], "angle": [0.3]})
    plan = model.invert(start, "rate", [np.sin(np.log(2)) + 0.09, np.nan], level=level)
    assert plan["rate"][0] == pytest.approx(2, rel=0.02)


def test_a_straight_relation_gets_no_warp():
    X = rng.uniform(1, 100, (150, 4))
    response = X @ [1, 2, -1, 0.5] + rng.normal(0, 5, 150)
    assert "warped" not in MTOTCV(nonlinear=True).fit(X, response).summary()


@pytest.mark.parametrize("n_settings", [11, 40, 100])
def test_idle_settings_fade_out(n_settings):
    X = np.random.default_rng(0).uniform(-1, 1, (600, n_settings))
    response = np.sin(3 * X[:, 0]) * X[:, 1] + X[:, 2]
    assert MTOTCV(nonlinear=True).fit(X[:150], response[:150]).score(X[150:], response[150:]) > 0.99


@pytest.mark.parametrize("function", [emulators.otl_circuit, emulators.friedman])
def test_it_beats_scikit_learns_process(function):
    data = emulators.draw(function, 10, 100, seed=2)
    ours, theirs = (
        emulators.error_and_time(model, *data)[0]
        for model in (MTOTCV(nonlinear=True), emulators.peer("RBF", data[0].shape[1]))
    )
    assert ours < theirs


def test_settings_are_told_from_curves_by_data_or_labels(monkeypatch):
    found, fit = [], driver.fit_members
    monkeypatch.setattr(
        driver, "fit_members", lambda r, *a: found.append(r.are_settings) or fit(r, *a)
    )
    walk = 5 * rng.normal(size=(60, 1)) + rng.normal(size=(60, 8)).cumsum(axis=1)
    X = [walk, pd.DataFrame(walk).add_prefix("knob"), rng.random((60, 30)), rng.random((60, 3, 1))]
    MTOTCV(nonlinear=True).fit(X, np.sin(walk[:, 0]))
    assert found == [[False, True, True, True]]


def test_many_idle_settings_do_not_flatter_the_held_out_error():
    ratios = []
    for rng in map(np.random.default_rng, range(4)):
        X = rng.uniform(-1, 1, (1080, 30))
        response = np.sin(3 * X[:, 0]) + 0.5 * rng.normal(size=1080)
        model = MTOTCV(nonlinear=True).fit(X[:80], response[:80])
        ratios.append((1 - model.expected_score_) / (1 - model.score(X[80:], response[80:])))
    assert np.mean(ratios) > 0.8


def test_the_expected_score_is_that_of_the_model_that_predicts(model):
    assert model.linear_.expected_score_ < 0.7 < 0.99 < model.expected_score_
    assert f"to expect on new samples: {model.expected_score_:.3f}" in model.summary()


def test_bands_hold_where_errors_span_decades():
    X, grid = np.random.default_rng(0).normal(size=(900, 2)), np.linspace(0, 2, 80)
    response = np.tanh(X[:, :1] * np.sin(3 * grid) + X[:, 1:] * grid / 2)
    low, high = (
        MTOTCV(nonlinear=True).fit(X[:400], response[:400]).predict_interval(X[400:], 0.9, True)
    )
    assert ((low <= response[400:]) & (response[400:] <= high)).all(axis=1).mean() > 0.85


def test_a_large_response_takes_a_few_copies_or_is_refused(monkeypatch):
    X = rng.normal(size=(500, 3))
    response = np.sin(X) @ rng.normal(size=(3, 6000)) + 0.1 * rng.normal(size=(500, 6000))
    model = MTOTCV(nonlinear=True)
    assert peak_bytes(lambda: model.fit(X, response)) < 6 * response.nbytes
    assert_close(model.score(X, response), 0.98, 0.02)
    monkeypatch.setattr(_machine, "memory_limit", lambda: 1 << 26)
    with pytest.raises(ValueError, match="nonlinear members' work .* too large for memory"):
        model.fit(X, response)


def test_many_settings_do_not_interpolate_the_noise_of_a_linear_truth():
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.uniform(1, 100, (1060, 10))
        y = X @ rng.normal(size=10) + rng.normal(0, 10, len(X))
        model = MTOTCV(nonlinear=True).fit(X[:60], y[:60])
        errors = [np.mean((m.predict(X[60:]) - y[60:]) ** 2) for m in (model, model.linear_)]
        ratios.append(errors[0] / errors[1])
    assert np.mean(ratios) < 1.03


def test_a_purely_curved_effect_is_found_among_forty_idle_settings():
    for seed in 5, 7:
        X, y, X_test, y_test = emulators.draw(emulators.friedman, 40, 100, seed)
        assert MTOTCV(nonlinear=True).fit(X, y).score(X_test, y_test) > 0.99
