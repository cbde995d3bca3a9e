"""What a term of a model supplies: it predicts, linearizes and stores itself."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

from mtot._kernels import Predictor
from mtot._model.linear import Jacobian, LinearTerm
from mtot._types import Array


class RecentErrors(NamedTuple):
    """Squared errors on the latest measurements, over the variance that was expected of each."""

    n_runs: int  # measured in all
    entries: Array  # some single ones
    largest: Array  # of each run
    means: Array  # of each run
    growth: Callable[[Sequence[Array]], Array]  # for new inputs, their variance over that at fit


class Term(ABC):
    """A map from the inputs, each of shape (n_samples, ...), to a part of the response."""

    @abstractmethod
    def predict(self, inputs: list[Array]) -> Array | None:
        """From float64 inputs; None if one is not finite."""

    @abstractmethod
    def jacobian(self, inputs: Sequence[Array]) -> Jacobian:
        """At each of the samples."""

    @abstractmethod
    def in_original_units(self, scale: Array) -> Self:
        """The term of a response, from this one of the response divided by `scale`."""

    @abstractmethod
    def to_fields(self) -> dict[str, Any]:
        """What a model file holds of it."""

    @property
    @abstractmethod
    def n_parameters(self) -> int: ...

    # The rest is optional.

    @property
    def double_predictor(self) -> Predictor | None:
        """`predict`, compiled. If every term has one, the model predicts in a single call."""
        return None

    @property
    def as_linear(self) -> LinearTerm | None:
        """The same map, if it is linear."""
        return None

    @property
    def recent_errors(self) -> RecentErrors | None:
        """Those of the whole model, if this term follows them."""
        return None

    def predictive_variance(self, inputs: Sequence[Array]) -> Array | None:
        """For each sample, the predictive variance over that amid dense data, if known."""
        return None
