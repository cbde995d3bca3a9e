import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from scipy.optimize import Bounds, LinearConstraint, lsq_linear, minimize

from mtot import MTOT, MTOTCV
from tests.helpers import assert_close, curved_problem, each, peak_bytes, problem, rows
from tests.stored_models import FEW


@pytest.fixture(scope="module")
def linear():
    X, y = problem(120)
    y += np.tensordot(X["curve"], np.random.default_rng(1).normal(size=(7, 6, 5)), 1)
    return MTOT(alpha=1e-4).fit(X, y), rows(X, slice(4)), y[4:8]


def dense(model, X, i):
    """Sample i's response is `matrix @ curve + rest`."""
    matrix = model.coefficient("curve").reshape(7, -1).T
    return matrix, model.predict(X)[i].reshape(-1) - matrix @ X["curve"][i]


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-1, 0.5), (0, np.linspace(0.1, 2, 7))])
def test_without_a_level_it_is_bounded_least_squares(linear, bounds):
    model, X, target = linear
    weights = np.linspace(0.5, 2, 30).reshape(6, 5)
    found = model.invert(X, "curve", target, bounds=bounds, weights=weights, level=None)
    for i, root in enumerate([np.sqrt(weights).reshape(-1)] * 4):
        matrix, rest = dense(model, X, i)
        wanted = root * (target[i].reshape(-1) - rest)
        best = lsq_linear(root[:, None] * matrix, wanted, bounds, "bvls", tol=1e-14).x
        assert_close(found["curve"][i], best, 1e-7)
    assert ((bounds[0] <= found["curve"]) & (found["curve"] <= bounds[1])).all()
    np.testing.assert_array_equal(found["image"], X["image"])


@pytest.mark.parametrize("level", [None, 0.99])
def test_constraints_are_obeyed(linear, level):
    model, X, target = linear
    rates = np.diff(np.eye(7), axis=0)
    constraints = [LinearConstraint(np.ones(7), 1, 1), LinearConstraint(rates, -0.3, 0.3)]
    found = model.invert(X, "curve", target, bounds=(-0.5, 1), constraints=constraints, level=level)
    curves = found["curve"]
    assert_close(curves.sum(axis=1), np.ones(4), 1e-10)
    assert np.abs(np.diff(curves)).max() <= 0.3 + 1e-10
    if level is None:
        matrix, rest = dense(model, X, 0)
        best = minimize(
            lambda curve: np.mean((matrix @ curve + rest - target[0].reshape(-1)) ** 2),
            np.zeros(7),
            bounds=[(-0.5, 1)] * 7,
            constraints=constraints,
            tol=1e-12,
        )
        assert_close(curves[0], best.x, 1e-4)


def test_limits_are_met_with_no_needless_move():
    X, y = problem(100, output=())
    model = MTOT(alpha=1e-6).fit(X, y)
    low, high = np.quantile(y, [0.3, 0.7])
    before, found = (
        model.predict(X),
        model.invert(X, "curve", at_least=low, at_most=high, level=None),
    )
    assert_close(model.predict(found), np.clip(before, low, high), 1e-6)
    inside = (low <= before) & (before <= high)
    np.testing.assert_array_equal(found["curve"][inside], X["curve"][inside])
    one_sided = model.invert(X, "curve", at_most=high, level=None)
    assert_close(model.predict(one_sided), np.minimum(before, high), 1e-6)


def test_a_target_out_of_reach_stops_at_the_limits_of_trust(linear):
    model, X, target = linear
    assert not model.diagnose(X)["unusual"].any()
    found = model.invert(X, ["curve", "dose"], 100 * target)
    assert not model.diagnose(found)["unusual"].any()
    assert model.diagnose(found, level=0.9)["unusual"].all()
    assert model.diagnose(model.invert(X, "curve", 100 * target, level=None))["unusual"].all()


def test_a_sure_setting_is_preferred_to_a_doubtful_one():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2)) * [1, 0.05]
    model = MTOT().fit(X, X.sum(axis=1) + rng.normal(0, 0.1, 200))
    [[sure, doubtful]] = model.invert(np.zeros((1, 2)), 0, 1.0)
    assert sure == pytest.approx(1, abs=0.05)
    assert abs(doubtful) < 0.02


