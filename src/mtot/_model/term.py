"""The interface of a model's term: prediction, Jacobian and serialization."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from mtot._kernels import Predictor
from mtot._model.linear import Jacobian, LinearTerm
from mtot._types import Array


class RecentErrors(NamedTuple):
    """Squared standardized errors of the latest measurements: error² / expected variance."""

    n_runs: int  # measured so far
    entries: Array  # a sample of single entries' values
    largest: Array  # the maximum in each run
    means: Array  # the mean in each run
    profile: Array  # shaped like the response: each entry's variance, relative to the others'
    growth: Callable[[Sequence[Array]], Array]  # at new inputs, the variance relative to the fit's


class Term(ABC):
    """A map from the inputs, each of shape (n_samples, ...), to a part of the response."""

    @abstractmethod
    def predict(self, inputs: list[Array]) -> Array | None:
        """Predict from float64 inputs; None if one is not finite."""

    @abstractmethod
    def jacobian(self, inputs: Sequence[Array]) -> Jacobian:
        """The Jacobian with respect to the inputs, at each sample."""

    @abstractmethod
    def to_fields(self) -> dict[str, Any]:
        """The term's fields in a model file."""

    @property
    @abstractmethod
    def n_parameters(self) -> int: ...

    # The rest is optional.

    @property
    def double_predictor(self) -> Predictor | None:
        """`predict`, compiled. If every term has one, the model predicts in a single call."""
        return None

    @property
    def jacobian_size(self) -> int:
        """How many values `jacobian` takes for each sample."""
        return 0

    @property
    def as_linear(self) -> LinearTerm | None:
        """The same map, if it is linear."""
        return None

    def gradients(self, inputs: Sequence[Array], weights: Array) -> list[Array]:
        """Those of Σ weights * y, for weights shaped like y: by input, (n_samples, size)."""
        outer, by_score, _ = self.jacobian(inputs)
        return outer.by_input(np.einsum("...sw,...w->...s", by_score, outer.pull_back(weights)))

    def in_original_units(self, scale: Array) -> Self:
        """Convert a term that was fitted to y / scale into one for y; if a fit can make it."""
        raise NotImplementedError

    def predictive_variance(self, inputs: Sequence[Array]) -> Array | None:
        """The predictive variance, (n_samples,), relative to that amid dense data; if known."""
        return None
