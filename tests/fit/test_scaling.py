import dask.array as da
import numpy as np
import pytest
from sklearn.metrics import r2_score

import mtot
from mtot import MTOT, MTOTCV, tensor
from tests.helpers import assert_close, each, problem, rows

X, y = problem(n=80)
X = X | {"image": X["image"] * [1e-3, 1, 1e2, 1e5], "curve": X["curve"] * np.logspace(0, 4, 7)}
y = y * [1e4, 1, 1e-2, 1, 10]
RULES = [(True, (1, 2)), (2, (2,)), (-2, (1,)), ((1, 2), (1, 2))]


def spreads(array, modes):
    pooled = tuple(axis for axis in range(array.ndim) if axis not in modes)
    return np.sqrt(array.var(axis=0, keepdims=True).mean(axis=pooled, keepdims=True))[0]


@pytest.mark.parametrize(("rule", "modes"), RULES)
@pytest.mark.parametrize("ranks", [None, 3])
def test_it_equals_a_fit_on_scaled_data(rule, modes, ranks):
    scaled, unit = X | {"image": X["image"] / spreads(X["image"], modes)}, spreads(y, modes)
    plain = MTOT(ranks, ranks, alpha=0.1).fit(scaled, y / unit)
    model = MTOT(ranks, ranks, alpha=0.1, scale_inputs=[rule, False, False], scale_output=rule)
    model.fit(X, y)
    assert_close(model.predict(X) / unit, plain.predict(scaled))
    assert_close(model.predict_interval(X) / unit, plain.predict_interval(scaled), 1e-7)
    assert_close(model.diagnose(X, y)["t2"], plain.diagnose(scaled, y / unit)["t2"], 1e-5)
    terms = [tensor.contract(X[name], model.coefficient(name), X[name].ndim - 1) for name in X]
    assert_close((sum(terms) + model.intercept_) / unit, plain.predict(scaled), 1e-8)
    assert_close(model.contributions(X)["image"] / unit, terms[0] / unit)


@pytest.mark.parametrize(("rule", "ranks"), [(2, 3), (True, None), (1, (None, 2))])
def test_bases_cores_and_scores_are_in_the_datas_units(rule, ranks):
    model = MTOT(ranks, ranks, alpha=0.1, scale_inputs=rule, scale_output=rule).fit(X["image"], y)
    bases = [*model.input_bases_[0], *model.output_bases_]
    assert_close(tensor.multi_mode_product(model.cores_[0], bases), model.coefficient())
    for basis in bases:
        assert_close(basis.T @ basis, np.eye(basis.shape[1]))
    centred = X["image"] - X["image"].mean(axis=0)
    scores = tensor.multi_mode_product(centred, bases[:2], (1, 2), transpose=True)
    assert_close(model.transform(X["image"]), scores.reshape(80, -1))


@pytest.mark.parametrize(
    "model",
    [MTOT(3, 2, alpha=0.01, missing="impute"), MTOTCV(missing="impute"), MTOTCV(nonlinear=True)],
    ids=["fixed", "search", "nonlinear"],
)
def test_units_do_not_matter(model, tmp_path):
    rng = np.random.default_rng(1)
    gaps = 0.05 * (model.missing == "impute")
    gappy = each(lambda x: np.where(rng.random(x.shape) < gaps, np.nan, x), X | {"y": y})
    units = each(lambda x: 2.0 ** rng.integers(-20, 20, x.shape[1:]), gappy)
    found = []
    for data in gappy, {name: x * units[name] for name, x in gappy.items()}:
        inputs = {name: data[name] for name in X}
        model.set_params(scale_inputs=True, scale_output=True).fit(inputs, data["y"])
        found.append(model.predict(inputs))
    assert_close(found[1] / units["y"] / y.std(axis=0), found[0] / y.std(axis=0), 1e-5)
    model.save(tmp_path / "model")
    assert np.array_equal(mtot.load(tmp_path / "model").predict(inputs), found[1])


def test_stored_and_single_precision_data(tmp_path):
    model = MTOT(3, 2, alpha=0.01, scale_inputs=True, scale_output=-1)
    expected = model.fit(X, y).predict(X) / y.std(axis=0)
    np.save(tmp_path / "y", y)
    for inputs, response, tol in (
        (X, np.load(tmp_path / "y.npy", mmap_mode="r"), 1e-9),
        (each(lambda x: da.from_array(x, 30), X), da.from_array(y, 30), 1e-9),
        (each(np.float32, X), np.float32(y), 1e-4),
    ):
        predicted = model.fit(inputs, response).predict(inputs)
        assert predicted.dtype == response.dtype
        assert_close(np.asarray(predicted) / y.std(axis=0), expected, tol)


def test_constant_channels_are_not_blown_up():
    x = np.column_stack([X["dose"], np.zeros(80), 1e9 + 1e-7 * (np.arange(80) % 2)])
    response = np.column_stack([2 * X["dose"], np.full(80, 0.1)])
    model = MTOT(scale_inputs=True, scale_output=True).fit(x, response)
    assert_close(model.coef_, [[2, 0, 0], [0, 0, 0]])
    assert_close(model.predict(x), response)


def test_each_fold_learns_its_own_scales():
    search = MTOTCV([2], [2], alphas=0.1, smoothing=0, input_weights=None, scale_inputs=True)
    search.fit(X, y)
    refit = MTOT(**search.best_params_).fit(rows(X, slice(16, None)), y[16:])
    error = np.mean((refit.predict(rows(X, slice(16))) - y[:16]) ** 2)
    assert_close(search.cv_results_["split0_error"], [error], 1e-8)


@pytest.mark.parametrize("small_matters", [True, False])
def test_the_default_search_scales_short_modes_where_that_helps(small_matters):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(260, 3, 30)).cumsum(axis=2)
    response = x[:, int(small_matters)] @ rng.normal(size=(30, 4)) + rng.normal(size=(260, 4))
    x *= np.array([[1e3], [1], [30]])
    auto, never = (MTOTCV(scale_inputs=rule).fit(x[:60], response[:60]) for rule in ("auto", False))
    assert auto.best_params_["scale_inputs"] == ([(1,)] if small_matters else False)
    unexplained = [1 - model.score(x[60:], response[60:]) for model in (auto, never)]
    assert unexplained[0] <= (0.5 if small_matters else 1) * unexplained[1]


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"scale_inputs": 0}, "scale_inputs has no mode 0"),
        ({"scale_inputs": 3}, "there are 2 after"),
        ({"scale_inputs": {"image": 2, "curve": 2, "dose": True}}, r"scale_inputs\['curve'\]"),
        ({"scale_inputs": "all"}, "scale_inputs must be"),
        ({"scale_output": 1.5}, "scale_output must be True, False, a mode"),
    ],
)
def test_bad_rules(params, message):
    for estimator in MTOT, MTOTCV:
        with pytest.raises((TypeError, ValueError), match=message):
            estimator(**params).fit(X, y)


def test_the_score_of_each_entry():
    weights, flat = np.arange(80.0), y.reshape(80, -1)
    model = MTOT(2, 1, missing="impute").fit(X, y)
    predicted = model.predict(X).reshape(80, -1)
    expected = r2_score(flat, predicted, sample_weight=weights, multioutput="raw_values")
    assert_close(model.score(X, y, weights, per_entry=True), expected.reshape(6, 5))
    gappy = y.copy()
    gappy[:, 0, 0] = np.nan
    assert np.flatnonzero(np.isnan(model.score(X, gappy, per_entry=True))).tolist() == [0]
