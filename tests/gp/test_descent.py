import numpy as np
from scipy.optimize import lsq_linear

from mtot._gp.descent import Point, descend
from mtot._gp.predictive_variance import covering_order

MATRIX, TARGET = np.split(np.random.default_rng(0).normal(size=(20, 6)), [5], axis=1)


def descended(start, bound):
    calls = []

    def objective(x):
        calls.append(residual := MATRIX @ x - TARGET[:, 0])
        return residual @ residual, 2 * MATRIX.T @ residual

    return descend(objective, start, (np.full(5, -bound), np.full(5, bound)), 1e-12), len(calls)


def test_it_finds_the_least_value_in_a_box():
    for bound in 0.1, 10:
        found, _ = descended(Point(np.zeros(5), np.inf, np.eye(5)), bound)
        expected = lsq_linear(MATRIX, TARGET[:, 0], (-bound, bound))
        np.testing.assert_allclose(found.unknowns, expected.x, atol=1e-3)


def test_what_it_has_learned_of_the_curvature_saves_steps():
    found, first = descended(Point(np.ones(5), np.inf, np.eye(5)), 10)
    assert descended(found._replace(unknowns=np.ones(5)), 10)[1] < 0.7 * first


def test_the_first_landmarks_cover_a_small_cluster_too():
    positions = np.random.default_rng(0).normal(size=(900, 2))
    positions[-3:] += 50
    order = covering_order(positions)
    assert sorted(order) == list(range(900))
    assert order[:2].max() >= 897
