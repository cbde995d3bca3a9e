"""MTOTCV: its scores are those of refits, or close to them, and its model is what it says it is."""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

from benchmarks.shared import reference_inputs
from mtot import MTOT, MTOTCV, datasets, metrics
from mtot._search import exact, folds, ridge
from tests.helpers import assert_close, each, problem, rows

X, y = problem(n=63, output=(9, 8), noise=3.0)
SMALL = {"input_weights": None, "input_smoothing": 0, "smoothing": 0, "alphas": [0, 0.1]}


def member(search, row):
    """The MTOT that a row of cv_results_ stands for."""
    results = search.cv_results_
    return MTOT(
        **{k: results[k][row] if k in results else v for k, v in search.best_params_.items()}
    )


def check_against_refits(search, X, y, splits, weights=None, count=12, rtol=1e-6):
    results = search.cv_results_
    weights = np.ones(len(y)) if weights is None else weights
    some = np.random.default_rng(0).permutation(len(results["rank"]))[:count]
    for row in [*some, results["rank"].argmin()]:
        errors = []
        for train, test in splits:
            model = member(search, row).fit(rows(X, train), y[train], weights[train])
            predicted = model.predict(rows(X, test))
            errors.append(metrics.mspe(y[test], predicted, sample_weight=weights[test]))
        found = [results[f"split{i}_error"][row] for i in range(len(splits))]
        np.testing.assert_allclose(found, errors, rtol=3 * rtol)
        pooled = np.average(errors, weights=[weights[test].sum() for _, test in splits])
        np.testing.assert_allclose(results["mean_error"][row], pooled, rtol=rtol)


@pytest.mark.parametrize("output", [(), (12,), (9, 8), (8, 3, 2), (20, 15)])
@pytest.mark.parametrize("n", [20, 63])
def test_stepwise_scores_equal_refits(n, output):
    X, y = problem(n, output, noise=3.0)
    X["curve"] = np.hstack([X["curve"], np.sin(X["curve"])])  # long enough to be smoothed
    check_against_refits(MTOTCV(search="stepwise").fit(X, y), X, y, list(KFold(5).split(y)))


@pytest.mark.parametrize("output", [(), (12,), (9, 8), (8, 3, 2), (20, 15)])
def test_default_scores_are_close_to_refits(output):
    X, y = problem(200, output, noise=3.0)
    check_against_refits(MTOTCV().fit(X, y), X, y, list(KFold(5).split(y)), count=0, rtol=0.05)


@pytest.mark.parametrize(
    "search",
    [
        MTOTCV.paper().set_params(max_iter=1000),
        MTOTCV([1, 3], [1, 2, (3, None)], solver="bcd", max_iter=2000, **SMALL),
        MTOTCV(
            [2, None], [2, 3], solver="joint", input_basis="tucker", **SMALL | {"smoothing": [0, 3]}
        ),
        MTOTCV([2, 4], [1, 2], input_basis="identity", **SMALL),
        MTOTCV([2, None], 2, input_basis=["hosvd", np.tri(7, 5), "hosvd"], **SMALL),
        MTOTCV(3, [1, 2], l1=[0, 0.01], group_l1=[0, 0.1], **SMALL),
    ],
    ids=["paper", "bcd", "joint", "identity", "given", "sparse"],
)
def test_other_scores_equal_refits(search):
    check_against_refits(search.fit(X, y), X, y, list(KFold(5).split(y)))


@pytest.mark.parametrize("cv", [TimeSeriesSplit(3), KFold(3, shuffle=True, random_state=0)])
def test_splitters_index_pairs_and_weights(cv):
    weights, splits = np.random.default_rng(0).uniform(0.2, 2, 63), list(cv.split(y))
    check_against_refits(MTOTCV(cv=cv, search="stepwise").fit(X, y, weights), X, y, splits, weights)
    search = MTOTCV(cv=cv).fit(X, y, weights)
    assert np.array_equal(MTOTCV(cv=splits).fit(X, y, weights).predict(X), search.predict(X))


