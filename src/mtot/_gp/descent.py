"""BFGS in a box. Unlike SciPy's, it can go on from the curvature learned on a smaller problem."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtot._types import Array

_LONGEST = 3.0  # step, in any one unknown
_MOST_STEPS = 30


class Point(NamedTuple):
    unknowns: Array
    value: float
    inverse_hessian: Array


def descend(
    objective: Callable[[Array], tuple[float, Array]],
    start: Point,
    bounds: tuple[Array, Array],
    settled: float,
) -> Point:
    """Stop where the next step promises to gain less than `settled`."""
    (x, _, inverse), (low, high) = start, bounds
    value, gradient = objective(x)
    length = 1.0
    for _ in range(_MOST_STEPS):
        is_free = ~np.where(gradient > 0, x <= low, x >= high)
        step = -(inverse @ (gradient * is_free)) * is_free
        if -(step @ gradient) * length / 2 < settled:
            break
        step = np.clip(x + step * length * min(1, _LONGEST / abs(step).max()), low, high) - x
        new_value, new_gradient = objective(x + step)
        # A step that went too far has still measured the curvature.
        change = new_gradient - gradient
        if np.isfinite(new_value) and (curvature := step @ change) > 0:
            pulled, unit = inverse @ change, step / curvature
            half = np.outer(unit, (curvature + change @ pulled) / 2 * unit - pulled)
            inverse = inverse + half + half.T
        if new_value < value:
            x, value, gradient, length = x + step, new_value, new_gradient, 1.0
        else:
            length /= 2
    return Point(x, value, inverse)
