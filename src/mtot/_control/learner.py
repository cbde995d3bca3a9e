"""Online forecasts of a model's error, with nothing to tune.

Exponentially weighted means and ridge regressions of short and long memories each forecast the next
error. They are stacked by non-negative least squares on their past forecasts, with weights that sum
to at most one. The constants were chosen on splits within the training sets of public histories.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import check_count, check_number
from mtot._kernels import Forgetting, gram, matmul, stacked, sum_all
from mtot._model.array_fields import read_array
from mtot._types import Array

MEMORIES = (1, 3, 10, 30, 100)  # of the running means, in runs
# Each regression explains the error's deviation from one running mean: that mean's index, the
# regression's memory in runs, and its penalty.
RIDGES = ((0, 200, 0.03), (2, 10, 0.1), (3, 50, 0.1), (4, 500, 0.3))
NAMES = [
    "last error",
    *(f"mean of {memory}" for memory in MEMORIES[1:]),
    "trend",
    *(f"slopes of {memory}" for _, memory, _ in RIDGES),
]
MOST_DIRECTIONS = 32  # of the features, and of the response
_RECORD, _SIZE_MEMORY = 200, 10  # memories of the stacking weights, and of the errors' size
# The stacking penalty, in runs' worth of error. It keeps the weights near zero until there is
# evidence, so little is lost without drift.
_PRIOR = 8.0


class _Run(NamedTuple):
    """An observation buffered for `delay` steps, to prevent look-ahead."""

    features: Array
    error: Array
    weights: Array  # of the forecasts, once it had been measured


class OnlineLearner:
    """`copy` it before it learns, as every thread that predicts reads the model's instance."""

    def __init__(self, axes: Array, n_features: int) -> None:
        """The regressions act along `axes`, (n_axes, n_entries), whose rows are orthonormal."""
        self.axes, self.memories = axes, Forgetting(axes, n_features, MEMORIES, RIDGES)
        self.sums = {name: np.zeros(shape) for name, shape in self.memories.shapes().items()}
        # The rest is replaced, never written to.
        self.record = np.zeros((len(NAMES) + 1,) * 2)  # the Gram matrix of forecasts and error
        self.weights = self.delayed_weights = np.zeros(len(NAMES))
        self.waiting: tuple[_Run, ...] = ()
        self.count, self.delay = 0, 1
        self.size = self.mean_norm = 0.0  # running means of the squared miss, and of its root

    def copy(self) -> OnlineLearner:
        other = object.__new__(OnlineLearner)
        vars(other).update(vars(self), sums={key: x.copy() for key, x in self.sums.items()})
        return other

    def forecasts(self, features: Array) -> tuple[Array, Array]:
        """As they were `delay` runs ago: a row for each and a spare one; and their weighted sum."""
        rows = self.memories.forecasts(self.sums, features)
        return rows, matmul(self.delayed_weights[None], rows[:-1])[0]

    def learn(self, features: Array, error: Array, forecasts: Array, size: float) -> None:
        """Take in one run's error, which its `forecasts` missed by a squared norm of `size`.

        The weights minimise ``||error - w @ forecasts||² + penalty ||w||²`` over w >= 0, summed
        over past runs with exponential forgetting. A run counts by one over the recent norm of the
        misses: a compromise between weighting runs equally and by their squared error.
        """
        self.count, forecasts[-1] = self.count + 1, error
        self.size += (size - self.size) / min(self.count, _SIZE_MEMORY)
        norm = math.sqrt(self.size)
        self.mean_norm += (norm - self.mean_norm) / min(self.count, _RECORD)
        self.record = (1 - 1 / _RECORD) * self.record + gram(forecasts, 0) / (norm or 1)
        penalty = _PRIOR * self.mean_norm + 1e-12 * sum_all(self.record.diagonal()) + 1e-300
        weights = stacked(self.record, penalty)
        self.weights = weights / max(sum_all(weights), 1)
        self.waiting += (_Run(features, error, self.weights),)
        while len(self.waiting) >= self.delay:
            run, self.waiting = self.waiting[0], self.waiting[1:]
            self.memories.learn(self.sums, run.features, run.error, math.sqrt(self.delay))
            self.delayed_weights = run.weights

    def linear_map(self) -> tuple[Array, Array]:
        """The newest forecast, ``offset + features @ effects @ axes``, as offset and effects."""
        sums = self.copy().sums if self.waiting else self.sums
        for run in self.waiting:
            self.memories.learn(sums, run.features, run.error, math.sqrt(self.delay))
        mean_weights, weights = self.weights[: -len(RIDGES)].copy(), self.weights[-len(RIDGES) :]
        effects, at_zero = np.zeros(sums["crosses"].shape[1:]), np.zeros(len(self.axes))
        for i in np.flatnonzero(weights).tolist():
            owner, ridge_effects = RIDGES[i][0], weights[i] * self.memories.effects(sums, i)
            mean_weights[owner] += weights[i]
            effects += ridge_effects
            at_zero -= sums["centres"][owner] @ ridge_effects
        offset = matmul(mean_weights[None], sums["means"]) + matmul(at_zero[None], self.axes)
        return offset[0], effects

    def to_fields(self) -> dict[str, Any]:
        names = "record", "weights", "delayed_weights", "count", "delay", "size", "mean_norm"
        waiting = [list(run) for run in self.waiting]
        return self.sums | {name: getattr(self, name) for name in names} | {"waiting": waiting}

    def read_fields(self, tree: dict[str, Any]) -> None:
        for name, array in self.sums.items():
            array[...] = read_array(tree[name], name, array.shape)
        for name in "record", "weights", "delayed_weights":
            setattr(self, name, read_array(tree[name], name, getattr(self, name).shape))
        self.count = check_count(tree["count"], "count", 0)
        self.delay = check_count(tree["delay"], "delay")
        self.size, self.mean_norm = (check_number(tree[key], key) for key in ("size", "mean_norm"))
        shapes = self.sums["centres"].shape[1:], self.axes.shape[1:], self.weights.shape
        self.waiting = tuple(
            _Run(*(read_array(x, "a waiting run", s) for x, s in zip(run, shapes, strict=True)))
            for run in tree["waiting"]
        )
        self.linear_map()  # this factors the sums, which checks them

    def __getstate__(self) -> tuple[Array, dict[str, Any]]:
        """Dask sends a model to other processes, and the compiled memories do not pickle."""
        return self.axes, self.to_fields()

    def __setstate__(self, state: tuple[Array, dict[str, Any]]) -> None:
        OnlineLearner.__init__(self, state[0], state[1]["centres"].shape[1])
        self.read_fields(state[1])
