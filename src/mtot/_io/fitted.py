"""An estimator's fitted state, as one immutable value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtot._align.aligner import Aligner
from mtot._caching import cached
from mtot._control.update import Updater
from mtot._data.schema import Schema
from mtot._diagnostics.deferred import Deferred
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.statistics import FitStatistics
from mtot._gp.report import Report
from mtot._linalg import is_constant
from mtot._model.frozen import Frozen
from mtot._model.linear import LinearTerm
from mtot._model.model import Model
from mtot._model.original_units import without_scales
from mtot._search.record import Record
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class Fitted(Frozen):
    """An estimator's whole fitted state, which it replaces in one assignment."""

    schema: Schema
    model: Model
    statistics: Deferred[FitStatistics]
    converged: bool
    n_samples: int
    variances: Sequence[Array] | None  # of each input's flat entries; formats 1 and 2 kept none
    search: Record | None = None
    nonlinear: Report | None = None
    outliers: bytes | None = None  # with robust=True, a flag for each training sample
    aligner: Aligner | None = None  # if some inputs are runs
    updater: Updater | None = None  # after `update`; the model has its term

    @cached
    def diagnostics(self) -> Diagnostics:
        return self.statistics.get().diagnostics

    @cached
    def shown(self) -> LinearTerm:
        """The linear term in the data's original units, for its bases, cores and scores."""
        return without_scales(self.model.linear)

    @cached
    def constant_entries(self) -> dict[int, Array]:
        """By input, the flat entries of the columns or channels that never varied in training."""
        linear, constant = self.model.linear, {}
        for j, variance in enumerate(self.variances or ()):
            mean = linear.means[j].squeeze()
            is_still = is_constant(np.sqrt(variance).reshape(mean.shape), mean, linear.single)
            if mean.ndim > 1:
                is_still &= is_still.all(axis=tuple(range(1, mean.ndim)), keepdims=True)
            if is_still.any():
                constant[j] = np.flatnonzero(is_still)
        return constant

    def updated(self, frozen: Model, updater: Updater) -> Fitted:
        """With the updater and its term; unchecked, as an update takes microseconds."""
        other = object.__new__(Fitted)
        vars(other).update(vars(self), model=updater.corrected(frozen), updater=updater)
        return other

    def aligned_by(self, aligner: Aligner | None) -> Fitted:
        return self if aligner is None else replace(self, aligner=aligner)

    def aligned(self, X: Any) -> Any:
        """X with any runs resampled on their grids, as validation and the model expect."""
        return X if self.aligner is None else self.aligner(self.schema, X)

    def linear_part(self) -> Fitted:
        model = Model(self.model.linear, self.model.imputers)
        statistics = self.statistics.get()
        statistics = replace(
            statistics,
            diagnostics=self.diagnostics.of_linear_term(),
            r_squared=statistics.linear_r_squared,
        )
        return replace(
            self, model=model, statistics=Deferred.of(statistics), nonlinear=None, updater=None
        )
