"""BFGS with box constraints. Unlike SciPy's, it can be warm-started with an inverse Hessian."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtot._types import Array

_MAX_STEP = 3.0  # in the infinity norm
_MAX_ITERATIONS = 100


class Point(NamedTuple):
    unknowns: Array
    value: float
    inverse_hessian: Array


def descend(
    objective: Callable[[Array], tuple[float, Array]],
    start: Point,
    bounds: tuple[Array, Array],
    tolerance: float,
) -> Point:
    """Minimise `objective`, which returns a value and a gradient g, by projected BFGS steps.

    The step is -H g on the variables that no bound holds, and is halved after a failure. Stop when
    the predicted decrease, g'Hg / 2 times the step length, is under `tolerance`.
    """
    (x, _, inverse), (low, high) = start, bounds
    value, gradient = objective(x)
    length = 1.0
    for _ in range(_MAX_ITERATIONS):
        is_free = ~np.where(gradient > 0, x <= low, x >= high)
        step = -(inverse @ (gradient * is_free)) * is_free
        if -(step @ gradient) * length / 2 < tolerance:
            break
        step = np.clip(x + step * length * min(1, _MAX_STEP / abs(step).max()), low, high) - x
        new_value, new_gradient = objective(x + step)
        # Update H even if the step is rejected, as it has still measured the curvature.
        change = new_gradient - gradient
        if np.isfinite(new_value) and (curvature := step @ change) > 0:
            h_y, rho_s = inverse @ change, step / curvature  # H y and s / s'y, of the BFGS update
            half = np.outer(rho_s, (curvature + change @ h_y) / 2 * rho_s - h_y)
            inverse = inverse + half + half.T
        if new_value < value:
            x, value, gradient, length = x + step, new_value, new_gradient, 1.0
        else:
            length /= 2
    return Point(x, value, inverse)
