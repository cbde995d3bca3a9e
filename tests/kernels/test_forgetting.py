import numpy as np
import pytest

from mtot._kernels import Forgetting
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


def test_a_state_of_the_wrong_size_is_refused():
    kernel = Forgetting(np.eye(2), 3, [1], [(0, 20, 0.3)])
    state = {name: np.zeros(shape) for name, shape in kernel.shapes().items()}
    with pytest.raises(ValueError, match="grams"):
        kernel.forecasts(state | {"grams": np.zeros(2)}, np.zeros(3))
