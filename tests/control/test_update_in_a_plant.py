"""What a real history does to `update`: campaigns, dirt, idle spells, new tools and threads."""

import copy
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import mtot
from mtot import MTOT, MTOTCV
from tests.helpers import assert_close

EFFECTS = np.random.default_rng(9).normal(size=(4, 3)) @ np.cos(
    np.outer([1, 2, 3], np.arange(12) / 4)
)


def runs(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    return X, X @ EFFECTS + 0.1 * rng.normal(size=(n, 12))


def covered(model, X, y):
    low, high = model.predict_interval(X, 0.9)
    return (low <= y) & (y <= high)


def width(model, X, **options):
    return np.mean(np.subtract(*model.predict_interval(X, **options)[::-1]))


@pytest.fixture
def model():
    return MTOTCV().fit(*runs(200, 0))


@pytest.mark.parametrize("campaign", [0, 1])
def test_a_campaign_on_one_tool_leaves_both_tools_covered(campaign):
    def on(tool, seed):
        X, y = runs(len(tool), seed)
        return np.c_[X, tool], X @ EFFECTS + (y - X @ EFFECTS) * (1 + 4 * tool[:, None])

    model = MTOTCV().fit(*on(np.arange(600) % 2, 0)).update(*on(np.full(150, campaign), 1))
    for tool in 0, 1:
        assert covered(model, *on(np.full(400, tool), 2)).mean() == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("wild", [np.s_[25], np.s_[20:24, 3], np.s_[[5, 15, 29], [0, 4, 8]]])
def test_wild_runs_leave_intervals_and_alarms_usable(model, wild):
    (X, y), new = runs(30, 1), runs(300, 2)
    y[wild] = -9999 * np.random.default_rng(0).lognormal(0, 3, y[wild].shape)
    before = width(model, new[0], level=0.8)
    assert width(model.update(X, y), new[0], level=0.8) < 2 * before
    model.update(*runs(100, 3))
    assert covered(model, *new).mean() == pytest.approx(0.9, abs=0.05)
    assert model.diagnose(new[0], new[1] + 2)["unusual"].mean() > 0.95


def test_an_idle_logger_teaches_nothing(model):
    X, y = runs(1, 1)
    with pytest.warns(UserWarning, match="one identical run again and again"):
        model.update(X.repeat(100, 0), y.repeat(100, 0))
    assert "unknown category: 97" in model.summary()
    assert covered(model, *runs(400, 2)).mean() > 0.85


@pytest.mark.parametrize("nonlinear", [False, True])
def test_padding_neither_shrinks_intervals_nor_raises_alarms(nonlinear):
    X, y = runs(700, 0)
    y = np.c_[y, np.zeros((700, 30))]
    model = MTOTCV(nonlinear=nonlinear).fit(X[:150], y[:150]).update(X[150:350], y[150:350])
    assert covered(model, X[350:], y[350:])[:, :12].mean() == pytest.approx(0.9, abs=0.04)
    assert model.diagnose(X[350:], y[350:])["unusual"].mean() < 0.05


@pytest.mark.parametrize("entries", [np.s_[:], np.s_[3]])
def test_entries_that_were_constant_at_fit_get_intervals_once_they_vary(entries):
    X, y = runs(900, 0)
    y[:, entries] = 5 + (np.arange(900) >= 100).reshape(-1, *[1] * (y[0, entries].ndim)) * (
        1 + np.random.default_rng(1).normal(0, 0.3, y[:, entries].shape)
    )
    model, hits = MTOT().fit(X[:100], y[:100]).update(X[100:500], y[100:500]), []
    for block in np.split(np.arange(500, 900), 40):
        hits.append(covered(model, X[block], y[block]))
        model.update(X[block], y[block])
    assert np.vstack(hits).mean(axis=0) == pytest.approx(0.9, abs=0.06)


def test_a_setting_that_starts_to_move_is_reported():
    X, y = runs(120, 0)
    table = pd.DataFrame(X, columns=list("abcd")).assign(purge=0.3)
    model = MTOT().fit(table[:100], y[:100]).update(table[100:110], y[100:110])
    with pytest.warns(UserWarning, match="column 'purge' of X never varied in training, but has"):
        model.update(table[110:].assign(purge=0.4), y[110:])


def test_a_new_tool_does_not_harm_the_known_ones():
    X, y = runs(400, 0)
    table = pd.DataFrame(X, columns=list("abcd")).assign(tool=list("AB") * 100 + list("AC") * 100)
    y += 6 * (table[["tool"]].to_numpy() == "C")
    model, is_known = MTOT(missing="impute").fit(table[:200], y[:200]), table["tool"][200:] == "A"
    expected = copy.copy(model).update(table[200:][is_known], y[200:][is_known])
    with pytest.warns(UserWarning, match="update does not learn from them"):
        model.update(table[200:], y[200:])
    assert_close(model.predict(table[:200]), expected.predict(table[:200]))


def test_an_even_drift_reaches_the_unmeasured_sites_of_a_short_curve(model):
    X, y = runs(400, 1)
    y += np.linspace(0, 4, 400)[:, None]
    y[:, 1::2] = np.nan
    X_new, y_new = runs(100, 2)
    assert np.abs(np.mean(model.update(X, y).predict(X_new) - y_new - 4, axis=0)).max() < 0.3


def test_modes_of_size_one_change_nothing():
    X, y = runs(400, 0)
    y[200:] += X[200:, :1] + X[200:, 3:]
    plain = MTOT().fit(X[:200], y[:200]).update(X[200:], y[200:]).predict(X)
    X, y = X[:, :, None], y[:, None]
    assert_close(
        MTOT().fit(X[:200], y[:200]).update(X[200:], y[200:]).predict(X)[:, 0], plain, 1e-6
    )


def test_concurrent_updates_lose_nothing(model):
    (X, y), interval = runs(200, 1), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda i: model.update(X[[i]], y[[i]]), range(200)))
    finally:
        sys.setswitchinterval(interval)
    assert "updated with 200 runs" in model.summary()


def test_large_values_in_single_precision(tmp_path):
    X, y = map(np.float32, runs(200, 0))
    model = MTOT(scale_output=True).fit(X[:100], 1e19 * y[:100]).update(X[100:], 1e19 * y[100:])
    model.save(tmp_path / "model")
    assert covered(mtot.load(tmp_path / "model"), X, 1e19 * y).mean() > 0.85


def test_the_model_can_be_sent_to_another_process(model):
    X, y = runs(50, 1)
    inner = model.update(X, y + 1, delay=2)._fitted.model
    sent = pickle.loads(pickle.dumps(inner))
    assert_close(sent.predict([X]), model.predict(X))
    assert_close(sent.recent_errors.growth([X]), inner.recent_errors.growth([X]))
