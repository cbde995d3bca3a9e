import functools

import numpy as np
import pytest

from mtot import MTOT, datasets
from tests.helpers import assert_close

GENERATORS = [
    datasets.make_curves,
    datasets.make_waveform,
    datasets.make_jump,
    functools.partial(datasets.make_cone, 50, size=30),
    functools.partial(datasets.make_wafer, 20, 30, shape=(15, 20)),
]


@pytest.mark.parametrize("make", GENERATORS)
def test_a_seed_fixes_the_draw_and_noise_has_its_stated_size(make):
    first, again, other = (make(noise=0.3, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.y_train, again.y_train)
    assert not np.array_equal(first.signal_test, other.signal_test)
    assert np.std(first.y_test - first.signal_test) == pytest.approx(0.3, rel=0.05)
    with pytest.raises(ValueError, match="noise"):
        make(noise=-1)


def test_waveform_power():
    study = datasets.make_waveform(noise=0, seed=0)
    assert_close(np.mean(np.concatenate([study.y_train, study.y_test]) ** 2), 2.25)


def test_the_last_training_cone_follows_the_formula():
    study = datasets.make_cone(1, size=8, noise=0, seed=0)
    phi, z = 2 * np.pi * 3 / 8, 5 / 8
    expected = (1.5 + z) / np.sqrt(1 - 0.25 * np.cos(phi) ** 2) + z**2 - z
    assert_close(study.y_train[-1, 2, 4], expected)


def test_input_curves_have_the_stated_correlation():
    X = datasets.make_curves(3000, correlation=0.5, seed=0).X_train
    assert np.mean(X["curve1"] * X["curve3"]) == pytest.approx(0.5, abs=0.05)


def test_overlay_is_the_slope_of_the_shape_less_its_quadratic_part():
    study = datasets.make_wafer(2, 0, shape=(3000, 8), coordinate="both", seed=0)
    radius = np.arange(1, 3001) / 20
    for axis, spoke in (0, 0), (1, 2):  # along these spokes, the radius is x and y
        slope = np.gradient(study.X_train["shape"][0, :, spoke], radius, edge_order=2)
        overlay = study.y_train[0, :, spoke, axis]
        gap = overlay + slope
        assert np.std(gap - np.polyval(np.polyfit(radius, gap, 2), radius)) < 0.01 * np.std(overlay)
    x = np.outer(radius, np.cos(np.arange(8) * np.pi / 4))
    assert abs(np.corrcoef(x.ravel() ** 2, study.y_train[0, ..., 0].ravel())[0, 1]) < 1e-9


def test_lithography_drifts_steps_and_answers_to_corrections():
    study = datasets.make_lithography(100, 60, size=9, noise=0, seed=0)
    errors = study.y_test - MTOT(alpha=1e-6).fit(study.X_train, study.y_train).predict(study.X_test)
    assert np.std(errors[20:30]) > 2 * np.std(errors[:2])
    jumps = np.sum(np.diff(errors, axis=0) ** 2, axis=(1, 2, 3))
    assert jumps.argmax() + 1 == study.maintenance
    change = study.expose([3], np.eye(12)[[7]]) - study.y_test[3]
    np.testing.assert_allclose(change[0], study.effects[7], atol=1e-12)