def test_groups_stay_together():
    groups = np.array(list("dcbaefg"))[np.arange(63) % 7]
    one_by_one = [(np.flatnonzero(groups != g), np.flatnonzero(groups == g)) for g in "dcbaefg"]
    for cv, splits in (7, one_by_one), (GroupKFold(3), list(GroupKFold(3).split(y, y, groups))):
        by_groups, by_splits = MTOTCV(cv=cv).fit(X, y, groups=groups), MTOTCV(cv=splits).fit(X, y)
        assert np.array_equal(*(s.cv_results_["split1_error"] for s in (by_groups, by_splits)))


@pytest.mark.parametrize("missing", [0, 0.1])
def test_validation_rows_do_not_leak(missing, monkeypatch):
    rng = np.random.default_rng(0)
    train = (np.arange(63) % 3 > 0)[None] * 1.0
    data = each(lambda x: np.where(rng.random(x.shape) < missing, np.nan, x), X | {"y": y})
    changed = each(lambda x: np.where(train[0], x.T, 100 * x.T + 50).T, data)

    built, build = [], exact.build_folds
    monkeypatch.setattr(exact, "build_folds", lambda *a: built.append(build(*a)) or built[-1])

    def fold(data):
        split = np.flatnonzero(train[0]), np.flatnonzero(1 - train[0])
        search = MTOTCV(2, 2, cv=[split], missing="impute", scale_inputs=False, **SMALL)
        search.fit({name: data[name] for name in X}, data["y"])
        return built[-1][0]

    first, second = fold(data), fold(changed)
    assert first.validation_set.observed.std() < 0.1 * second.validation_set.observed.std()
    np.testing.assert_equal(first.train, second.train)
    for a, b in zip(first.request.projectors, second.request.projectors, strict=True):
        assert (a.scale, a.shift.tolist()) == (b.scale, b.shift.tolist())
        assert all(map(np.array_equal, a.bases, b.bases))


@pytest.mark.parametrize("search", [MTOTCV(average=False), MTOTCV.paper()])
def test_the_winner_is_mtot_of_best_params(search):
    search.fit(X, y)
    assert np.array_equal(search.predict(X), MTOT(**search.best_params_).fit(X, y).predict(X))
    assert search.cv_results_["weight"][search.cv_results_["mean_error"].argmin()] == 1


@pytest.mark.parametrize(
    "params",
    [
        {"output_ranks": [None], "smoothing": 0},
        {"output_ranks": [None]},
        {"input_ranks": [3, 4], "output_ranks": [2, 3]},
        {"l1": [0, 1e-3]},
    ],
)
def test_the_average_is_one_tucker_model_of_the_weighted_candidates(params):
    search = MTOTCV(**params).fit(X, y)
    weights = search.cv_results_["weight"]
    assert np.count_nonzero(weights) > 2
    assert weights.sum() == pytest.approx(1)
    assert weights[search.cv_results_["rank"].argmin()] > 0
    parts = (
        weights[row] * member(search, row).fit(X, y).predict(X) for row in np.flatnonzero(weights)
    )
    assert_close(search.predict(X), sum(parts))
    for basis in search.output_bases_:
        assert_close(basis.T @ basis, np.eye(basis.shape[1]))


def test_the_default_average_is_its_ridges_projected_on_the_responses_bases():
    search = MTOTCV(smoothing=0).fit(X, y)
    weights, bases = search.cv_results_["weight"], search.output_bases_
    assert np.count_nonzero(weights) > 2
    assert all(basis.shape[1] < len(basis) for basis in bases)
    ridges = sum(
        weights[row] * member(search, row).set_params(output_ranks=None).fit(X, y).predict(X)
        for row in np.flatnonzero(weights)
    )
    first, second = (basis @ basis.T for basis in bases)
    assert_close(search.predict(X), y.mean(axis=0) + first @ (ridges - y.mean(axis=0)) @ second)


@pytest.mark.parametrize("search", [MTOTCV(), MTOTCV.paper().set_params(search="stepwise")])
def test_the_order_of_the_inputs_does_not_matter(search):
    expected = search.fit(X, y).predict(X)
    for names in itertools.permutations(X):
        assert_close(search.fit({name: X[name] for name in names}, y).predict(X), expected, 1e-7)


