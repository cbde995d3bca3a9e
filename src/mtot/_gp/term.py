"""The nonlinear term, as it predicts and as it is stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mtot._arguments import check_number
from mtot._caching import cached
from mtot._gp.landmarks import MOST_LANDMARKS
from mtot._gp.predictive_variance import PredictiveVariance
from mtot._kernels import MaternTerms, Predictor, matern_gradients, matmul
from mtot._model.array_fields import read_array
from mtot._model.frozen import Frozen
from mtot._model.linear import Jacobian, LinearTerm
from mtot._model.model import Model
from mtot._model.term import Term
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class MaternPart(Frozen):
    """matern(distances from a sample to the landmarks) @ duals.

    The sample's position is each input's scores times that input's axes, side by side.
    """

    axes: tuple[Array, ...]  # for each input, (n_scores_j, width_j)
    landmarks: Array  # (n_landmarks, width)
    duals: Array  # (n_landmarks, n_mixed)


@dataclass(frozen=True, eq=False)
class GPTerm(Frozen, Term):
    """The members' predictions, each already times its ensemble weight.

    `trend` holds the linear parts of their covariances. Each of `parts` adds to its mixed scores,
    so all go through the same loadings and output bases.
    """

    trend: LinearTerm
    parts: tuple[MaternPart, ...]  # by descending ensemble weight
    amplitude: float | None  # of the first part's covariance; format 2 kept none

    def predict(self, inputs: list[Array]) -> Array | None:
        return self.double_predictor(inputs)

    @cached
    def double_predictor(self) -> Predictor:
        matern_terms = MaternTerms([(part.axes, part.landmarks, part.duals) for part in self.parts])
        return self.trend.compile(False, matern_terms)

    @property
    def n_parameters(self) -> int:
        arrays = [a for part in self.parts for a in (*part.axes, part.landmarks, part.duals)]
        return self.trend.n_parameters + sum(array.size for array in arrays)

    def predictive_variance(self, inputs: Sequence[Array]) -> Array | None:
        """That of the member with the largest weight, over its noise variance: (n_samples,)."""
        if self.amplitude is None:
            return None
        return self._predictive_variance(self._first_positions.predict(list(inputs)))

    def jacobian(self, inputs: Sequence[Array]) -> Jacobian:
        """In the scores: mixing + Σ axes @ (a part's gradient in the position), over the parts."""

        def covariance_factor() -> Array:
            position = self._first_positions.predict(list(inputs))[0]
            return matmul(
                self._axes[0], self._predictive_variance.gradient_covariance_factor(position)
            )

        scores = np.hstack([self.trend.scores(j, x) for j, x in enumerate(inputs)])
        total = np.tile(self.trend.mixing.T, (len(scores), 1, 1))
        for part, axes in zip(self.parts, self._axes, strict=True):
            gradients = matern_gradients(matmul(scores, axes), part.landmarks, part.duals)
            total += matmul(gradients.reshape(-1, gradients.shape[2]), axes.T).reshape(total.shape)
        has_variance = self.amplitude is not None
        return Jacobian(
            self.trend, total.transpose(0, 2, 1), covariance_factor if has_variance else None
        )

    @cached
    def _axes(self) -> list[Array]:
        """For each part, the map from all the scores to the position: (n_scores, width)."""
        return [block_diag(*part.axes) for part in self.parts]

    @cached
    def _first_positions(self) -> Model:
        return Model(self.trend.to_vector(self._axes[0]))

    @cached
    def _predictive_variance(self) -> PredictiveVariance:
        return PredictiveVariance(self.parts[0].landmarks, self.amplitude or 0.0)

    def in_original_units(self, scale: Array) -> GPTerm:
        return replace(self, trend=self.trend.in_original_units(scale))

    def to_fields(self) -> dict[str, Any]:
        parts = [
            {"axes": list(p.axes), "landmarks": p.landmarks, "duals": p.duals} for p in self.parts
        ]
        return self.trend.to_fields() | {"terms": parts, "amplitude": self.amplitude}

    @classmethod
    def from_fields(cls, tree: dict[str, Any]) -> GPTerm:
        parts = tuple(
            MaternPart(
                tuple(read_array(axes, "axes", (None, None)) for axes in entry["axes"]),
                read_array(entry["landmarks"], "landmarks", (None, None)),
                read_array(entry["duals"], "duals", (None, None)),
            )
            for entry in tree["terms"]
        )
        if not 0 < max((len(part.landmarks) for part in parts), default=0) <= MOST_LANDMARKS:
            raise ValueError("the nonlinear members have no landmarks, or too many")
        amplitude = tree["amplitude"]
        if amplitude is not None and check_number(amplitude, "amplitude") > 1e10:
            raise ValueError("amplitude is too large")
        return cls(LinearTerm.from_fields(tree), parts, amplitude)
