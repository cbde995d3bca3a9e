import numpy as np
import pytest
from scipy.optimize import nnls

from mtot._kernels import Forgetting, clipped_means, log_errors, next_profile, stacked
from tests.helpers import assert_close


def test_forecasts_match_plain_recursions():
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(6, 2)))[0].T
    kernel = Forgetting(axes, 3, [1, 5], [(1, 20, 0.3)])
    state = {name: np.zeros(shape) for name, shape in kernel.shapes().items()}
    mean, centre, gram, cross = np.zeros(6), np.zeros(3), np.zeros((3, 3)), np.zeros((3, 6))
    features, responses = rng.normal(size=(31, 3)), rng.normal(size=(30, 6))
    for f, y in zip(features, responses, strict=False):
        kernel.learn(state, f, y, 2.0)
        gram = 0.95 * gram + np.outer(f - centre, f - centre)
        cross = 0.95 * cross + np.outer(f - centre, y - mean)
        mean, centre = mean + (y - mean) / 5, centre + (f - centre) / 5
    slopes = np.linalg.solve(gram + 0.3 * np.eye(3), cross) @ axes.T @ axes
    expected = [y, mean, 3 * y - 2 * responses[-2], mean + (features[-1] - centre) @ slopes]
    assert_close(kernel.forecasts(state, features[-1])[:-1], expected)
    assert_close(kernel.effects(state, 0) @ axes, slopes)


def test_a_state_of_the_wrong_size_is_refused():
    kernel = Forgetting(np.eye(2), 3, [1], [(0, 20, 0.3)])
    state = {name: np.zeros(shape) for name, shape in kernel.shapes().items()}
    with pytest.raises(ValueError, match="grams"):
        kernel.forecasts(state | {"grams": np.zeros(2)}, np.zeros(3))


@pytest.mark.parametrize("seed", range(30))
def test_stacked_weights_match_scipy(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(10, 3)) @ rng.normal(size=(3, 40)) + 0.1 * rng.normal(size=(10, 40))
    design = np.vstack([rows[:-1].T, 0.1 * np.eye(9)])
    expected = nnls(design, np.r_[rows[-1], np.zeros(9)])[0]
    np.testing.assert_allclose(stacked(rows @ rows.T, 0.01), expected, atol=1e-9)


def test_a_record_that_is_too_large_is_refused():
    with pytest.raises(ValueError, match="square record"):
        stacked(np.eye(18), 1.0)


def test_what_is_forgotten_becomes_zero_and_not_subnormal():
    kernel = Forgetting(np.eye(2), 1, [3], [(0, 3, 0.3)])
    state = {name: np.ones(shape) for name, shape in kernel.shapes().items()}
    for _ in range(2500):
        kernel.learn(state, np.zeros(1), np.zeros(2), 1.0)
    assert not any(array.any() for array in state.values())


def test_the_log_of_a_run_leaves_out_what_is_missing_or_constant():
    rng, row = np.random.default_rng(0), np.zeros(9)
    frozen, error, precision, profile = rng.uniform(1, 2, (4, 21))
    frozen[0] = error[0] = np.nan
    frozen[1] = 0
    ratios = log_errors(frozen, error, precision, profile, row, 1)
    expected = (error**2 * precision / profile)[2:]
    assert_close(ratios, [0, 0, *expected])
    means = np.mean(np.array([frozen**2, error**2, frozen, frozen - error])[:, 1:], axis=1)
    assert_close(row, [expected.mean(), expected.max(), *means, *expected[[1, 7, 13]]])
    assert log_errors(0 * frozen, error, precision, profile, row, 1) is None
    moved = profile[2:] * (0.9 + 0.1 * np.minimum(expected / 2, 1.5))
    assert_close(next_profile(profile, ratios, 2, 0.1, 1.5), [*profile[:2], *moved])
    assert_close(clipped_means(np.array([1.0, 9, 4]), 5, 2, 0.5), [5.25 / 1.75, 7 / 3])
