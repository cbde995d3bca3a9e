"""A default does not ruin some entries of the response to gain a little on others."""

import numpy as np
import pytest

from mtot import MTOTCV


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
