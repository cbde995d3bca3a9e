"""The nonlinear term, as it predicts and as it is stored."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtot._arguments import check_number
from mtot._caching import cached
from mtot._gp.doubt import Doubt, matern_slopes
from mtot._gp.landmarks import MOST_LANDMARKS
from mtot._kernels import MaternTerms, Predictor, matmul
from mtot._linalg import slices_of
from mtot._model.array_fields import read_array
from mtot._model.frozen import Frozen
from mtot._model.linear import LinearTerm, Slopes
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class MaternPart(Frozen):
    """matern(distances from a sample to the landmarks) @ duals.

    The sample's position is each input's scores times that input's axes, side by side.
    """

    axes: tuple[Array, ...]
    landmarks: Array
    duals: Array

    def positions(self, scores: Sequence[Array]) -> Array:
        return np.hstack(list(map(matmul, scores, self.axes)))

    @cached
    def spread_axes(self) -> list[Array]:
        """Each input's axes, with zeros in the other inputs' columns of the position."""
        columns, width = slices_of([axes.shape[1] for axes in self.axes]), self.landmarks.shape[1]
        pairs = zip(self.axes, columns, strict=True)
        return [np.pad(axes, [(0, 0), (own.start, width - own.stop)]) for axes, own in pairs]


@dataclass(frozen=True, eq=False)
class GPTerm(Frozen):
    """The members' predictions, each already times its share.

    `trend` holds the linear parts of their covariances. Each of `parts` adds to its mixed scores,
    so all go through the same loadings and output bases.
    """

    trend: LinearTerm
    parts: tuple[MaternPart, ...]  # the heaviest first
    amplitude: float | None  # of the first part's covariance; format 2 kept none

    as_linear = recent_errors = None

    @cached
    def double_predictor(self) -> Predictor:
        curved = MaternTerms([(part.axes, part.landmarks, part.duals) for part in self.parts])
        return self.trend.compile(False, curved)

    @property
    def n_parameters(self) -> int:
        arrays = [a for part in self.parts for a in (*part.axes, part.landmarks, part.duals)]
        return self.trend.n_parameters + sum(array.size for array in arrays)

    def doubt(self, inputs: Sequence[Array]) -> Array | None:
        if self.amplitude is None:
            return None
        scores = [self.trend.scores(j, x) for j, x in enumerate(inputs)]
        return self._doubt(self.parts[0].positions(scores))

    def slopes(self, inputs: Sequence[Array], entries: Mapping[int, Array]) -> Slopes:
        scores = [self.trend.scores(j, x) for j, x in enumerate(inputs)]
        mixed, respond, _ = self.trend.slopes(inputs, entries)
        moves = [self.trend.by_entry(part.spread_axes, entries) for part in self.parts]
        for part, own in zip(self.parts, moves, strict=True):
            by_position = matmul(
                matern_slopes(part.positions(scores)[0], part.landmarks).T, part.duals
            )
            mixed += matmul(own, by_position)

        def doubt() -> Array:
            return matmul(moves[0], self._doubt.of_slopes(self.parts[0].positions(scores)[0]))

        return Slopes(mixed, respond, None if self.amplitude is None else doubt)

    @cached
    def _doubt(self) -> Doubt:
        return Doubt(self.parts[0].landmarks, self.amplitude or 0.0)

    def in_own_units(self, scale: Array) -> GPTerm:
        return replace(self, trend=self.trend.in_own_units(scale))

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
