"""MTOTCV(nonlinear=True), as a user meets it."""

import itertools
import pickle

import dask.array as da
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
import zarr
from sklearn.model_selection import LeaveOneOut, RepeatedKFold, cross_val_score

import mtot
from mtot import MTOTCV, Inputs, datasets, metrics
from mtot._gp import objective
from tests.helpers import FIXTURES, assert_close, curved_problem, each, rows

X, y = curved_problem()
X_NEW, Y_NEW = curved_problem(500, seed=1)
NARROW = {"input_ranks": [None], "input_weights": None, "input_smoothing": 0, "nonlinear": True}


@pytest.fixture(scope="module")
def model():
    return MTOTCV(nonlinear=True, n_threads=1).fit(X, y)


def test_it_learns_what_no_linear_model_can(model):
    assert model.linear_.score(X_NEW, Y_NEW) < 0.7 < 0.99 < model.score(X_NEW, Y_NEW)
    low, high = model.predict_interval(X_NEW, 0.9)
    assert 0.87 < np.mean((low < Y_NEW) & (high > Y_NEW)) < 0.97
    assert_close(model.intercept_, model.predict(each(lambda x: 0 * x[:1], X))[0])


def test_the_output_is_truncated_as_the_linear_models_is():
    whole = MTOTCV(nonlinear=True, output_ranks=[None], smoothing=0)
    study = datasets.make_cone(100, size=30, noise=0.2, seed=0)
    errors = [
        metrics.msee(study.signal_test, m.fit(study.X_train, study.y_train).predict(study.X_test))
        for m in (MTOTCV(nonlinear=True), whole)
    ]
    assert errors[0] < errors[1] / 2


def test_the_linear_part_is_the_default_model(model):
    linear, default = model.linear_, MTOTCV(n_threads=1).fit(X, y)
    assert linear.get_params() == default.get_params()
    assert linear.summary() == default.summary()
    assert np.array_equal(linear.predict_interval(X), default.predict_interval(X))
    assert np.array_equal(linear.coefficient("table"), default.coefficient("table"))
    for call in model.coefficient, lambda: model.cores_, lambda: model.contributions(X):
        with pytest.raises(ValueError, match=r"use linear_\.c"):
            call()
    assert not hasattr(model, "coef_")


def test_summary_and_plot_show_the_gain_and_the_inputs(model):
    report, text = model._fitted.nonlinear, model.summary()
    assert f"{1 - report.errors[1] / report.errors[0]:.1%}" in text
    assert report.uses[2] < 0.01 < report.uses[:2].min()
    plt.switch_backend("agg")
    left, right = mtot.plot.members(model).axes
    assert_close([bar.get_width() for bar in left.patches], 100 * report.errors / report.errors[0])
    assert right.get_yticklabels()[0].get_text() == "idle"
    plt.close("all")
    with pytest.raises(ValueError, match="no nonlinear members"):
        mtot.plot.members(model.linear_)


def test_threads_order_and_units_do_not_matter(model):
    expected = model.predict(X_NEW)
    assert np.array_equal(MTOTCV(nonlinear=True, n_threads=3).fit(X, y).predict(X_NEW), expected)

    def changed(X):
        return {"idle": X["idle"] * 1e-9, "table": X["table"], "curve": X["curve"] * 1e6 + 5e6}

    other = MTOTCV(nonlinear=True).fit(changed(X), 1e3 * y)
    assert_close(other.predict(changed(X_NEW)), 1e3 * expected, 1e-4)


def test_copies_and_one_sample(model, tmp_path, monkeypatch):
    model.save(tmp_path / "model")
    for copy in mtot.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(copy.predict_interval(X_NEW), model.predict_interval(X_NEW))
        assert np.array_equal(copy.linear_.predict_interval(X), model.linear_.predict_interval(X))
        assert copy.summary() == model.summary()
    with pytest.raises(ValueError, match=r"X\['idle'\] contains NaN"):
        model.predict(X | {"idle": X["idle"] * np.nan})
    monkeypatch.setattr(MTOTCV, "_open_aligned", None)  # so only the one compiled call is left
    assert_close(model.predict(rows(X, [7])), model.predict(X)[7:8])


@pytest.mark.parametrize("kind", ["npz", "pickle"])
def test_format_2_still_opens(kind):
    """Never rewrite these files: they stand for the models that users have saved."""
    path = FIXTURES / f"format2_nonlinear.{kind}"
    loaded = mtot.load(path) if kind == "npz" else pickle.loads(path.read_bytes())
    with np.load(FIXTURES / "format2_expected.npz") as expected:
        inputs = {name: expected[name] for name in (*X, "tool")}
        assert_close(loaded.predict(inputs), expected["predicted"], 1e-8)
        assert_close(loaded.linear_.predict(inputs), expected["linear"], 1e-8)
        # That release took a gap's effect from finite differences, and not from the slopes.
        assert_close(loaded.predict_interval(inputs), expected["interval"], 1e-5)
        assert_close(loaded.predict_interval(inputs, band=True), expected["band"], 1e-5)
        for name in "t2", "q_curve", "residual":
            assert_close(loaded.diagnose(inputs, expected["y"])[name], expected[name], 1e-5)
    assert list(loaded.predict(inputs, labels=True).depth) == [1, 2, 4, 8]
    assert list(loaded._fitted.schema.labels[1].names) == ["pressure", "speed"]


