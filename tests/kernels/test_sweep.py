"""The polar factor, and what the sweep's kernels refuse. `tests/solve` checks their answers."""

import numpy as np
import pytest

from mtot._kernels import CoreStep, Sweeper, polar_factor
from tests.helpers import assert_close


@pytest.mark.parametrize("shape", [(1, 1), (9, 1), (7, 7), (200, 25), (150, 130)])
@pytest.mark.parametrize("condition", [1, 1e3, 1e5, 1e9, np.inf])
@pytest.mark.parametrize("scale", [1e-280, 1, 1e280])
def test_the_polar_factor_is_orthonormal_and_best(shape, condition, scale):
    u, _, wt = np.linalg.svd(np.random.default_rng(0).normal(size=shape), full_matrices=False)
    s = condition ** -np.linspace(0, 1, shape[1])
    found = polar_factor(scale * u * s @ wt)
    assert_close(found.T @ found, np.eye(shape[1]), 1e-13)
    assert_close(np.sum(found * (u * s @ wt)), s.sum(), 1e-13)
    if condition <= 1e3:
        assert_close(found, u @ wt)


@pytest.mark.parametrize("matrix", [np.ones((2, 3)), np.ones(3), np.full((3, 2), np.nan)])
def test_a_matrix_without_a_polar_factor_is_refused(matrix):
    with pytest.raises(ValueError, match="matrix"):
        polar_factor(matrix)


def step(n_rows=5, width=2, **changes):
    arguments = {"q": np.eye(n_rows, 3), "s": np.ones(3), "w": np.eye(4, 3)}
    arguments |= {"start": np.zeros((4, width)), "alpha": 0, "l1": 0, "group_l1": 0}
    return CoreStep(**arguments | {"step_sizes": None, "tol": 0} | changes)


@pytest.mark.parametrize(
    "changes",
    [
        {"q": np.eye(5, 2)},
        {"s": np.ones(2)},
        {"start": np.zeros((3, 2))},
        {"l1": 1},
        {"l1": 1, "step_sizes": np.ones(3)},
    ],
)
def test_a_core_step_checks_its_shapes(changes):
    with pytest.raises(ValueError, match="suit|entries"):
        step(**changes)


@pytest.mark.parametrize(
    ("basis", "steps"),
    [
        (np.eye(6, 2), [step(n_rows=4)]),
        (np.eye(6, 2), [step(width=3)]),
        (np.eye(6, 2), [None]),
        (np.eye(5, 2), [step()]),
        (np.eye(6, 7), [step(width=7)]),
    ],
)
def test_a_sweeper_checks_its_shapes(basis, steps):
    with pytest.raises(ValueError, match="suit|columns"):
        Sweeper(np.ones((5, 6)), [basis], steps)