def test_units_and_threads_do_not_matter():
    expected = MTOTCV(n_threads=1).fit(X, y).predict(X)
    assert np.array_equal(MTOTCV(n_threads=3).fit(X, y).predict(X), expected)
    scaled = X | {"curve": X["curve"] * 1e9, "dose": X["dose"] * 1e-9}
    assert_close(MTOTCV().fit(scaled, y * 1e6).predict(scaled), expected * 1e6, 1e-7)


def test_smoothing_is_chosen_mode_by_mode():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 3))
    effects = np.sin(np.outer([1, 2, 3], np.linspace(0, 2, 40)))[:, :, None] * rng.normal(
        size=(3, 1, 30)
    )
    response = np.tensordot(x, effects, 1) + rng.normal(size=(80, 40, 30))
    smooth, rough = MTOTCV().fit(x, response).best_params_["smoothing"]
    assert smooth > 1
    assert rough == 0


def test_input_smoothing_helps_where_the_coefficient_is_smooth():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 100))
    response = x @ np.sin(np.linspace(0, 3, 100)) + rng.normal(size=400)
    smooth, plain = (MTOTCV(input_smoothing=s).fit(x[:60], response[:60]) for s in ("auto", 0))
    assert plain.score(x[60:], response[60:]) < 0.7 < 0.9 < smooth.score(x[60:], response[60:])


def test_the_papers_search_matches_the_reference(reference):
    study = datasets.make_waveform(40, noise=0.5, seed=0)
    curve, response = {"curve": study.X_train["curve"]}, study.y_train[:, ::10, 3]
    theirs = reference.cross_validate(reference_inputs(curve), response)
    search = MTOTCV.paper().fit(curve, response)
    table = pd.DataFrame(search.cv_results_)
    ours = {
        (*row.input_ranks["curve"], *row.output_ranks): row.mean_error for row in table.itertuples()
    }
    assert search.search_ == "grid"
    assert ours == pytest.approx(theirs, rel=1e-3)


def test_the_papers_search_reaches_the_same_loss_by_algorithm_1():
    joint, bcd = (
        MTOTCV.paper(solver=s).set_params(tol=1e-10, max_iter=5000) for s in ("auto", "bcd")
    )
    inputs, response = rows(X, slice(60)), y[:60, :4, :3]
    del inputs["image"]
    joint.fit(inputs, response), bcd.fit(inputs, response)
    assert bcd.best_params_ == joint.best_params_ | {"solver": "bcd"}
    assert bcd.n_iter_ > joint.n_iter_
    assert bcd.loss_curve_[-1] == pytest.approx(joint.loss_curve_[-1], rel=1e-7)


def test_the_papers_search_reaches_the_noise_floor():
    study = datasets.make_waveform(seed=0)
    predicted = MTOTCV.paper().fit(study.X_train, study.y_train).predict(study.X_test)
    assert metrics.mspe(study.y_test, predicted) < 1.02 * metrics.mspe(
        study.y_test, study.signal_test
    )


def test_a_grid_too_large_is_searched_stepwise():
    study = datasets.make_curves(n_curves=6, seed=0)
    search = MTOTCV.paper().fit(study.X_train, study.y_train)
    assert search.search_ == "stepwise"
    assert metrics.mspe(study.y_test, search.predict(study.X_test)) < 0.108


def test_candidates_per_input_and_ranks_beyond_the_data():
    search = MTOTCV({"image": [(2, 1), 9], "curve": [3, 7, 50], "dose": 1}, [2], **SMALL).fit(X, y)
    tried = {tuple(ranks.values()) for ranks in search.cv_results_["input_ranks"]}
    assert tried == set(itertools.product([(2, 1), (5, 4)], [(3,), (7,)], [()]))
    assert len(pd.DataFrame(search.cv_results_)) == 8


@pytest.mark.parametrize(
    "case", ["constant y", "constant X", "noise-free", "one split", "five samples"]
)
def test_degenerate_searches(case):
    inputs, response = problem(n=5 if case == "five samples" else 63, noise=0)
    response = response * 0 + 2 if case == "constant y" else response
    inputs = each(np.zeros_like, inputs) if case == "constant X" else inputs
    search = MTOTCV(cv=[(range(45), range(45, 63))] if case == "one split" else 5).fit(
        inputs, response
    )
    if case == "five samples":
        assert np.isfinite(search.predict_interval(inputs)).all()
    else:
        expected = response * 0 + response.mean(0) if case == "constant X" else response
        assert_close(search.predict(inputs), expected, 1e-6)


