"""Each form of the default search's ridge gives the numbers of a plain refit on each split."""

from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.model_selection import KFold, LeaveOneOut, ShuffleSplit, TimeSeriesSplit

from mtot._compress.design import Design
from mtot._compress.levels import LevelDesign
from mtot._data.hyperparameters import Levels
from mtot._data.splits import split_weights
from mtot._search.ridge import LevelRidge, TallRidge, WideRidge
from mtot._search.rows import Rows
from mtot._search.table import Table
from tests.helpers import assert_close

N, ALPHA, INPUT_WEIGHTS = 48, 0.02, np.array([0.5, 2.0, 1.0])
ALPHAS = {ALPHA: 0.25, 1.0: 0.5}
FORMS = ["wide", "tall", "levels"]
SPLITTERS = [KFold(5), TimeSeriesSplit(3), ShuffleSplit(3, train_size=0.5, random_state=0)]


class Problem:
    """Weighted rows of a wide input, a table with a category, and a scalar."""

    def __init__(self, cv, intercept, n_entries):
        rng = np.random.default_rng(0)
        weights, indicators = rng.uniform(0.2, 2, N), np.eye(7)[rng.integers(7, size=N)]
        self.raw, self.stds = (
            np.column_stack([rng.normal(size=N), indicators]),
            rng.uniform(1, 2, 8),
        )
        blocks = [rng.normal(size=(N, 20)), self.raw / self.stds, rng.normal(size=(N, 1))]
        self.weights = weights / weights.sum()
        sqrt_weights = np.sqrt(self.weights)
        self.blocks = [
            (z - intercept * np.average(z, 0, weights)) * sqrt_weights[:, None] for z in blocks
        ]
        self.y = (3 + rng.normal(size=(N, n_entries))) * sqrt_weights[:, None]
        rows = Rows(sqrt_weights, (), self.y, np.arange(N), np.zeros(n_entries))
        splits = split_weights(cv, self.y, None, weights)
        self.table = Table(rows, np.arange(N), None, splits, intercept)

    def ridge(self, form):
        if form != "levels":
            return {"wide": WideRidge, "tall": TallRidge}[form](self.blocks, self.table)
        shift = 0.0 if self.table.intercept.any() else None
        projector = SimpleNamespace(size=8, shift=shift, scale=1.0, stds=self.stds)
        parts = [
            SimpleNamespace(scores=z, size=z.shape[1], noise=np.zeros(1), projector=projector)
            for z in self.blocks
        ]
        design, samples = Design(parts, [1.0] * 3), SimpleNamespace(arrays={1: self.raw})
        sparse = LevelDesign(design, samples, self.weights, Levels(1, np.arange(1, 8)))
        return LevelRidge(sparse, self.table)

    def design(self, input_weights):
        scaled = [z * weight for z, weight in zip(self.blocks, input_weights, strict=True)]
        return np.column_stack([*scaled, self.table.intercept])

    def inverse(self, z, penalty):
        return np.linalg.pinv(z.T @ z + np.diag(np.r_[np.full(z.shape[1] - 1, penalty), 0]))

    def refitted(self, alpha):
        """All the splits' held-out predictions, stacked."""
        z, table, parts = self.design(INPUT_WEIGHTS), self.table, []
        for train, held in zip(table.train, table.held, strict=True):
            inverse = self.inverse(z[train], alpha * table.mean_train_weight)
            parts.append(z[held] @ inverse @ z[train].T @ self.y[train])
        return np.vstack(parts)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("cv", [*SPLITTERS, LeaveOneOut()], ids=lambda cv: type(cv).__name__)
def test_held_out_errors(form, intercept, cv):
    problem = Problem(cv, intercept, 3)
    expected = problem.y[problem.table.stacked] - problem.refitted(ALPHA)
    ridge = problem.ridge(form)
    assert_close(ridge.residuals(INPUT_WEIGHTS, problem.y)({ALPHA: 1.0}), expected, 1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n_entries", [3, 60])
@pytest.mark.parametrize("cv", SPLITTERS, ids=lambda cv: type(cv).__name__)
def test_held_out_residuals_of_an_average(form, n_entries, cv):
    problem = Problem(cv, True, n_entries)
    y = problem.y[problem.table.stacked]
    expected = sum(weight * (y - problem.refitted(alpha)) for alpha, weight in ALPHAS.items())
    ridge = problem.ridge(form)
    assert_close(ridge.residuals(INPUT_WEIGHTS, problem.y)(ALPHAS), expected, 1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n_entries", [3, 60])
@pytest.mark.parametrize("intercept", [True, False])
def test_the_fit_of_an_average_to_all_the_rows(form, n_entries, intercept):
    problem = Problem(KFold(5), intercept, n_entries)
    y = problem.y - np.outer(problem.table.intercept, problem.table.intercept @ problem.y)
    z = problem.design(INPUT_WEIGHTS)
    b = sum(weight * problem.inverse(z, alpha) for alpha, weight in ALPHAS.items()) @ z.T @ y
    fit = problem.ridge(form).fit(INPUT_WEIGHTS, ALPHAS, y)
    assert_close(fit.fitted(), z @ b, 1e-9)
    blocks = [fit.coefficients(fit.solution, j, z_j) for j, z_j in enumerate(problem.blocks)]
    assert_close(np.vstack(blocks), b[:-1] * np.repeat(INPUT_WEIGHTS, [20, 8, 1])[:, None], 1e-9)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("intercept", [True, False])
def test_evidence_ratios_are_those_of_mackays_update(form, intercept):
    problem = Problem(KFold(5), intercept, 3)
    z, owners = problem.design(INPUT_WEIGHTS), np.repeat([0, 1, 2], [20, 8, 1])
    inverse = problem.inverse(z, ALPHA)
    squares = np.bincount(owners, np.sum((inverse @ z.T @ problem.y) ** 2, axis=1)[:-1])
    expected = squares / np.bincount(owners, np.diag(inverse @ z.T @ z)[:-1])
    ridge = problem.ridge(form)
    ratios = ridge.evidence_ratios(INPUT_WEIGHTS, ALPHA, problem.y)
    assert_close(ratios / ratios.sum(), expected / expected.sum(), 1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_a_penalty_that_is_lost_in_rounding_raises(form):
    problem = Problem(KFold(5), True, 3)
    problem.blocks[0] = np.repeat(problem.blocks[0][:, :1], 20, axis=1)
    with pytest.raises(np.linalg.LinAlgError, match="too small"):
        problem.ridge(form).residuals(INPUT_WEIGHTS, problem.y)({1e-30: 1.0})
