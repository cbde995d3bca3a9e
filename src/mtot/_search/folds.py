"""Both sides of one split, in a form from which no candidate needs the samples again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtot._compress.input_bases import Projector
from mtot._data.hyperparameters import InputChoices
from mtot._fit.witnesses import HeldWitnesses
from mtot._kernels import gram, gram_root, matmul
from mtot._linalg import factor_sample_gram, factor_scores, inner, squared_norm
from mtot._search.fold_inputs import FoldInput
from mtot._solve.problem import Blank
from mtot._types import Array, Ranks

_NARROW = 16


@dataclass(frozen=True)
class CompressedSamples:
    """Rows that stand in for one side's samples: any linear model errs on them by as much."""

    scores: Sequence[Array]  # per input
    response: Array
    rest: Array  # per entry, the mean square that lies outside the span of the scores
    mask: Array | None = None  # the entries of `response` that count, if not all


class FactoredScores(NamedTuple):
    """A fold's training scores as ``q * s @ w.T``, where None is the identity."""

    q: Array | None
    s: Array
    w: Array | None
    sizes: Sequence[int]
    held: Array  # the held-out scores
    rotated: Array  # and those times w

    def project(self, response: Array) -> Array:
        return response if self.q is None else matmul(self.q.T, response)


@dataclass(frozen=True)
class Fold:
    projectors: Sequence[Projector]
    train: CompressedSamples
    held: CompressedSamples
    total: float  # the training response's mean square
    held_weight: float
    observed: Array  # per entry, the share of that weight which counts
    blank: Blank | None
    input_of: Callable[[int, Ranks, tuple[float, ...]], FoldInput] | None = None  # cached
    narrowed: tuple[Array, Array] | None = None  # `narrow_responses`, if they are known already
    witnesses: HeldWitnesses | None = None  # if the held-out rows are the samples' own
    on_witnesses: Fold | None = None  # if they are not: this fold with its witnesses alone held out

    @property
    def counted(self) -> Array | None:
        """The entries of the held-out response that count, if not all."""
        if self.held.mask is None and self.blank is not None:
            return ~self.blank.mask
        return self.held.mask

    @cached_property
    def narrow_responses(self) -> tuple[Array, Array]:
        """Both flat responses, rotated together into at most as many columns as they have rows.

        That leaves the error of every candidate that treats all entries alike as it was.
        """
        if self.narrowed is not None:
            return self.narrowed
        train, held = (s.response.reshape(len(s.response), -1) for s in (self.train, self.held))
        if self.held.mask is not None or train.shape[1] <= 2 * (len(train) + len(held)):
            return train, held
        cross = gram(train, 0, left=held)
        root = gram_root(np.block([[gram(train, 0), cross.T], [cross, gram(held, 0)]]))
        return root[: len(train)], root[len(train) :]

    def rescaled(self, factors: Array) -> Fold:
        """The fold with each entry of the response multiplied by its factor."""
        train, held = (
            replace(side, response=side.response * factors, rest=side.rest * factors**2)
            for side in (self.train, self.held)
        )
        total = squared_norm(train.response) + float(train.rest.sum())
        return replace(self, train=train, held=held, total=total, narrowed=None)

    def chosen(self, choices: InputChoices) -> ChosenInputs:
        assert self.input_of is not None
        inputs = [
            self.input_of(j, ranks, smoothing) for j, (ranks, smoothing, _) in enumerate(choices)
        ]
        return ChosenInputs(inputs, [choice.weight for choice in choices], len(self.train.response))

    def factored(self, choices: InputChoices, least_alpha: float, needs_w: bool) -> FactoredScores:
        chosen = self.chosen(choices)
        if chosen.is_wide and not needs_w:
            product, cross = chosen.products()
            if (found := factor_sample_gram(product, chosen.total_noise, least_alpha)) is not None:
                q, s = found
                rotated = matmul(cross, q / s)
                return FactoredScores(q, s, None, [len(s)], rotated, rotated)
        train, held, noise = chosen.rows()
        q, s, w = factor_scores(train, noise, least_alpha, rough=True)
        return FactoredScores(q, s, w, chosen.sizes, held, matmul(held, w))


class ChosenInputs:
    """All the inputs of a fold side by side, each times its weight."""

    def __init__(self, inputs: Sequence[FoldInput], weights: Sequence[float], n_rows: int) -> None:
        self.inputs, self.weights, self.n_rows = inputs, np.array(weights), n_rows
        self.sizes = [part.size for part in inputs]
        self.is_wide = sum(self.sizes) > n_rows
        self.total_noise = inner(self.weights**2, np.array([part.total_noise for part in inputs]))

    def rows(self, which: Iterable[int] | None = None) -> tuple[Array, Array, Array]:
        which = list(range(len(self.inputs)) if which is None else which)
        train, held, noise = zip(*(self.inputs[j].rows for j in which), strict=True)
        weights = np.repeat(self.weights[which], list(map(len, noise)))
        joined = [np.concatenate(parts, axis=-1) for parts in (train, held, noise)]
        return joined[0] * weights, joined[1] * weights, joined[2] * weights**2

    def is_narrow(self, j: int) -> bool:
        """Whether an input's products are sooner formed than added."""
        return self.sizes[j] <= _NARROW

    def products(self) -> tuple[Array, Array]:
        narrow = [j for j in range(len(self.inputs)) if self.is_narrow(j)]
        totals = None
        if narrow:
            train, held, _ = self.rows(narrow)
            totals = gram(train, 0), matmul(held, train.T)
        for j, (part, weight) in enumerate(zip(self.inputs, self.weights, strict=True)):
            if self.is_narrow(j):
                continue
            if totals is None:
                totals = part.products[0] * weight**2, part.products[1] * weight**2
            else:
                for total, product in zip(totals, part.products, strict=True):
                    total += product if weight == 1 else product * weight**2
        assert totals is not None
        return totals