def test_progress(capsys, monkeypatch):
    MTOTCV(2, 2, **SMALL).fit(X, y)
    assert capsys.readouterr() == ("", "")
    MTOTCV(2, 2, progress=True, **SMALL).fit(X, y)
    assert "5 fits" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="'progress' extra"):
        MTOTCV(progress=True).fit(X, y)


@pytest.mark.parametrize(
    ("module", "function", "params", "most_calls"),
    [
        (folds, "factor_scores", {"input_ranks": [1, 2, 3, 4], "input_weights": [1, 2, 3]}, 400),
        (ridge, "ridge_solutions", MTOTCV(n_threads=2).get_params(), 12),
    ],
    ids=["grid", "default"],
)
def test_ctrl_c_stops_the_search_and_keeps_the_last_fit(
    module, function, params, most_calls, monkeypatch, press_ctrl_c
):
    search = MTOTCV(2, 2, n_threads=2, **SMALL).fit(X, y)
    expected, calls, factor = search.predict(X), itertools.count(), getattr(module, function)

    def interrupting(*args, **options):
        if next(calls) == 3:
            press_ctrl_c()
        return factor(*args, **options)

    monkeypatch.setattr(module, function, interrupting)
    with pytest.raises(KeyboardInterrupt):
        search.set_params(**params).fit(X, y)
    assert next(calls) < most_calls  # the whole grid takes 2160
    assert np.array_equal(search.predict(X), expected)


@pytest.mark.parametrize(
    ("params", "fit_params", "message"),
    [
        ({"cv": 64}, {}, "cv=64 needs at least 64 samples, but there are only 63"),
        ({"cv": 4}, {"groups": np.arange(63) % 3}, "at least 4 groups, but there are only 3"),
        ({}, {"groups": np.zeros(63)}, "at least 2 groups, but there are only 1"),
        ({}, {"sample_weight": np.arange(63) < 1}, "only 1 sample"),
        ({}, {"groups": [1, 2]}, "groups must have shape"),
        ({"cv": 1}, {}, "cv must be at least 2"),
        ({"cv": "five"}, {}, "cv must be an integer, a splitter"),
        ({"cv": []}, {}, "cv gave no splits"),
        ({"cv": [([0, 1], [1, 2])]}, {}, "split 0 has samples on both"),
        ({"cv": [([0, 1], [99])]}, {}, "split 0 must be a"),
        ({"cv": [([0, 1], [])]}, {}, "split 0 must be a"),
        ({"alphas": []}, {}, "alphas holds no candidates"),
        ({"alphas": [1, -1]}, {}, "alphas must be finite and not negative"),
        ({"input_ranks": [0]}, {}, "input_ranks must be at least 1"),
        ({"input_ranks": [[1], [2]]}, {}, "input_ranks has 2 entries"),
        ({"output_ranks": "all"}, {}, "output_ranks must be an integer"),
        ({"smoothing": [(1, 2, 3)]}, {}, "smoothing has 3 entries"),
        ({"search": "random"}, {}, "search must be one of"),
        ({"search": "grid"}, {}, "would try .* candidates"),
        ({"average": 1}, {}, "average must be True or False"),
        ({"solver": "joint", "l1": [0, 1]}, {}, "need the BCD sweep"),
    ],
)
def test_bad_arguments(params, fit_params, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MTOTCV(**params).fit(X, y, **fit_params)


def test_a_list_of_ranks_that_could_be_one_for_each_input_warns():
    rng = np.random.default_rng(0)
    inputs, response = list(rng.normal(size=(2, 40, 6))), rng.normal(size=40)
    with pytest.warns(UserWarning, match=r"pass \[\[2\], \[3\]\].*pass \[\[2, 3\]\] \* 2"):
        warned = MTOTCV([2, 3]).fit(inputs, response)
    with warnings.catch_warnings(action="error"):
        assert MTOTCV([[2, 3]] * 2).fit(inputs, response).best_params_ == warned.best_params_
        assert MTOTCV([[2], [3]]).fit(inputs, response).input_ranks_ == [(2,), (3,)]
        MTOTCV([1, 2, 3]).fit(inputs, response)


def test_an_image_is_cut_to_the_rank_that_it_has():
    study = datasets.make_waveform(seed=0)
    assert MTOTCV().fit(study.X_train, study.y_train).input_ranks_["image"] == (3, 3)


def test_most_of_many_useless_inputs_are_turned_down():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(500, 200))
    response = x[:, :20] @ rng.normal(size=(20, 30)) + rng.normal(size=(500, 30))
    weights = np.array(MTOTCV().fit(list(x.T), response).best_params_["input_weights"])
    assert weights[:20].min() > 1
    assert np.mean(weights[20:] < 1) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_a_useless_input_does_not_get_a_useful_one_smoothed(seed):
    rng = np.random.default_rng(seed)
    X = {"useful": rng.normal(size=(400, 30)).cumsum(axis=1), "idle": rng.normal(size=(400, 300))}
    y = X["useful"] @ rng.normal(size=(30, 4)) + 0.05 * rng.normal(size=(400, 4))
    both = MTOTCV().fit(rows(X, slice(60)), y[:60]).predict(X)
    alone = MTOTCV().fit(X["useful"][:60], y[:60]).predict(X["useful"])
    assert metrics.mspe(y[60:], both[60:]) < 1.5 * metrics.mspe(y[60:], alone[60:])


