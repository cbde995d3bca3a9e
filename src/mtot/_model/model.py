"""A fitted model is a sum of terms, each of which maps the inputs to the response."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from mtot._caching import cached
from mtot._data.arrays import FLOAT64
from mtot._data.blocks import Block, masked
from mtot._kernels import SumPredictor
from mtot._model.frozen import Frozen
from mtot._model.linear import Jacobian, LinearTerm
from mtot._model.term import RecentErrors, Term
from mtot._types import Array


class Filler(Protocol):
    def fill(self, array: Array) -> Array:
        """One input's samples, with their NaN replaced."""

    def errors(self, deviations: Array, missing: Array) -> Array:
        """The imputation error of each deviation from the mean, under each missing pattern."""

    def to_fields(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Model(Frozen):
    """The prediction is the linear term's times the weight `linear_share`, plus the others'."""

    linear: LinearTerm
    imputers: Sequence[Filler] | None = None  # one for each input, with missing="impute"
    terms: Mapping[str, Term] = field(default_factory=dict)  # the others, by their names in a file
    linear_share: float = 1.0
    # After `update`, a function that gives the whole model's latest errors.
    track_errors: Callable[[], RecentErrors | None] | None = None

    def with_term(
        self, name: str, term: Term, track_errors: Callable[[], RecentErrors | None] | None = None
    ) -> Model:
        """The model with one more term, whose name must be new."""
        terms = {**self.terms, name: term}
        extended = Model(self.linear, self.imputers, terms, self.linear_share, track_errors)
        extended._submodels[name] = self  # which is compiled already
        return extended

    def without(self, name: str) -> Model:
        if name not in self._submodels:
            terms = {key: term for key, term in self.terms.items() if key != name}
            self._submodels[name] = replace(self, terms=terms, track_errors=None)
        return self._submodels[name]

    @cached
    def _submodels(self) -> dict[str, Model]:
        return {}

    @cached
    def linear_terms(self) -> list[LinearTerm] | None:
        """The linear terms that sum to the model; None if it is nonlinear."""
        converted = [term.as_linear for term in self.terms.values()]
        linear = [term for term in converted if term is not None]
        return [self.linear, *linear] if len(linear) == len(converted) else None

    @cached
    def recent_errors(self) -> RecentErrors | None:
        return self.track_errors() if self.track_errors else None

    def coefficient(self, j: int, label: str) -> Array:
        """The dense coefficient of input j, in a linear model."""
        first, *rest = (term.coefficient(j, label) for term in self.linear_terms or ())
        return sum(rest, first)

    def jacobians(self, inputs: Sequence[Array]) -> list[Jacobian]:
        """Each term's Jacobian at the samples. They sum to the model's."""
        linear = self.linear.jacobian(inputs)
        if self.linear_share != 1:
            linear = linear._replace(by_score=linear.by_score * self.linear_share)
        return [linear, *(term.jacobian(inputs) for term in self.terms.values())]

    def gradients(self, inputs: Sequence[Array], weights: Array) -> list[Array]:
        """Vector-Jacobian products with weights shaped like y: by input, (n_samples, size)."""
        parts = [term.gradients(inputs, weights) for term in self.terms.values()]
        parts.append(self.linear.gradients(inputs, self.linear_share * weights))
        return [sum(rest, first) for first, *rest in zip(*parts, strict=True)]

    @property
    def jacobian_size(self) -> int:
        return sum(term.jacobian_size for term in self.terms.values())

    @cached
    def predictor(self) -> Callable[..., Array | None]:
        """The whole compiled map, for inputs in the precision of the training data.

        It returns None for other inputs; and for all, if some term is not compiled.
        """
        if not self.terms:
            return self.linear.predictor
        return self._compile(self.linear.single) or _no_predictor

    @property
    def n_parameters(self) -> int:
        return self.linear.n_parameters + sum(term.n_parameters for term in self.terms.values())

    def predict(self, inputs: list[Array]) -> Array:
        """Predict from finite inputs."""
        result = self.predictor(inputs)  # None unless they have the training precision
        if result is None and (result := self._predict(inputs)) is None:
            raise ValueError("X holds values so large that the prediction overflows")
        return result

    def predict_block(self, block: Block) -> Array:
        inputs = range(len(self.linear.means))
        result = self._predict([block.arrays[j] for j in inputs])
        return self.predict([self.filled(block, j) for j in inputs]) if result is None else result

    def filled(self, block: Block, j: int) -> Array:
        """Input j of the block, masked and imputed. Raises on inf, or on NaN without an imputer."""
        x = masked(block.arrays[j], self.linear.masks[j])
        if np.isfinite(x).all():
            return x
        block.reject(j, nan_allowed=self.imputers is not None)
        assert self.imputers is not None
        return self.imputers[j].fill(x)

    def predictive_variance(self, inputs: Sequence[Array]) -> Array | None:
        """The nonlinear term's relative predictive variance, (n_samples,), if it has one."""
        return (
            self.terms["nonlinear"].predictive_variance(inputs)
            if "nonlinear" in self.terms
            else None
        )

    def in_original_units(self, scale: Array) -> Model:
        terms = {name: term.in_original_units(scale) for name, term in self.terms.items()}
        return replace(self, linear=self.linear.in_original_units(scale), terms=terms)

    def _predict(self, inputs: list[Array]) -> Array | None:
        """None if an input is not finite."""
        if not self.terms:
            return self.linear.predict(inputs)
        result = self._double_predictor([x.astype(FLOAT64, copy=False) for x in inputs])
        dtype = self.linear.dtype_for(inputs[0].dtype)
        return None if result is None else result.astype(dtype, copy=False)

    @cached
    def _double_predictor(self) -> Callable[[list[Array]], Array | None]:
        return self._compile(False) or self._term_by_term

    def _term_by_term(self, inputs: list[Array]) -> Array | None:
        if (total := self.linear.predict(inputs)) is None:
            return None
        total *= self.linear_share
        for term in self.terms.values():
            if (part := term.predict(inputs)) is None:
                return None
            total += part
        return total

    def _compile(self, single: bool) -> SumPredictor | None:
        compiled = [
            predictor for term in self.terms.values() if (predictor := term.double_predictor)
        ]
        if len(compiled) < len(self.terms):
            return None
        weights = [self.linear_share, *[1.0] * len(compiled)]
        return SumPredictor([self.linear.double_predictor, *compiled], weights, single)


def _no_predictor(*arguments: object) -> None:
    return None
