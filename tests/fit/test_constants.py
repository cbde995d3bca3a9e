"""The fit and all that follows it agree on which entries vary."""

import numpy as np
import pytest

from mtot import MTOT, MTOTCV
from tests.helpers import assert_close

rng = np.random.default_rng(0)
X = rng.normal(size=(300, 3))
y = X @ rng.normal(size=(3, 4)) + 0.1 * rng.normal(size=(300, 4))
TARE = rng.uniform(500, 5000, 300)
JITTER = (TARE + 14.62) - TARE
MODELS = [MTOT(), MTOT(scale_inputs=True), MTOTCV(), MTOTCV(nonlinear=True, robust=True)]


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("join", [lambda *parts: list(parts), lambda *parts: np.c_[parts]])
def test_rounding_in_a_held_setting_is_no_signal(model, join):
    held, moved = join(X, np.full(300, 14.62)), join(X, np.full(300, 14.63))
    expected = model.fit(held, y).predict(moved)
    assert_close(model.fit(join(X, JITTER), y).predict(moved), expected, 1e-3)
    assert model.diagnose(join(X, np.float32(JITTER)))["unusual"].mean() < 0.05
    assert model.diagnose(moved)["unusual"].all()
    with pytest.raises(ValueError, match="never varied"):
        model.invert(held, -1, 0.0)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_a_large_offset_changes_nothing(model):
    offset, shift = np.array([13.56e6, 0, -1e9]), np.array([20, 0, 0])
    model.fit(X + offset, y)
    assert model.score(X + offset, y) > 0.98
    assert model.diagnose(X + offset)["unusual"].mean() < 0.05
    assert model.diagnose(X + offset + shift)["unusual"].all()


def test_a_curve_with_a_large_offset_is_monitored():
    curves = X @ np.sin(np.outer([1, 2, 3], np.arange(40) / 9)) + 0.05 * rng.normal(size=(300, 40))
    model = MTOTCV().fit(curves + 1e7, y)
    assert model.diagnose(curves + 1e7 + 2 * (np.arange(40) == 7))["unusual"].all()
