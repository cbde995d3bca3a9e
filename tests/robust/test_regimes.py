"""Dirt is set aside, and what is rare but real is kept."""

import numpy as np
import pytest

from mtot import MTOT, MTOTCV

rng = np.random.default_rng(0)
X, EFFECTS = rng.normal(size=(200, 4)), rng.normal(size=(4, 8))
NOISE = 0.1 * rng.normal(size=(200, 8))
MODELS = pytest.mark.parametrize("model", [MTOT(robust=True), MTOTCV(robust=True)], ids=repr)


@MODELS
@pytest.mark.parametrize("values", [np.full(24, -9999), np.full(60, 999), np.geomspace(6, 1e3, 10)])
def test_codes_and_wild_inputs_of_any_size_are_set_aside(model, values):
    spoiled, rows = X.copy(), np.random.default_rng(1).choice(200, len(values), replace=False)
    spoiled[rows, 1] = values
    model.fit(spoiled, X @ EFFECTS + NOISE)
    assert np.flatnonzero(model.outliers_).tolist() == sorted(rows)


@MODELS
@pytest.mark.parametrize("count", [5, 40])
def test_a_far_recipe_that_obeys_the_same_law_is_kept(model, count):
    inputs = X.copy()
    inputs[:: 200 // count, 0] = 40
    assert not model.fit(inputs, inputs @ EFFECTS + NOISE).outliers_.any()


@pytest.mark.parametrize("threshold", [1.0, 1.6])
def test_a_response_that_is_mostly_zero_is_kept(threshold):
    y = np.maximum(X[:, 0] + 0.5 * X[:, 1] - threshold, 0)
    model = MTOTCV(nonlinear=True, robust=True).fit(X, y)
    assert model.outliers_.sum() < np.count_nonzero(y) / 4
    assert model.score(X, y) > 0.8
