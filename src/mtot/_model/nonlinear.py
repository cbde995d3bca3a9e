"""The nonlinear members of an average, as they predict."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from mtot._kernels import MaternTerms, Predictor
from mtot._model.frozen import Frozen
from mtot._model.tucker_model import TuckerModel
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class MaternTerm(Frozen):
    """matern(distances from a sample to the landmarks) @ duals.

    The sample's position is each input's scores times that input's axes, side by side.
    """

    axes: tuple[Array, ...]
    landmarks: Array
    duals: Array


@dataclass(frozen=True, eq=False)
class NonlinearPart(Frozen):
    """What is added to `linear_share` of the linear model's prediction.

    `tucker` holds the linear terms of the members' covariances. Each of `terms` adds to its mixed
    scores, so all go through the same loadings and output bases.
    """

    tucker: TuckerModel
    terms: tuple[MaternTerm, ...]
    linear_share: float
    linear_variance: Array  # of the linear model's errors alone, at each entry

    @cached_property
    def predictor(self) -> Predictor:
        curved = MaternTerms([(term.axes, term.landmarks, term.duals) for term in self.terms])
        return self.tucker.compile(False, curved)

    @property
    def n_parameters(self) -> int:
        arrays = [a for term in self.terms for a in (*term.axes, term.landmarks, term.duals)]
        return self.tucker.n_parameters + sum(array.size for array in arrays)