def test_float32(monkeypatch):
    single = MTOTCV(**NARROW).fit(each(np.float32, X), np.float32(y))
    assert single.predict(X_NEW).dtype == np.float64
    monkeypatch.setattr(MTOTCV, "_open_aligned", None)
    predicted = single.predict(each(np.float32, X_NEW))
    assert predicted.dtype == np.float32
    assert metrics.mspe(Y_NEW, predicted) < 0.01 * Y_NEW.var(axis=0).mean()


def test_the_best_member_alone():
    alone = MTOTCV(average=False, **NARROW).fit(X, y)
    report = alone._fitted.nonlinear
    assert (
        report.shares[report.errors.argmin()]
        == len(alone._fitted.model.terms["nonlinear"].parts)
        == 1
    )
    assert alone.score(X_NEW, Y_NEW) > 0.99


@pytest.mark.parametrize(
    "cv", [5, LeaveOneOut(), RepeatedKFold(n_splits=3, n_repeats=7, random_state=0)]
)
def test_splits_groups_and_samples_without_weight(cv):
    inputs, response = rows(X, slice(70)), y[:70, 0, :3].copy()
    groups = np.arange(70) // 2 if cv == 5 else None
    weights = np.arange(70) != 0 if cv == 5 else None
    response[0] += 1e3 * (cv == 5)
    model = MTOTCV(cv=cv, alphas=[0.01, 1], **NARROW).fit(inputs, response, weights, groups)
    assert model.score(X_NEW, Y_NEW[:, 0, :3]) > 0.9


@pytest.mark.parametrize("width", [2, 8])
def test_gaps_and_masks(width):
    rng, response = np.random.default_rng(3), y[:, :width, 0].copy()
    response[rng.random(response.shape) < 0.25] = np.nan
    response = np.column_stack([response, np.full(150, np.nan)])
    gappy = X | {"curve": np.where(rng.random((150, 30)) < 0.2, np.nan, X["curve"])}
    gappy["curve"][:, 4] = np.nan
    predicted = MTOTCV(missing="impute", **NARROW).fit(gappy, response).predict(X_NEW)
    assert np.isnan(predicted[:, -1]).all()
    assert (
        metrics.mspe(Y_NEW[:, :width, 0], predicted[:, :-1]) < 0.04 * y[:, :width, 0].var(0).mean()
    )


@pytest.mark.parametrize("source", ["memmap", "hdf5", "zarr", "dask"])
def test_landmarks_on_stored_data(source, tmp_path, monkeypatch):
    monkeypatch.setattr("mtot._gp.landmarks.MOST_LANDMARKS", 150)
    monkeypatch.setattr("mtot._gp.landmarks._USUAL_LANDMARKS", 150)
    monkeypatch.setattr("mtot._gp.landmarks._LEARNING_ROWS", (50, 150))
    model, response = MTOTCV(alphas=[0.01, 1], **NARROW), Y_NEW[:, 0]
    expected = model.fit(X_NEW, response).predict(X_NEW)
    assert max(len(term.landmarks) for term in model._fitted.model.terms["nonlinear"].parts) <= 150
    assert model.score(X, y[:, 0]) > 0.99
    with h5py.File(tmp_path / "data", "w") as file:

        def store(name, x):
            np.save(tmp_path / name, x)
            return {
                "memmap": lambda: np.load(tmp_path / f"{name}.npy", mmap_mode="r"),
                "hdf5": lambda: file.create_dataset(name, data=x),
                "zarr": lambda: zarr.array(x),
                "dask": lambda: da.from_array(x, 200),
            }[source]()

        stored = {name: store(name, x) for name, x in X_NEW.items()}
        assert_close(model.fit(stored, store("y", response)).predict(stored), expected, 1e-4)


@pytest.mark.parametrize("case", ["duplicates", "a constant", "all constant", "constant y", "five"])
def test_degenerate_data(case):
    index = {"duplicates": np.arange(200) // 2, "five": np.arange(5)}.get(case, np.arange(100))
    inputs, response = rows(X, index), y[index, 0] * (case != "constant y")
    if case == "a constant":
        inputs |= {"idle": np.ones(100), "flat": np.full((100, 12), 0.1)}
    inputs = each(np.ones_like, inputs) if case == "all constant" else inputs
    model = MTOTCV(nonlinear=True).fit(inputs, response)
    assert np.isfinite(model.predict_interval(inputs)).all()
    assert "nonlinear members" in model.summary()
    if case in ("all constant", "constant y"):
        assert_close(model.predict(inputs), response * 0 + response.mean(0))
    elif case != "five":
        assert model.score(inputs | rows(X, index + 50), y[index + 50, 0]) > 0.95


def test_scikit_learn_and_progress(capsys):
    model = MTOTCV(progress=True, **NARROW)
    assert cross_val_score(model, Inputs(X), y[:, 0, 0], cv=2).min() > 0.9
    assert "fits" in capsys.readouterr().err
    with pytest.raises(TypeError, match="nonlinear must be True or False"):
        MTOTCV(nonlinear="yes").fit(X, y)


def test_ctrl_c_stops_every_member_at_once(monkeypatch, press_ctrl_c):
    calls, add = itertools.count(), objective.add_matern

    def interrupting(*arguments):
        if next(calls) == 3:
            press_ctrl_c()
        return add(*arguments)

    monkeypatch.setattr(objective, "add_matern", interrupting)
    with pytest.raises(KeyboardInterrupt):
        MTOTCV(n_threads=2, **NARROW).fit(X_NEW, Y_NEW[:, 0])
    assert next(calls) < 15
