import copy
import pickle
import threading

import numpy as np
import pandas as pd
import pytest

import mtot
from mtot import MTOT, MTOTCV, datasets
from tests.helpers import assert_close, curved_problem, each, flatten, problem, rows
from tests.stored_models import FEW

NOISE = 0.1


def fitted(model=None, n=200, **params):
    """A model of a steady process, and 200 later runs of it."""
    X, y = problem(n + 200, noise=NOISE, **params)
    model = MTOT(alpha=1e-6, output_ranks=2) if model is None else model
    return model.fit(rows(X, slice(n)), y[:n]), rows(X, slice(n, None)), y[n:]


def follow(model, X, y, delay=1):
    """Each run's prediction, made before it is learned."""
    predicted = []
    for t in range(len(y)):
        if t >= delay:
            model.update(rows(X, [t - delay]), y[[t - delay]], delay)
        predicted.append(model.predict(rows(X, [t]))[0])
    return np.array(predicted)


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def ramp(y, height=2.0):
    return y + np.linspace(0, height, len(y)).reshape(-1, *[1] * (y.ndim - 1))


@pytest.mark.parametrize("output", [(), (7,), (6, 5)])
@pytest.mark.parametrize(("delay", "most"), [(1, 1.6), (10, 3.0)])
def test_a_drifting_offset_is_followed(output, delay, most):
    model, X, y = fitted(MTOT(alpha=1e-6), output=output)
    y = ramp(y)
    assert rms((model.predict(X) - y)[50:]) > 10 * NOISE
    assert rms((follow(model, X, y, delay) - y)[50:]) < most * NOISE


def test_a_changed_slope_is_learned():
    model, X, y = fitted(output=(), model=MTOT(alpha=1e-6))
    y = y + X["dose"] + 2
    assert rms((follow(model, X, y) - y)[100:]) < 0.35


def test_no_harm_where_nothing_drifts():
    ratios = []
    for seed in range(3):
        model, X, y = fitted(seed=seed)
        ratios.append(rms(model.predict(X) - y) ** -2 * rms(follow(model, X, y) - y) ** 2)
    assert np.mean(ratios) < 1.01


def test_a_lasting_step_is_followed_within_a_few_runs():
    model, X, y = fitted()
    y[100:] += 5
    assert rms((follow(model, X, y) - y)[104:114]) < 1.5 * NOISE
    assert "lasting steps: 1" in model.summary()


@pytest.mark.parametrize("wild", ["y", "X"])
def test_one_wild_run_does_not_throw_it(wild):
    model, X, y = fitted()
    y = ramp(y)
    (y if wild == "y" else X["dose"])[100] = -9999
    assert rms((follow(model, X, y) - y)[101:130]) < 1.6 * NOISE
    assert "outliers: 1" in model.summary()


def test_a_few_measured_sites_correct_the_rest():
    study = datasets.make_lithography(150, 80, size=11, seed=0)
    model = MTOTCV().fit(study.X_train, study.y_train)
    frozen, sparse = model.predict(study.X_test), np.full_like(study.y_test, np.nan)
    sites = np.ix_(range(80), [0, 3, 7, 10], [0, 3, 7, 10])
    sparse[sites] = study.y_test[sites]
    followed, unseen = follow(model, study.X_test, sparse), np.isnan(sparse[0])
    before, after = ((own - study.signal_test)[50:, unseen] for own in (frozen, followed))
    assert rms(after) < 0.15 * rms(before)


def test_a_run_with_nothing_measured_teaches_nothing():
    model, X, y = fitted()
    before = model.update(X, ramp(y)).predict(X)
    assert_close(model.update(rows(X, [0]), np.nan * y[:1]).predict(X), before)


@pytest.mark.parametrize("delay", [1, 4])
def test_many_runs_at_once_are_as_one_by_one(delay):
    model, X, y = fitted()
    y, other = ramp(y), copy.copy(model)
    for t in range(len(y)):
        other.update(rows(X, [t]), y[[t]], delay)
    assert_close(model.update(X, y, delay).predict(X), other.predict(X), 1e-8)


def test_intervals_and_the_residual_check_follow():
    model, X, y = fitted()
    y = ramp(y) + np.random.default_rng(0).normal(0, 2 * NOISE, y.shape)
    assert model.diagnose(X, y)["unusual"][100:].all()
    covered, alarms = [], []
    model.update(rows(X, slice(100)), y[:100])
    for t in range(100, 200):
        run = rows(X, [t]), y[[t]]
        low, high = model.predict_interval(run[0], level=0.9)
        covered.append((low <= y[t]) & (y[t] <= high))
        alarms.append(model.diagnose(*run)["unusual"])
        model.update(*run)
    assert np.mean(covered) == pytest.approx(0.9, abs=0.025)
    assert np.mean(alarms) < 0.08
    assert model.diagnose(run[0], run[1] + 1)["unusual"].all()


