"""The term that `update` adds: a forecast of the other terms' errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtot._caching import cached
from mtot._control.learner import (
    FROZEN,
    LARGEST,
    MEAN,
    MEMORIES,
    RIDGES,
    UPDATED,
    OnlineLearner,
)
from mtot._kernels import Predictor, matmul
from mtot._model.array_fields import read_scale
from mtot._model.linear import Jacobian, LinearTerm
from mtot._model.term import RecentErrors, Term
from mtot._types import Array

NAMES = [
    "last error",
    *(f"mean of {memory}" for memory in MEMORIES[1:]),
    "trend",
    *(f"slopes of {memory}" for _, memory, _ in RIDGES),
]
# Squared distance from the recent inputs, over the usual one, beyond which intervals widen.
_USUAL_DISTANCE = 4.0


@dataclass(frozen=True, eq=False)
class DriftTerm(Term):
    features: LinearTerm  # from the inputs to their leading principal scores
    learner: OnlineLearner
    unit: Array  # shaped like the response: what its errors are divided by

    @cached
    def as_linear(self) -> LinearTerm:
        offset, effects = self.learner.correction()
        return replace(
            self.features,
            mixing=matmul(self.features.mixing, effects),
            loadings=self.learner.basis.axes,
            output_scale=self.unit,
            output_bases=(None,) * self.unit.ndim,
            output_mean=np.asarray(offset.reshape(self.unit.shape) * self.unit),
        )

    @property
    def double_predictor(self) -> Predictor:
        return self.as_linear.predictor

    @property
    def n_parameters(self) -> int:
        return self.as_linear.n_parameters

    @cached
    def recent_errors(self) -> RecentErrors:
        learner, log = self.learner, self.learner.log
        columns = learner.picks, log[:, LARGEST], log[:, MEAN]
        return RecentErrors(learner.tally.count, *columns, self._growth)

    def predict(self, inputs: list[Array]) -> Array | None:
        return self.as_linear.predict(inputs)

    def jacobian(self, inputs: Sequence[Array]) -> Jacobian:
        return self.as_linear.jacobian(inputs)

    def in_original_units(self, scale: Array) -> DriftTerm:
        return replace(self, unit=self.unit * scale)

    def summary(self) -> list[str]:
        tally, log, weights = self.learner.tally, self.learner.log, self.learner.weights
        lines = [f"updated with {tally.count:,} runs, at a delay of {tally.delay}"]
        if frozen := log[:, FROZEN].sum():
            ratio = log[:, UPDATED].sum() / frozen
            lines.append(f"squared error on the last {len(log)}: {ratio:.2f} of the frozen model's")
        used = [f"{NAMES[i]} {weights[i]:.0%}" for i in np.argsort(-weights) if weights[i] >= 0.005]
        lines.append(f"corrected by: {', '.join(used) or 'no memory, as none has helped'}")
        return [*lines, f"lasting steps: {tally.steps}; wild runs: {tally.wild}"]

    def to_fields(self) -> dict[str, Any]:
        return {
            "features": self.features.to_fields(),
            "unit": self.unit,
            **self.learner.to_fields(),
        }

    @classmethod
    def from_fields(cls, tree: dict[str, Any]) -> DriftTerm:
        features, shape = LinearTerm.from_fields(tree["features"]), tree["unit"].shape
        unit, n_features = read_scale(tree["unit"], shape), features.mixing.shape[1]
        assert unit is not None
        if (
            features.single
            or features.output_ranks != (n_features,)
            or features.loadings is not None
        ):
            raise ValueError("the drift's features are not a vector of scores")
        return cls(features, OnlineLearner.from_fields(tree, n_features, unit.size), unit)

    def _growth(self, inputs: Sequence[Array]) -> Array:
        """The factor on each sample's variance: ``scale * max(distance / 4, 1)``."""
        features = self.features.predict(list(inputs))
        assert features is not None
        beyond = np.maximum(self.learner.distances(features) / _USUAL_DISTANCE, 1)
        return np.asarray(self.learner.tally.scale * beyond)
