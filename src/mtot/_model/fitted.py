"""All that an estimator learns, as one immutable value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mtot._data.schema import Schema
from mtot._model.frozen import Frozen
from mtot._model.imputer import Imputer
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