def smooth_effect(rng):
    """A noisy curve, and its effect through a smooth coefficient, at unit variance."""
    curve = rng.normal(size=(400, 150))
    effect = curve @ np.cos(np.outer(np.linspace(0, np.pi, 150), np.arange(1, 5)))
    return curve, effect / effect.std()


@pytest.mark.parametrize("seed", range(3))
def test_the_penalty_rises_where_smoothing_ends_an_interpolation(seed):
    rng = np.random.default_rng(seed)
    curve, effect = smooth_effect(rng)
    cores, left, right = (rng.normal(size=shape) for shape in [(400, 3, 3), (20, 3), (3, 24)])
    X = {"curve": curve, "idle": left @ cores @ right + 2 * rng.normal(size=(400, 20, 24))}
    y = effect + 0.3 * rng.normal(size=effect.shape)
    predicted = MTOTCV().fit(rows(X, slice(150)), y[:150]).predict(X)
    assert np.mean((predicted - y)[150:] ** 2) < 1.4 * 0.3**2


def test_a_stepwise_search_gives_each_input_its_own_smoothing():
    rng = np.random.default_rng(0)
    curve, effect = smooth_effect(rng)
    X = {"smooth": curve, "rough": rng.normal(size=(400, 20))}
    y = effect + X["rough"] @ rng.normal(size=(20, 4)) / 5 + 0.05 * rng.normal(size=effect.shape)
    search = MTOTCV(input_smoothing=[0, 1, 200, 5e4], search="stepwise")
    search.fit(rows(X, slice(80)), y[:80])
    assert search.best_params_["input_smoothing"] == {"smooth": (5e4,), "rough": (0,)}
    assert np.mean((search.predict(X) - y)[80:] ** 2) < 3 * 0.05**2


def test_a_lasso_does_not_reuse_a_factor_that_only_a_ridge_made_accurate(monkeypatch):
    def recorded(scores, noise, least_alpha, rough):
        penalties.append(least_alpha)
        return factor_scores(scores, noise, least_alpha, rough)

    penalties, factor_scores = [], folds.factor_scores
    monkeypatch.setattr(folds, "factor_scores", recorded)
    params = SMALL | {"alphas": [0.1], "l1": [0, 1e-3]}
    MTOTCV(2, 2, cv=3, search="stepwise", **params).fit(X, y)
    assert penalties == [0.1] * 3 + [0.0] * 3


@pytest.mark.parametrize("alphas", [[1e-5, 1e-3, 0.1], [1e-3], [1e4]], ids=str)
def test_automatic_choices_suit_the_penalties_that_are_given(alphas):
    study = datasets.make_waveform(seed=0)

    def error(**params):
        search = MTOTCV([[2, 4, 8]] * 2, [2, 4, 8], alphas=alphas, search="stepwise", **params)
        predicted = search.fit(study.X_train, study.y_train).predict(study.X_test)
        return metrics.mspe(study.signal_test, predicted)

    assert error() < 1.2 * error(input_weights=None, input_smoothing=0)
