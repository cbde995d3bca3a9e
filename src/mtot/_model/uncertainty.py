"""The variance of a prediction's error, per entry of the response."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mtot._kernels import matmul
from mtot._model.frozen import Frozen
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class Uncertainty(Frozen):
    """The error variance at an input is ``variance * (1 + ||scores @ leverage||²)``.

    `variance` is NaN where the data leaves no degrees of freedom to estimate it.
    """

    variance: Array
    leverage: Array | None
    dof: float

    def half_width(self, scores: Array | None, level: float) -> Array:
        from scipy.special import stdtrit  # slow to import, and only needed here

        width: Array = stdtrit(self.dof, (1 + level) / 2) * np.sqrt(self.variance)
        if self.leverage is None or scores is None:
            return width
        growth = np.sqrt(1 + np.sum(matmul(scores, self.leverage) ** 2, axis=1))
        return np.asarray(np.multiply.outer(growth, width))