MODELS = {
    "fixed": (lambda: MTOT(alpha=0.01), np.float64),
    "single": (lambda: MTOT(alpha=0.01), np.float32),
    "scaled": (lambda: MTOT(alpha=0.01, scale_inputs=True, scale_output=True), np.float64),
    "nonlinear": (lambda: MTOTCV(nonlinear=True, **FEW), np.float64),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_goes_on_exactly(name, tmp_path):
    make, dtype = MODELS[name]
    X, y = curved_problem(200)
    X, y = each(lambda x: x.astype(dtype), X), y.astype(dtype)
    model = make().fit(rows(X, slice(100)), y[:100])
    frozen = model.predict(X)
    model.update(rows(X, slice(100, 150)), y[100:150] + 5, delay=3).save(tmp_path / "model.npz")
    answers = []
    for own in mtot.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model)), model:
        own.update(rows(X, slice(150, None)), y[150:] + 5, delay=3)
        answers.append([own.predict(X), *own.predict_interval(X)])
    np.testing.assert_array_equal(answers[0], answers[2])
    np.testing.assert_array_equal(answers[1], answers[2])
    assert answers[2][0].dtype == dtype
    assert np.mean(answers[2][0] - frozen) == pytest.approx(5, abs=0.3)


def test_the_state_does_not_grow():
    model, X, y = fitted()
    sizes = [len(pickle.dumps(model.update(X, y, delay=3))) for _ in range(4)]
    assert max(sizes) - min(sizes) < 100


def test_gaps_labels_and_categories_pass_through():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": rng.normal(size=200), "tool": rng.choice(["a", "b"], 200)})
    X["tool"] = X["tool"].astype("category")
    y = pd.DataFrame({"left": X.dose + (X.tool == "a"), "right": -X.dose, "never": np.nan})
    y += rng.normal(0, NOISE, y.shape)
    X.loc[[3, 150], "dose"] = np.nan
    model = MTOT(missing="impute").fit(X[:100], y[:100])
    frozen = model.predict(X)
    change = model.update(X[100:], y[100:] + 3).predict(X) - frozen
    np.testing.assert_allclose(change.mean(axis=0), [3, 3, np.nan], atol=0.2)


def test_coefficients_include_what_was_learned():
    model, X, y = fitted()
    model.update(X, y + X["dose"][:, None, None])
    change = model.predict(X | {"dose": X["dose"] + 1}) - model.predict(X)
    assert_close(change[0], model.coefficient("dose"))


def test_a_failed_update_changes_nothing_and_fit_starts_afresh():
    model, X, y = fitted()
    before, spoiled = model.update(X, y + 1).predict(X), y.copy()
    spoiled[-1, 0, 0] = np.inf
    for arguments, words in [
        ((X, spoiled), "y"),
        ((X, y[:, :3]), "shape"),
        ((X, y[:5]), "samples"),
        ((X, y * 1e180), "y"),
        ((X, y, 0), "delay"),
        ((X | {"dose": np.nan * X["dose"]}, y), "dose"),
    ]:
        with pytest.raises(ValueError, match=words):
            model.update(*arguments)
    np.testing.assert_array_equal(model.predict(X), before)
    with pytest.raises((TypeError, ValueError), match="y"):
        model.update(X, None)
    fresh = MTOT(**model.get_params()).fit(X, y)
    np.testing.assert_array_equal(model.fit(X, y).predict(X), fresh.predict(X))


def test_a_model_without_error_can_be_updated():
    X = problem(80)[0]
    for y in flatten(X)[:, :3], np.ones(80):
        model = MTOT().fit(X, y).update(X, y)
        assert_close(model.predict(X), y, 1e-6)
        assert_close(model.update(X, y + 1).predict(X), y + 1, 0.05)


def test_another_thread_sees_the_old_model_or_the_new():
    model, X, y = fitted()
    y, one, twin = ramp(y), rows(X, [0]), copy.copy(model)
    allowed = {twin.predict(one).tobytes()}
    allowed |= {twin.update(rows(X, [t]), y[[t]]).predict(one).tobytes() for t in range(200)}
    learner = threading.Thread(target=follow, args=(model, X, y))
    seen = {model.predict(one).tobytes()}
    learner.start()
    while learner.is_alive():
        seen.add(model.predict(one).tobytes())
    assert seen <= allowed
