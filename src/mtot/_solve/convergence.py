"""When a solver stops: once a sweep lowers the loss by less than `tol` of it."""

from __future__ import annotations

import math

from mtot._data.hyperparameters import Options


def has_settled(loss: float, gain: float, tol: float, resolution: float) -> bool:
    """|gain| <= tol * loss, or within the loss's rounding error, `resolution`."""
    return abs(gain) <= tol * max(loss, 0.0) + resolution


class LossCurve:
    """The loss after each sweep."""

    def __init__(self, options: Options, resolution: float) -> None:
        self.tol, self.max_iter, self.resolution = options.tol, options.max_iter, resolution
        self.losses: list[float] = []
        self.converged = self.has_ended = False

    def append(self, loss: float, gain: float | None = None) -> None:
        """`gain` is the decrease to test for convergence; by default, that of this sweep."""
        decrease = self.losses[-1] - loss if self.losses else math.inf
        is_rounding = -self.resolution <= decrease <= 0
        if not is_rounding:
            self.losses.append(loss)
        gain = decrease if gain is None else gain
        self.converged = is_rounding or has_settled(loss, gain, self.tol, self.resolution)
        self.has_ended = self.converged or len(self.losses) == self.max_iter
