"""A fitted model is a sum of terms, each of which maps the inputs to the response."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from mtot._caching import cached
from mtot._data.arrays import FLOAT64
from mtot._data.blocks import Block, masked
from mtot._kernels import Predictor, SumPredictor
from mtot._model.frozen import Frozen
from mtot._model.linear import LinearTerm, Slopes
from mtot._types import Array


class RecentErrors(NamedTuple):
    """Squared errors on the latest measurements, over the variance that was expected of each."""

    n_runs: int  # measured in all
    entries: Array  # some single ones
    largest: Array  # of each run
    means: Array  # of each run
    growth: Callable[[Sequence[Array]], Array]  # for new inputs, their variance over that at fit


class Term(Protocol):
    @property
    def double_predictor(self) -> Predictor:
        """The compiled map, in float64."""

    @property
    def n_parameters(self) -> int: ...

    @property
    def as_linear(self) -> LinearTerm | None:
        """The same map, if it is linear."""

    @property
    def recent_errors(self) -> RecentErrors | None:
        """Those of the whole model, if this term follows them."""

    def slopes(self, inputs: Sequence[Array], entries: Mapping[int, Array]) -> Slopes:
        """At one sample, in these flat entries of each input."""

    def effects(self, inputs: Sequence[Array], moves: Mapping[int, Array]) -> Array:
        """To first order, those of moves of shape (n_samples, n_moves, ...) in some inputs."""

    def doubt(self, inputs: Sequence[Array]) -> Array | None:
        """For each sample, the variance of its error over that amid dense data, if known."""

    def in_own_units(self, scale: Array) -> Self:
        """The term of a response, from this one of the response divided by `scale`."""

    def to_fields(self) -> dict[str, Any]:
        """What a model file holds of it."""


class Filler(Protocol):
    def fill(self, array: Array) -> Array:
        """One input's samples, with their NaN replaced."""

    def errors(self, deviations: Array, gaps: Array) -> Array:
        """For each pattern of gaps, what `fill` gets wrong in each deviation from the mean."""

    def to_fields(self) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Model(Frozen):
    """The prediction is `linear_share` of the linear term's, plus those of the other terms."""

    linear: LinearTerm
    imputers: Sequence[Filler] | None = None  # one for each input, with missing="impute"
    others: tuple[Term, ...] = ()
    linear_share: float = 1.0

    def plus(self, term: Term) -> Model:
        longer = Model(self.linear, self.imputers, (*self.others, term), self.linear_share)
        vars(longer)["without_last"] = self  # which is compiled already
        return longer

    @cached
    def without_last(self) -> Model:
        return replace(self, others=self.others[:-1])

    @cached
    def linear_terms(self) -> list[LinearTerm] | None:
        """Those whose sum is the model, if it is linear."""
        found = [term.as_linear for term in self.others]
        linear = [term for term in found if term is not None]
        return [self.linear, *linear] if len(linear) == len(found) else None

    @property
    def recent_errors(self) -> RecentErrors | None:
        found = self.others[-1].recent_errors if self.others else None
        return found if found and found.n_runs else None

    def coefficient(self, j: int, label: str) -> Array:
        """The dense one of input j, in a linear model."""
        first, *rest = (term.coefficient(j, label) for term in self.linear_terms or ())
        return sum(rest, first)

    def slopes(self, inputs: Sequence[Array], entries: Mapping[int, Array]) -> list[Slopes]:
        """Each term's, at one sample."""
        own = self.linear.slopes(inputs, entries)
        others = (term.slopes(inputs, entries) for term in self.others)
        return [own._replace(mixed=own.mixed * self.linear_share), *others]

    def effects(self, inputs: Sequence[Array], moves: Mapping[int, Array]) -> Array:
        total = self.linear.effects(inputs, moves)
        total *= self.linear_share
        for term in self.others:
            total += term.effects(inputs, moves)
        return total

    @cached
    def predictor(self) -> Predictor | SumPredictor:
        """The whole compiled map, for inputs in the precision of the training data."""
        return self._compile(self.linear.single) if self.others else self.linear.predictor

    @property
    def n_parameters(self) -> int:
        return self.linear.n_parameters + sum(term.n_parameters for term in self.others)

    def predict(self, inputs: list[Array]) -> Array:
        """From inputs that are finite."""
        result = self.predictor(inputs)  # which takes them only in its own precision
        if result is None and (result := self._predict(inputs)) is None:
            raise ValueError("X holds values so large that the prediction overflows")
        return result

    def predict_block(self, block: Block) -> Array:
        inputs = range(len(self.linear.means))
        result = self._predict([block.arrays[j] for j in inputs])
        return self.predict([self.filled(block, j) for j in inputs]) if result is None else result

    def filled(self, block: Block, j: int) -> Array:
        """Input j of the block with its gaps filled, or an error if it may have none."""
        x = masked(block.arrays[j], self.linear.masks[j])
        if np.isfinite(x).all():
            return x
        block.reject(j, nan_allowed=self.imputers is not None)
        assert self.imputers is not None
        return self.imputers[j].fill(x)

    def doubt(self, inputs: Sequence[Array]) -> Array | None:
        """That of the first term which knows any."""
        found = (term.doubt(inputs) for term in self.others)
        return next((doubt for doubt in found if doubt is not None), None)

    def in_own_units(self, scale: Array) -> Model:
        others = tuple(term.in_own_units(scale) for term in self.others)
        return replace(self, linear=self.linear.in_own_units(scale), others=others)

    def _predict(self, inputs: list[Array]) -> Array | None:
        """None if an input is not finite."""
        if not self.others:
            return self.linear.predict(inputs)
        result = self._double_predictor([x.astype(FLOAT64, copy=False) for x in inputs])
        dtype = self.linear.dtype_for(inputs[0].dtype)
        return None if result is None else result.astype(dtype, copy=False)

    @cached
    def _double_predictor(self) -> SumPredictor:
        return self._compile(False)

    def _compile(self, single: bool) -> SumPredictor:
        predictors = [
            self.linear.double_predictor,
            *(term.double_predictor for term in self.others),
        ]
        return SumPredictor(predictors, [self.linear_share, *[1.0] * len(self.others)], single)
