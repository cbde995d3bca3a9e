"""Entries of the response that are measured seldom, or only lately."""

import numpy as np
import pytest

from mtot import MTOT, MTOTCV

rng = np.random.default_rng(0)
X = rng.normal(size=(900, 5))
y = X @ rng.normal(size=(5, 6)) + 0.1 * rng.normal(size=(900, 6))
ROWS = np.arange(300)
PLANS = {"seldom": ROWS % 10 == 0, "lately": ROWS >= 255, "mostly lately": ROWS >= 236}


def fitted(model, is_measured):
    measured = y[:300].copy()
    measured[~is_measured, 2] = np.nan
    return model.set_params(missing="impute").fit(X[:300], measured)


@pytest.mark.parametrize("model", [MTOT(), MTOTCV(), MTOTCV(nonlinear=True)], ids=repr)
@pytest.mark.parametrize("plan", PLANS)
def test_their_intervals_are_tight_and_honest(model, plan):
    low, high = fitted(model, PLANS[plan]).predict_interval(X[300:], 0.9)
    assert ((low <= y[300:]) & (y[300:] <= high))[:, 2].mean() > 0.8
    assert (high - low)[:, 2].mean() < 0.6


@pytest.mark.filterwarnings("ignore::mtot.ConvergenceWarning")
@pytest.mark.parametrize("model", [MTOT(alpha=0.01), MTOTCV()], ids=repr)
@pytest.mark.parametrize("count", [1, 4])
def test_a_handful_of_values_give_a_wide_but_finite_interval(model, count):
    low, high = fitted(model, 300 - count <= ROWS).predict_interval(X[300:], 0.9)
    assert np.isfinite(high - low).all()
    assert ((low <= y[300:]) & (y[300:] <= high))[:, 2].mean() > 0.6


@pytest.mark.parametrize("offset", [0.0, 3.0])
def test_a_tenth_of_the_sites_does_as_well_as_means_plus_offsets(offset):
    rng, sites = np.random.default_rng(1), np.linspace(0, 1, 80)
    inputs = rng.normal(size=(260, 30))
    signal = inputs[:, :3] @ np.array([sites**0, sites, np.sin(4 * sites)]) + np.cos(9 * sites)
    measured = signal[:60] + offset * rng.normal(size=(60, 1)) + 0.1 * rng.normal(size=(60, 80))
    measured[rng.random((60, 80)).argsort(axis=1) >= 8] = np.nan
    measured[0] = signal[0]
    means = np.nanmean(measured, axis=0)
    by_hand = means + np.nanmean(measured - means, axis=1, keepdims=True)
    ours, theirs = (
        MTOTCV(missing="impute").fit(inputs[:60], filled).score(inputs[60:], signal[60:])
        for filled in (measured, np.where(np.isnan(measured), by_hand, measured))
    )
    assert 1 - ours < 1.05 * (1 - theirs)


def test_weights_that_leave_one_fold_leave_diagnose_working():
    model = MTOTCV().fit(X[:300], y[:300], sample_weight=0.95 ** ROWS[::-1])
    assert model.diagnose(X[300:], y[300:])["unusual"].mean() < 0.1
