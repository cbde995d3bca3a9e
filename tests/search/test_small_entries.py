"""A default does not ruin some entries of the response to gain a little on others."""

import numpy as np
import pytest

from mtot import MTOTCV
from tests.search.test_search import member


def worst_r2(model, x, y, columns):
    residual = (model.fit(x[:100], y[:100]).predict(x[100:]) - y[100:])[:, columns]
    return np.min(1 - np.mean(residual**2, axis=0) / y[100:, columns].var(axis=0))


def table(width, seed):
    rng = np.random.default_rng(seed)
    x, effects = rng.normal(size=(600, 10)), rng.normal(size=(10, width))
    return x, x @ effects / np.linalg.norm(effects, axis=0) + 0.3 * rng.normal(size=(600, width))


@pytest.mark.parametrize("average", [True, False])
@pytest.mark.parametrize(("width", "factor"), [(10, 1e3), (10, 30), (4, 1e3), (200, 1e4)])
@pytest.mark.parametrize("seed", range(4))
def test_one_column_in_large_units(width, factor, average, seed):
    x, y = table(width, seed)
    y[:, 2] *= factor
    assert worst_r2(MTOTCV(average=average), x, y, slice(None)) > 0.7


def test_a_large_column_of_noise_does_not_silence_the_rest():
    x, y = table(10, 0)
    y[:, 0] = 1e3 * np.random.default_rng(1).normal(size=600)
    assert worst_r2(MTOTCV(), x, y, slice(1, None)) > 0.8


@pytest.mark.parametrize("seed", range(100, 130))
def test_no_member_of_the_average_does_harm(seed):
    x, y = table(10, seed)
    y[:, 0] *= 1e3
    search = MTOTCV()
    assert worst_r2(search, x, y, slice(None)) > 0.6
    for row in np.flatnonzero(search.cv_results_["weight"]):
        assert worst_r2(member(search, row), x, y, slice(None)) > 0.3


@pytest.mark.parametrize("seed", range(3))
def test_nor_does_a_nonlinear_one(seed):
    x, y = table(30, seed)
    y[:, 0] = 1e4 * (np.sin(2 * x[:, 0]) + 0.2 * y[:, 0])
    assert worst_r2(MTOTCV(nonlinear=True), x, y, slice(1, None)) > 0.6


def test_every_report_names_the_winner_though_it_has_not_the_least_error():
    x, y = table(8, 0)
    y[:, :2] = 1e3 * (x[:, :1] + np.random.default_rng(1).normal(size=(600, 2)))
    search = MTOTCV(average=False, search="stepwise").fit(x[:80], y[:80])
    [winner], errors = (
        np.flatnonzero(search.cv_results_["weight"]),
        search.cv_results_["mean_error"],
    )
    assert errors[winner] > errors.min()

    # Format 2 ranked by the error alone.
    state, old = search.__getstate__(), MTOTCV()
    fields, results = (
        state["_fitted"],
        search.cv_results_ | {"rank": errors.argsort().argsort() + 1},
    )
    record = fields["search"] | {"results": results}
    old.__setstate__(
        state | {"_fitted": fields | {"format": 2, "nonlinear": None, "search": record}}
    )
    for model in search, old:
        assert (model.best_score_, model.cv_results_["rank"][winner]) == (-errors[winner], 1)
        assert f"CV error: {errors[winner]:.4g}" in model.summary()
