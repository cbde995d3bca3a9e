import copy
import gc
import pickle
import tracemalloc
import weakref

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest

import mtot
from benchmarks import trust
from mtot import MTOT, MTOTCV
from mtot._diagnostics.quantiles import exceeded_with, tabulate
from tests.helpers import FIXTURES, assert_close, each, problem, rows


def sensors(n, seed=0):
    """A noisy image of low rank, two settings that move together, and a curve from them."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(0)
    latent, level = rng.normal(size=(n, 4)), rng.normal(size=n)
    patterns = np.einsum("ki,kj->kij", fixed.normal(size=(4, 14)), fixed.normal(size=(4, 12)))
    X = {
        "image": np.tensordot(latent, patterns, 1) + 0.2 * rng.normal(size=(n, 14, 12)),
        "power": 300 + 20 * level,
        "heat": 0.001 * (level + 0.1 * rng.normal(size=n)),
    }
    y = np.column_stack([latent, level]) @ fixed.normal(size=(5, 25))
    return X, y + 0.3 * rng.normal(size=y.shape)


X, y = sensors(300)
X_NEW, Y_NEW = sensors(3000, seed=1)
FEW, Y_FEW = rows(X_NEW, slice(100)), Y_NEW[:100]
MODELS = {
    "truncated": MTOT(4, 5),
    "whole": MTOT(alpha=0.01),
    "paper": MTOT(4, 6, fit_intercept=False),
    "search": MTOTCV(),
    "imputing": MTOTCV(missing="impute"),
    "nonlinear": MTOTCV(nonlinear=True),
}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param].fit(X, y)


def test_the_checks_together_raise_false_alarms_at_the_level(model):
    report = pd.DataFrame(model.diagnose(X_NEW, Y_NEW))
    assert list(report) == ["t2", "q_image", "q_power", "q_heat", "residual", "unusual", "cause"]
    assert report["unusual"].equals((report.iloc[:, :5] > 1).any(axis=1))
    assert report["unusual"].equals(report["cause"] != "")
    assert report["unusual"].mean() < 0.025
    for response in None, Y_NEW:
        assert 0.06 < model.diagnose(X_NEW, response, 0.9)["unusual"].mean() < 0.15


def test_each_fault_is_found_by_its_own_check(model):
    stuck = FEW["image"].copy()
    stuck[:, 3] = 1
    faults = {
        "q_image": (FEW | {"image": stuck}, None),
        "t2": (FEW | {"heat": FEW["heat"] + 0.0015}, None),  # in range, but not for that power
        "residual": (FEW, Y_FEW + 1.5 * (np.arange(25) < 3)),
    }
    for cause, data in faults.items():
        assert np.mean(model.diagnose(*data)["cause"] == cause) > 0.85, cause


def test_it_survives_files_pickles_and_streaming(model, tmp_path):
    expected = model.diagnose(FEW, Y_FEW)
    band = model.predict_interval(FEW, band=True)
    model.save(tmp_path / "model")
    for other in mtot.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_equal(other.diagnose(FEW, Y_FEW), expected)
        assert np.array_equal(other.predict_interval(FEW, band=True), band)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["image"], file["y"] = FEW["image"], Y_FEW
        lazy = each(lambda x: da.from_array(x, 30), FEW)
        for data in (FEW | {"image": file["image"]}, file["y"]), (lazy, da.from_array(Y_FEW, 40)):
            found = model.diagnose(*data)
            for name in "t2", "q_image", "residual":
                assert_close(found[name], expected[name])
            assert_close(model.predict_interval(data[0], band=True), band)


@pytest.mark.parametrize("name", ["waveform", "jump"])
def test_the_studies(name):
    (study, deviation), rng = trust.draw(name, seed=7), np.random.default_rng(0)
    X, y, key = study.X_test, study.y_test, list(study.X_test)[1]
    for model in *trust.models_of(name).values(), MTOT(alpha=1e-6):
        model.fit(study.X_train, study.y_train)
        assert model.diagnose(X, y)["unusual"].mean() <= 0.025
        stuck = model.diagnose(X | {key: trust.with_stuck_row(X[key], rng)})
        assert np.mean(stuck["cause"] == f"q_{key}") >= 0.9
        assert model.diagnose(X, trust.with_scratch(y, 5 * deviation, rng))["unusual"].mean() >= 0.9


def test_t2_is_hotellings():
    x = (
        np.random.default_rng(0).normal(size=(400, 5))
        @ np.triu(np.ones((5, 5)))
        * [1, 1e3, 1, 5, 9]
    )
    centred = x - x.mean(axis=0)
    expected = np.sum(centred * np.linalg.solve(np.cov(x.T), centred.T).T, axis=1)
    ratios = MTOT().fit(x, x[:, 0]).diagnose(x)["t2"] / expected
    assert_close(ratios, np.full(400, ratios[0]), 1e-5)


def test_an_input_that_never_varied_may_not_start_to():
    inputs = X | {"valve": np.full(300, 0.1), "spare": np.zeros((300, 12))}
    model = MTOTCV().fit(inputs, y)
    assert model.diagnose(each(np.float32, inputs))["unusual"].mean() < 0.03
    for name in "valve", "spare":
        assert set(model.diagnose(inputs | {name: inputs[name] + 0.01})["cause"]) == {f"q_{name}"}


def test_gaps_raise_no_alarms_and_hide_no_faults():
    rng = np.random.default_rng(0)

    def gappy(x):
        return np.where(rng.random(x.shape) < 0.1, np.nan, x)

    def with_mask(inputs):
        return inputs | {"image": np.where(np.eye(14, 12), np.nan, inputs["image"])}

    new, response = with_mask(rows(X_NEW, slice(300))), Y_NEW[:300]
    for inputs in X, X | {"image": gappy(X["image"])}:
        model = MTOTCV(missing="impute").fit(with_mask(inputs), gappy(y))
        for data in new, each(gappy, new), new | {"heat": new["heat"] * np.nan}:
            assert model.diagnose(data, gappy(response))["unusual"].mean() < 0.04
        spotted = new["image"] + 3 * (np.arange(12) == 5)
        assert model.diagnose(new | {"image": gappy(spotted)})["unusual"].mean() > 0.9
    assert np.isnan(model.diagnose(new, response * np.nan)["residual"]).all()


def test_one_wild_training_sample_does_not_blind_the_chart():
    spoiled = y.copy()
    spoiled[17] += 5
    report = MTOTCV().fit(X, spoiled).diagnose(FEW, Y_FEW + 2.5 * (np.arange(25) < 3))
    assert report["unusual"].mean() > 0.9


@pytest.mark.parametrize("estimator", [MTOT(alpha=0.01), MTOTCV()], ids=repr)
def test_the_training_arrays_may_change_or_go_after_the_fit(estimator):
    expected = estimator.fit(X, y).diagnose(FEW, Y_FEW)
    inputs, response = copy.deepcopy((X, y))
    estimator.set_params(n_threads=1).fit(inputs, response)
    inputs["image"][:], response[:] = 0, 0
    image = weakref.ref(inputs.pop("image"))
    gc.collect()
    assert image() is None
    np.testing.assert_equal(estimator.diagnose(FEW, Y_FEW), expected)


@pytest.mark.parametrize("output", [(6, 5), (90, 70)], ids=["put off", "at once"])
@pytest.mark.parametrize("params", [{}, {"robust": True}, {"scale_output": True}], ids=str)
def test_no_later_change_to_an_argument_reaches_what_a_fit_says_of_itself(output, params):
    def answers(spoil):
        (inputs, response), weights = problem(output=output), np.linspace(1, 2, 60)
        basis, new = np.eye(7, 4), rows(inputs, [0, 1])
        model = MTOT(3, 2, input_basis=["tucker", basis, "tucker"], **params)
        model.fit(inputs, response, weights)
        for array in (*inputs.values(), response, weights, basis) if spoil else ():
            array[:] = 7
        return model.loss_curve_, model.summary(), model.predict_interval(new, band=True)

    np.testing.assert_equal(answers(spoil=True), answers(spoil=False))


@pytest.mark.parametrize("estimator", [MTOT(alpha=0.01), MTOTCV()], ids=repr)
def test_a_model_that_is_yet_to_be_appraised_holds_few_copies_of_its_samples(estimator):
    rng = np.random.default_rng(0)
    inputs = list(rng.normal(size=(3, 400, 60)).cumsum(axis=2))
    response = sum(inputs)[:, ::3] + rng.normal(size=(400, 20))
    estimator.fit(inputs, response)  # the first fit also imports
    tracemalloc.start()
    try:
        estimator.fit(inputs, response)
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 6 * sum(x.nbytes for x in (*inputs, response))


@pytest.mark.parametrize("n", [4, 5, 9])
def test_few_samples(n):
    inputs, response = problem(n)
    for model in MTOT(1, 1, alpha=1), MTOTCV(), MTOTCV(nonlinear=True):
        report = model.fit(inputs, response).diagnose(inputs, response)
        assert np.isfinite(report["t2"] + report["residual"]).all()
        assert np.isfinite(model.predict_interval(inputs, band=True)).all()


@pytest.mark.parametrize("name", ["search", "fixed"])
def test_an_old_model_says_what_needs_a_refit(name):
    old = mtot.load(FIXTURES / f"format1_{name}.npz")
    for model in old, pickle.loads(pickle.dumps(old)), MTOTCV().fit(*problem(3)):
        with pytest.raises(ValueError, match="diagnose needs a refit"):
            model.diagnose(None)
        with pytest.raises(ValueError, match="band=True needs a refit"):
            model.predict_interval(None, band=True)


def test_bad_arguments():
    model = MTOT().fit(rows(X, slice(50)), y[:50])
    assert "residual" not in model.diagnose(X)
    with pytest.raises(ValueError, match="as many parameters as samples"):
        model.diagnose(X, y)
    with pytest.raises(ValueError, match="level must be between 0 and 1"):
        model.diagnose(X, level=99)
    with pytest.raises(ValueError, match="y contains NaN"):
        MTOT(2, 2).fit(X, y).diagnose(X, y * np.nan)


@pytest.mark.parametrize(
    "draw",
    [lambda rng, n: rng.chisquare(3, n), lambda rng, n: rng.pareto(3, n)],
    ids=["light", "heavy"],
)
def test_quantiles_are_exceeded_as_often_as_they_say(draw):
    rng = np.random.default_rng(0)
    tables, new = [tabulate(draw(rng, 100)) for _ in range(300)], draw(rng, 20_000)
    for chance, least in (0.3, 0.95), (0.05, 0.9), (0.003, 0.2):
        found = np.mean([np.mean(new > exceeded_with(table, chance)) for table in tables])
        assert least * chance < found < 1.25 * chance


def test_q_sees_a_small_fault_though_the_models_bases_leave_out_a_pattern():
    rng, grid = np.random.default_rng(0), np.linspace(-1, 1, 30)
    u, v = np.meshgrid(grid, grid)
    causes = rng.normal(size=(400, 4))
    x = np.tensordot(causes, [u, v, u * v, u**2 + v**2], 1) + rng.normal(0, 0.1, (400, 30, 30))
    model = MTOT(2).fit(x[:300], causes[:300])
    x[300:, 24] += 0.4
    assert (model.diagnose(x[300:])["q_0"] > 1).mean() > 0.9
