"""The nonlinear term, as it predicts and as it is stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mtot._arguments import check_flag, check_number
from mtot._caching import cached
from mtot._gp.landmarks import MOST_LANDMARKS
from mtot._gp.predictive_variance import PredictiveVariance
from mtot._gp.warps import Warp, warped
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
    smooth: bool  # whether the covariance is Gaussian, and not Matérn 5/2


@dataclass(frozen=True, eq=False)
class GPTerm(Frozen, Term):
    """The members' predictions, each already times its ensemble weight.

    `trend` holds the linear parts of their covariances. Each of `parts` adds to its mixed scores,
    so all go through the same loadings and output bases.
    """

    trend: LinearTerm
    parts: tuple[MaternPart, ...]  # the first gives the predictive variance
    amplitude: float | None  # of the first part's covariance; format 2 kept none
    warps: Mapping[int, Warp]  # by input; all the above are in terms of the warped inputs

    def predict(self, inputs: list[Array]) -> Array | None:
        return self.double_predictor(inputs)

    @cached
    def double_predictor(self) -> Predictor:
        matern_terms = MaternTerms(
            [(part.axes, part.landmarks, part.duals, part.smooth) for part in self.parts]
        )
        warpers = [
            self.warps[j].compiled if j in self.warps else None
            for j in range(len(self.trend.means))
        ]
        return self.trend.compile(False, matern_terms, warpers)

    @property
    def n_parameters(self) -> int:
        arrays = [a for part in self.parts for a in (*part.axes, part.landmarks, part.duals)]
        return self.trend.n_parameters + sum(array.size for array in arrays)

    @property
    def jacobian_size(self) -> int:
        return self.trend.mixing.size

    def predictive_variance(self, inputs: Sequence[Array]) -> Array | None:
        """That of the first part, over its noise variance: (n_samples,)."""
        if self.amplitude is None:
            return None
        return self._predictive_variance(self._first_positions.predict(warped(self.warps, inputs)))

    def jacobian(self, inputs: Sequence[Array]) -> Jacobian:
        scores, slopes = self._scores_and_slopes(inputs)

        def covariance_factor() -> Array:
            position = matmul(scores[:1], self._axes[0])[0]
            factor = self._predictive_variance.gradient_covariance_factor(position)
            return np.asarray(matmul(self._axes[0], factor) * slopes[0, :, None])

        total = np.tile(self.trend.mixing.T, (len(scores), 1, 1))
        self._add_parts_gradients(total, scores, None)
        total *= slopes[:, None]
        has_variance = self.amplitude is not None
        return Jacobian(
            self.trend, total.transpose(0, 2, 1), covariance_factor if has_variance else None
        )

    def gradients(self, inputs: Sequence[Array], weights: Array) -> list[Array]:
        """Without forming the Jacobian, which costs as many times more as it is wide."""
        (scores, slopes), mixed = self._scores_and_slopes(inputs), self.trend.pull_back(weights)
        total = matmul(mixed, self.trend.mixing.T)
        self._add_parts_gradients(total, scores, mixed)
        return self.trend.by_input(total * slopes)

    def _scores_and_slopes(self, inputs: Sequence[Array]) -> tuple[Array, Array]:
        """Each (n, n_scores). A warped input's scores are its columns, which its slopes scale."""
        inner_inputs = warped(self.warps, inputs)
        scores = np.hstack([self.trend.scores(j, x) for j, x in enumerate(inner_inputs)])
        slopes = np.ones(scores.shape)
        for j, warp in self.warps.items():
            slopes[:, self.trend.rows[j]] = warp.slopes(inputs[j])
        return scores, slopes

    def _add_parts_gradients(self, total: Array, scores: Array, weights: Array | None) -> None:
        """In the scores, each is axes @ (its gradient in the position); see `matern_gradients`."""
        for part, axes in zip(self.parts, self._axes, strict=True):
            gradients = matern_gradients(
                matmul(scores, axes), part.landmarks, part.duals, part.smooth, weights
            )
            total += matmul(gradients.reshape(-1, gradients.shape[2]), axes.T).reshape(total.shape)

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
            {"axes": list(p.axes), "landmarks": p.landmarks, "duals": p.duals, "smooth": p.smooth}
            for p in self.parts
        ]
        tree = self.trend.to_fields()
        for j, entry in enumerate(tree["inputs"]):
            entry["warp"] = self.warps[j].to_fields() if j in self.warps else None
        return tree | {"terms": parts, "amplitude": self.amplitude}

    @classmethod
    def from_fields(cls, tree: dict[str, Any]) -> GPTerm:
        parts = tuple(
            MaternPart(
                tuple(read_array(axes, "axes", (None, None)) for axes in entry["axes"]),
                read_array(entry["landmarks"], "landmarks", (None, None)),
                read_array(entry["duals"], "duals", (None, None)),
                check_flag(entry["smooth"], "smooth"),
            )
            for entry in tree["terms"]
        )
        if not 0 < max((len(part.landmarks) for part in parts), default=0) <= MOST_LANDMARKS:
            raise ValueError("the nonlinear members have no landmarks, or too many")
        amplitude = tree["amplitude"]
        if amplitude is not None and check_number(amplitude, "amplitude") > 1e12:
            raise ValueError("amplitude is too large")
        trend, warps = LinearTerm.from_fields(tree), {}
        for j, entry in enumerate(tree["inputs"]):
            if entry["warp"] is not None:
                warps[j] = Warp.from_fields(entry["warp"], trend.means[j].size)
                if any(basis is not None for basis in trend.input_bases[j]):
                    raise ValueError("a warped input has bases")
        return cls(trend, parts, amplitude, warps)
