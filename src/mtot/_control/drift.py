"""The term that `update` hands to the model: a linear forecast of the other terms' errors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mtot._caching import cached
from mtot._kernels import Predictor
from mtot._model.linear import Jacobian, LinearTerm
from mtot._model.term import Term
from mtot._types import Array


@dataclass(frozen=True, eq=False)
class DriftTerm(Term):
    """A `LinearTerm` that is made when it is first used, as several updates may come before."""

    make: Callable[[], LinearTerm]

    @cached
    def as_linear(self) -> LinearTerm:
        return self.make()

    @property
    def double_predictor(self) -> Predictor:
        return self.as_linear.predictor

    @property
    def n_parameters(self) -> int:
        return self.as_linear.n_parameters

    def predict(self, inputs: list[Array]) -> Array | None:
        return self.as_linear.predict(inputs)

    def jacobian(self, inputs: Sequence[Array]) -> Jacobian:
        return self.as_linear.jacobian(inputs)

    def to_fields(self) -> dict[str, Any]:
        return self.as_linear.to_fields()

    @classmethod
    def from_fields(cls, tree: dict[str, Any]) -> DriftTerm:
        if (term := LinearTerm.from_fields(tree)).single:
            raise ValueError("the drift term is not in double precision")
        return cls(lambda: term)

    def __reduce__(self) -> tuple[Any, ...]:
        return DriftTerm.from_fields, (self.to_fields(),)
