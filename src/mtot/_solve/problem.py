"""What goes into the solver, and what comes out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mtot._linalg import EPS, EPS_SINGLE
from mtot._types import Array, Bases


@dataclass(frozen=True)
class CompressedProblem:
    """The regression of g on scores ``s * w.T``, whose columns belong to inputs of `sizes`."""

    s: Array
    w: Array
    g: Array  # (rank, *response shape)
    sizes: Sequence[int]
    total: float  # the response's mean square, which is the loss of the null model

    @property
    def resolution(self) -> float:
        """How finely a loss is known when it is a difference from the total."""
        return (EPS_SINGLE if self.g.dtype == np.float32 else 16 * EPS) * self.total


class Sweep(NamedTuple):
    """The state after a sweep, in whitened output coordinates. It can start another solve."""

    loss: float
    gain: float  # how much the loss was still falling
    bases: Bases
    core: Array


@dataclass(frozen=True)
class Solution:
    """The coefficient ``left @ core``, expanded by `bases`; a `left` of None is the identity."""

    left: Array | None
    core: Array
    bases: Bases
    last: Sweep
    losses: list[float]
    converged: bool
