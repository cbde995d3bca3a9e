"""All that an estimator learns, as one immutable value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mtot._data.arrays import FLOAT64
from mtot._data.schema import Schema
from mtot._kernels import BlendPredictor, Predictor
from mtot._model.deferred import Deferred
from mtot._model.frozen import Frozen
from mtot._model.imputer import Imputer
from mtot._model.nonlinear import NonlinearPart
from mtot._model.own_units import without_scales
from mtot._model.tucker_model import TuckerModel
from mtot._model.uncertainty import Calibration, ErrorSizes, Uncertainty
from mtot._types import Array

FEWEST_TO_CALIBRATE = 4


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
    calibration: Deferred[Calibration] | None = None  # none in format 1, or for very few samples

    def require_calibration(self, feature: str) -> Calibration:
        if self.calibration is None:
            raise ValueError(
                f"{feature} needs a refit: this model comes from a release that kept no record of "
                f"its held-out samples, or from fewer than {FEWEST_TO_CALIBRATE} samples"
            )
        return self.calibration.get()

    def require_errors(self, feature: str) -> None:
        if not self.has_intervals:
            raise ValueError(
                "this fit has as many parameters as samples, which leaves no residual to size "
                f"{feature} by: lower the ranks, raise alpha, or use MTOTCV"
            )

    @property
    def width(self) -> int:
        """About how many values an assessment derives from each sample."""
        return sum(mean.size for mean in self.tucker.means) + 2 * self.tucker.output_mean.size

    @property
    def has_intervals(self) -> bool:
        return not np.isnan(self.uncertainty.variance).all()

    @property
    def error_sizes(self) -> ErrorSizes:
        return self.require_calibration("this").errors[self.nonlinear is not None]

    @property
    def nonlinear_report(self) -> dict[str, Any] | None:
        """What a search with nonlinear=True found, even if it then kept no nonlinear member."""
        return None if self.search is None else self.search.get("nonlinear")

    @cached_property
    def predictor(self) -> Predictor | BlendPredictor:
        """The whole compiled map, for inputs in the precision of the training data."""
        return self.tucker.predictor if self.nonlinear is None else self._blend(self.tucker.single)

    @cached_property
    def shown(self) -> TuckerModel:
        """The linear part, for its bases, cores and scores."""
        return without_scales(self.tucker)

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

    def in_own_units(self, scale: Array | None) -> FittedModel:
        """The model of a response, from this one of the response divided by `scale`."""
        if scale is None:
            return self
        variance, part = np.asarray(self.uncertainty.variance * scale**2), self.nonlinear
        if part is not None:
            linear_variance = np.asarray(part.linear_variance * scale**2)
            part = replace(
                part, tucker=part.tucker.in_own_units(scale), linear_variance=linear_variance
            )
        uncertainty = replace(self.uncertainty, variance=variance)
        return replace(
            self, tucker=self.tucker.in_own_units(scale), uncertainty=uncertainty, nonlinear=part
        )

    def _blend(self, single: bool) -> BlendPredictor:
        assert self.nonlinear is not None
        linear, part = self.tucker.double_predictor, self.nonlinear
        return BlendPredictor(linear, part.linear_share, part.predictor, single)
