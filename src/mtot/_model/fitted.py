"""All that an estimator learns, as one immutable value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mtot._data.arrays import FLOAT64
from mtot._data.schema import Schema
from mtot._kernels import BlendPredictor, Predictor
from mtot._model.frozen import Frozen
from mtot._model.imputer import Imputer
from mtot._model.nonlinear import NonlinearPart
from mtot._model.tucker_model import TuckerModel
from mtot._model.uncertainty import Uncertainty
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class FittedModel(Frozen):
    """An estimator's whole fitted state, which it replaces in one assignment."""

    schema: Schema
    tucker: TuckerModel
    imputers: Sequence[Imputer] | None  # one for each input, with missing="impute"
    uncertainty: Uncertainty
    loss_curve: Array
    converged: bool
    shares: Array  # each input's share of the explained variance
    n_samples: int
    search: dict[str, Any] | None = None  # MTOTCV's strategy, winner and table of candidates
    nonlinear: NonlinearPart | None = None  # then `tucker` is the linear part alone

    @property
    def nonlinear_report(self) -> dict[str, Any] | None:
        """What a search with nonlinear=True found, even if it then kept no nonlinear member."""
        return None if self.search is None else self.search.get("nonlinear")

    @cached_property
    def predictor(self) -> Predictor | BlendPredictor:
        """The whole compiled map, for inputs in the precision of the training data."""
        return self.tucker.predictor if self.nonlinear is None else self._blend(self.tucker.single)

    @cached_property
    def _double_blend(self) -> BlendPredictor:
        return self._blend(False)

    def predict(self, arrays: list[Array]) -> Array | None:
        """None if an input is not finite."""
        if self.nonlinear is None:
            return self.tucker.predict(arrays)
        result = self._double_blend([array.astype(FLOAT64, copy=False) for array in arrays])
        dtype = self.tucker.dtype_for(arrays[0].dtype)
        return None if result is None else result.astype(dtype, copy=False)

    def linear_part(self) -> FittedModel:
        search = self.search and {k: v for k, v in self.search.items() if k != "nonlinear"}
        uncertainty = self.uncertainty
        if self.nonlinear is not None:
            uncertainty = replace(uncertainty, variance=self.nonlinear.linear_variance)
        return replace(self, uncertainty=uncertainty, search=search, nonlinear=None)

    def _blend(self, single: bool) -> BlendPredictor:
        assert self.nonlinear is not None
        linear, part = self.tucker.double_predictor, self.nonlinear
        return BlendPredictor(linear, part.linear_share, part.predictor, single)
