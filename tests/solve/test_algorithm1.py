"""The solvers and the paper's search, against Algorithm 1 as the paper writes it."""

import numpy as np
import pytest

from mtot import MTOT, MTOTCV
from tests.algorithm1 import algorithm1, predict
from tests.helpers import assert_close, problem

PLAIN = {"fit_intercept": False, "input_basis": "hosvd"}
pytestmark = pytest.mark.filterwarnings("ignore::mtot.ConvergenceWarning")


@pytest.mark.parametrize("output", [(), (7,), (90,), (6, 5), (3, 120), (4, 3, 5)])
@pytest.mark.parametrize("n_inputs", [1, 3])
@pytest.mark.usefixtures("instruction_set")
def test_every_sweep_is_the_papers(output, n_inputs):
    X, y = problem(output=output, noise=4.0)
    inputs = list(X.values())[:n_inputs]
    model = MTOT(3, 2, solver="bcd", max_iter=6, tol=0, **PLAIN).fit(inputs, y)
    coefficients, losses = algorithm1(inputs, y, [3] * n_inputs, 2, tol=0, max_iter=model.n_iter_)
    assert_close(model.loss_curve_, losses)
    assert_close(model.predict(inputs), predict(coefficients, inputs).reshape(y.shape), 1e-7)
    assert model.n_iter_ == 6 or n_inputs == 1


@pytest.mark.parametrize("solver", ["joint", "bcd"])
@pytest.mark.parametrize("output", [(7,), (6, 5)])
def test_both_solvers_end_at_the_papers_loss(output, solver):
    X, y = problem(output=output, noise=2.0)
    model = MTOT(3, 2, solver=solver, tol=1e-12, max_iter=5000, **PLAIN).fit(X, y)
    assert_close(model.loss_curve_[-1], algorithm1(list(X.values()), y, [3] * 3, 2)[1][-1])


@pytest.mark.parametrize("solver", ["auto", "bcd"])
def test_the_papers_search_scores_each_rank_as_algorithm_1_does(solver):
    X, y = problem(n=30, output=(6,), noise=1.0)
    inputs = [X["curve"][:, :4], X["image"][:, 0, :2]]
    model = MTOTCV.paper(3, solver).set_params(tol=1e-12, max_iter=5000).fit(inputs, y)
    results = model.cv_results_
    assert len(results["rank"]) == 3 * 2 * 4
    for ranks, [output_rank], found in zip(
        results["input_ranks"], results["output_ranks"], results["mean_error"], strict=True
    ):
        squares = 0
        for held in np.split(np.arange(30), 3):
            train = [np.delete(a, held, axis=0) for a in (*inputs, y)]
            fitted = algorithm1(train[:-1], train[-1], [r for [r] in ranks], output_rank)[0]
            squares += np.sum((y[held] - predict(fitted, [x[held] for x in inputs])) ** 2)
        assert found == pytest.approx(squares / y.size, rel=1e-4)


@pytest.mark.parametrize("penalties", [{}, {"l1": 1e-3}, {"group_l1": 1e-2, "alpha": 1e-2}])
def test_a_sweep_that_is_split_into_tasks_is_the_same_on_any_threads(penalties):
    rng = np.random.default_rng(0)
    X, y = [rng.normal(size=(200, 90)) + 1 for _ in range(2)], rng.normal(size=(200, 70, 60))
    one, two = (
        MTOT(None, 32, solver="bcd", max_iter=3, n_threads=count, **penalties).fit(X, y)
        for count in (1, 2)
    )
    assert np.array_equal(one.predict(X), two.predict(X))
    assert (np.diff(one.loss_curve_) < 0).all()
    if not penalties:
        assert_close(one.loss_curve_[-1], np.sum((y - one.predict(X)) ** 2))


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_the_responses_unit_does_not_matter(unit):
    X, y = problem(noise=1.0)
    model = MTOT(3, 2, solver="bcd", max_iter=5)
    assert_close(model.fit(X, y * unit).predict(X) / unit, model.fit(X, y).predict(X))