@pytest.mark.parametrize("n", [50, 400])
def test_a_move_is_shrunk_by_the_standard_error_of_its_effect(n):
    """The move d minimises (b d - miss)² + d² var(b), with var(b) that of least squares."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 1))
    y = 2 * x[:, 0] / n**0.5 + rng.normal(size=n)
    model, start = MTOT().fit(x, y), x.mean(axis=0, keepdims=True)
    [slope] = model.coefficient()
    variance = np.sum((y - model.predict(x)) ** 2) / (n - 2) / np.sum((x - start) ** 2)
    miss = 0.5 * slope
    [[move]] = model.invert(start, 0, model.predict(start) + miss) - start
    assert move == pytest.approx(slope * miss / (slope**2 + variance), rel=0.02)
    assert move < 0.95 * 0.5


def test_a_mask_frees_only_its_entries_and_nan_frees_the_target(linear):
    model, X, _ = linear
    mask, truth = np.arange(7) >= 4, X["curve"].copy()
    truth[:, mask] += 0.3
    target = model.predict(X | {"curve": truth})
    target[:, ::2] = np.nan
    found = model.invert(X, {"curve": mask}, target, level=None)["curve"]
    assert_close(found, truth, 1e-7)
    np.testing.assert_array_equal(found[:, ~mask], X["curve"][:, ~mask])


def test_a_large_input_can_be_varied():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(100, 3))
    X = (latent @ rng.normal(size=(3, 600)) + rng.normal(0, 0.01, (100, 600))).reshape(-1, 30, 20)
    model = MTOT(alpha=1e-3).fit(X, latent[:, :2] + rng.normal(0, 0.01, (100, 2)))
    assert_close(model.predict(model.invert(X[:2], 0, [0.5, -1])), [[0.5, -1]] * 2, 0.02)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_table_comes_back_as_it_went_in(frame):
    rng = np.random.default_rng(0)
    columns = {"tool": rng.choice(["a", "b"], 80), "dose": rng.normal(size=80)}
    columns["focus"] = rng.normal(5e-9, 1e-9, 80)
    X = frame(columns)
    y = (columns["tool"] == "a") + columns["dose"] + 1e9 * columns["focus"]
    model = MTOT(scale_inputs=True).fit(X, y)
    found = model.invert(X, ["focus", "dose"], 5.0, bounds={"dose": (0, 0.1)}, level=None)
    assert type(found) is frame
    assert list(found.columns) == list(X.columns)
    assert list(found["tool"]) == list(X["tool"])
    assert 0 <= found["dose"].min() <= found["dose"].max() <= 0.1
    assert_close(model.predict(found), np.full(80, 5.0), 1e-6)
    np.testing.assert_array_equal(X["dose"], columns["dose"])
    with pytest.raises(ValueError, match="'tool' of X holds no numbers"):
        model.invert(X, "tool", 5.0)


def test_labels_lists_and_single_precision_are_kept():
    X, y = problem(60)
    labelled = X | {
        "curve": xr.DataArray(X["curve"], {"t": range(7)}, ("run", "t"), attrs={"u": 1})
    }
    found = MTOT().fit(labelled, y).invert(labelled, "curve", y[0])["curve"]
    xr.testing.assert_identical(found.copy(data=X["curve"]), labelled["curve"])
    single = list(each(np.float32, X).values())
    found = MTOT().fit(single, np.float32(y)).invert(single, 1, y[0], bounds=(-0.1, 0.1))
    assert [x.dtype for x in found] == [np.float32] * 3
    assert np.abs(found[1].astype(float)).max() <= 0.1


@pytest.fixture(scope="module")
def curved():
    X, y = curved_problem(150)
    return MTOTCV(nonlinear=True, **FEW).fit(X, y), rows(X, slice(3))


@pytest.mark.parametrize("level", [None, 0.99])
def test_a_nonlinear_model_reaches_what_it_can(curved, level):
    model, X = curved
    target = model.predict(X | {"table": 0.6 * X["table"]})
    found = model.predict(model.invert(X, "table", target, level=level))
    assert np.sum((found - target) ** 2) < 0.05 * np.sum((model.predict(X) - target) ** 2)


def test_it_sees_what_update_has_learned():
    X, y = problem(200, output=())
    model = MTOT(alpha=1e-6).fit(X, y).update(X, y + 0.5 * X["dose"])
    found = model.invert(rows(X, slice(5)), "dose", 2.0, level=None)
    assert_close(model.predict(found), np.full(5, 2.0), 1e-7)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"vary": "nothing"}, "'nothing' is no input"),
        ({"vary": []}, "names no setting"),
        ({"vary": {"curve": np.ones(3, bool)}}, "mask for input 'curve'"),
        ({"target": None}, "needs a target"),
        ({"target": np.zeros(4)}, "target has shape"),
        ({"target": np.inf}, "target must be finite"),
        ({"at_least": 1, "at_most": 0}, "at_least is above"),
        ({"weights": -1}, "weights"),
        ({"level": 2}, "level"),
        ({"bounds": (1, 0)}, "no value meets the bounds"),
        ({"bounds": {"dose": (0, 1)}}, "not varied"),
        ({"constraints": LinearConstraint(np.ones(3), 0, 1)}, "each of the 7 settings"),
        ({"constraints": LinearConstraint(np.ones(7), 8), "bounds": (0, 1)}, "no settings meet"),
        ({"constraints": LinearConstraint(np.ones((2, 7)), [0, 1], [0, 1])}, "no settings meet"),
    ],
)
def test_bad_arguments_are_named(linear, arguments, words):
    model, X, _ = linear
    with pytest.raises(ValueError, match=words):
        model.invert(X, **{"vary": "curve", "target": 0.0} | arguments)


def test_a_setting_that_never_varied_is_refused():
    X, y = problem()
    X["curve"][:, 2] = 0.1
    with pytest.raises(ValueError, match=r"entry \[2\] of X\['curve'\] never varied"):
        MTOT().fit(X, y).invert(X, "curve", 0.0)


def test_series_and_dicts_are_matched_by_label():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=["a", "b", "c"])
    model, options = MTOT().fit(X, X[["a", "b"]] * 2), {"vary": ["b", "a"], "level": None}
    for target in pd.Series({"b": 2.0, "a": 1.0}), {"b": 2.0, "a": 1.0}:
        assert_close(model.invert(X[:1], target=target, **options)[["a", "b"]], [[0.5, 1]])
    for bounds in (None, pd.Series({"a": 0.1, "b": 0.2})), Bounds(-1, [0.2, 0.1]):
        found = model.invert(X[:1], target=5.0, bounds=bounds, **options)
        assert_close(found[["a", "b"]], [[0.1, 0.2]])
    with pytest.raises(ValueError, match=r"target has \['c'\]"):
        model.invert(X, target={"c": 1.0}, **options)


def test_random_bounded_problems_reach_the_least_cost():
    rng = np.random.default_rng(0)
    for _ in range(150):
        k, q = rng.integers(1, 12), rng.integers(1, 15)
        Z, units = rng.normal(size=(60, k)), 10 ** rng.uniform(-2, 2, k)
        model = MTOT().fit(Z * units, Z @ rng.normal(size=(k, q)) + rng.normal(size=(60, q)))
        target, bounds = rng.normal(0, 5, q), rng.random((2, k)) * [[-1], [1]]
        found = model.invert(Z[:1] * units, 0, target, bounds=bounds * units, level=None)
        best = lsq_linear(model.coef_ * units, target - model.intercept_, bounds, "bvls", tol=1e-14)
        assert np.sum((model.predict(found) - target) ** 2) < 2 * best.cost + 1e-9 * target @ target


@pytest.mark.parametrize("level", [None, 0.99])
def test_constraints_hold_with_more_settings_than_responses(level):
    rng = np.random.default_rng(0)
    for _ in range(40):
        X, matrix = rng.normal(size=(60, 8)), rng.normal(size=(12, 8))
        model = MTOT().fit(X, X @ rng.normal(size=(8, 2)) + rng.normal(size=(60, 2)))
        limits = {"bounds": (-1, 1), "constraints": LinearConstraint(matrix, -1, 1)}
        found = model.invert(X[:3], 0, rng.normal(0, 9, 2), level=level, **limits)
        assert np.abs(found @ matrix.T).max() < 1 + 1e-10


def test_an_answer_does_not_depend_on_earlier_calls():
    rng = np.random.default_rng(0)
    X = {"knobs": rng.normal(size=(80, 3)), "other": rng.normal(size=(80, 2))}
    y = np.hstack(list(X.values())) @ rng.normal(size=(5, 4)) + 0.1 * rng.normal(size=(80, 4))
    model, high = MTOT().fit(X, y), np.full(3, 0.1)
    some = {name: x[:2] for name, x in X.items()}

    def check(vary, **arguments):
        fresh = pickle.loads(pickle.dumps(model))
        found, expected = (m.invert(some, vary, 3.0, **arguments) for m in (model, fresh))
        np.testing.assert_array_equal(found[vary], expected[vary])

    check("knobs", bounds=(None, high))
    high += 1  # the same object, with other values
    check("knobs", bounds=(None, high))
    check("knobs", bounds=(None, high), level=0.5)
    model.update(X, y + X["knobs"][:, :1])
    check("knobs", bounds=(None, high), level=0.5)
    check("other")


KNOBS = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=["a", "b", "c"])
SPLIT = {"pair": KNOBS[["a", "b"]], "c": KNOBS["c"]}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(0, [0.3, 0.2, 0.1]),
        [(0, 0.3), (None, 0.2), (0, 0.1)],
        (None, {"b": 0.2, "c": 0.3, "a": 0.1}),
        (0, pd.Series({"b": 0.2, "c": 0.3, "a": 0.1})),
        (0, pl.DataFrame({"b": [0.2], "c": [0.3], "a": [0.1]})),
        {"b": (0, 0.2), "c": (0, 0.3), "a": (0, 0.1)},
    ],
)
@pytest.mark.parametrize("n", [1, 3])
def test_every_form_of_bounds_names_the_same_settings(bounds, n):
    for X, vary in (KNOBS, ["c", "b", "a"]), (SPLIT, {"c": True, "pair": ["b", "a"]}):
        model = MTOT().fit(X, KNOBS.sum(axis=1))
        start = X[:n] if X is KNOBS else rows(X, slice(n))
        plan = model.invert(start, vary, 9.0, bounds=bounds, level=None)
        assert_close(plan if X is KNOBS else pd.concat(plan, axis=1), [[0.1, 0.2, 0.3]] * n)


@pytest.mark.parametrize(
    ("X", "vary", "bounds", "words"),
    [
        (KNOBS, ["c", "b", "a"], (0, [1, 2, 3]), "in the order of its columns at fit"),
        (KNOBS, ["a", "b"], [(-1, 0), (1, 2)], r"is read as \(low, high\)"),
        (dict(KNOBS[:2]), ["a", "b"], (0, [1, 2]), "is broadcast to each varied input"),
    ],
)
def test_bounds_with_two_readings_warn(X, vary, bounds, words):
    model = MTOT().fit(KNOBS if X is KNOBS else dict(KNOBS), KNOBS.sum(axis=1))
    with pytest.warns(UserWarning, match=words):
        model.invert(X, vary, 9.0, bounds=bounds, level=None)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize(("dtype", "word"), [(bool, "booleans"), (int, "integers")])
def test_a_switch_or_a_count_does_not_become_a_fraction_in_silence(frame, dtype, word):
    X = frame({"purge": (KNOBS["a"] > 0).to_numpy(dtype), "dose": KNOBS["b"].to_numpy()})
    model = MTOT().fit(X, 2.0 * (KNOBS["a"] > 0) + KNOBS["b"])
    with pytest.warns(UserWarning, match=f"column 'purge' of X holds {word}"):
        model.invert(X, "purge", 1.0)


def test_imputed_values_come_back_with_the_plan():
    X = KNOBS.assign(b=KNOBS["a"] + 0.1 * KNOBS["b"], d=KNOBS["a"] + 0.1 * KNOBS["c"])
    model, planned = MTOT(missing="impute").fit(X, X["a"] + 2 * X["b"]), X[:3].copy()
    planned.loc[1, "b"] = np.nan
    plan = model.invert(planned, "a", 0.5, level=None)
    assert_close(model.predict(plan), [0.5] * 3, 1e-7)
    assert plan["b"][[0, 2]].equals(X["b"][[0, 2]])


def test_one_target_is_not_repeated_for_each_sample():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4))
    model = MTOT(4, 4).fit(X[:40], X[:40] @ rng.normal(size=(4, 5000)))
    model.invert(X[:1], 0, 0.0, level=None)
    assert peak_bytes(lambda: model.invert(X, 0, 0.0, level=None)) < 8 * 300 * 5000 / 4
