"""Both sides of one split, in a form from which no candidate needs the samples again."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mtot._caching import cached
from mtot._compress.design import Columns, Design, InputScores
from mtot._compress.input_bases import Projector, weighted_rows
from mtot._data.hyperparameters import InputChoice, InputChoices
from mtot._data.subsample import Subsample
from mtot._kernels import gram, gram_root
from mtot._linalg import squared_norm
from mtot._search.sample_grams import SampleGrams
from mtot._solve.problem import Mask
from mtot._types import Array, Ranks

_CACHE_BYTES = 48 << 20  # of one fold's inputs under their choices


@dataclass(frozen=True)
class Side:
    """Rows that stand in for one side's samples: any linear model errs on them by as much.

    The last rows are the samples at `index`, times the roots of their weights. Any before those
    are compressed from many.
    """

    scores: Sequence[Array]  # per input
    response: Array
    rest: Array  # per entry, the mean square that no combination of the scores can reach
    weights: Array  # over all the samples; they sum to one
    index: Array
    counted: Array | None = None  # the entries of `response` that count, if that varies by row

    @classmethod
    def of_samples(
        cls,
        arrays: Sequence[Array],
        index: Array,
        weights: Array,
        projectors: Sequence[Projector],
        shift: Array | None,
    ) -> Side:
        """From the inputs and the response of the samples at `index`."""
        roots = np.sqrt(weights[index])[:, None]
        scores = [p.encode(x) * (roots / p.scale) for p, x in zip(projectors, arrays, strict=False)]
        response = weighted_rows(arrays[-1], weights[index], shift)
        return cls(scores, response, np.zeros(response.shape[1:]), weights, index)

    def counting(self, gaps: Array | None, train_weights: Array, mask: Mask | None) -> Side:
        """The held-out side without the response's gaps, and what the other side never saw."""
        if gaps is None:
            return self
        counted = ~gaps[self.index] & ~gaps[train_weights > 0].all(axis=0)
        counted = counted if mask is None else counted & ~mask.where
        return replace(self, response=self.response * counted, counted=counted)


@dataclass(frozen=True)
class Fold:
    """Without `projectors`, the training scores are the identity, and the held-out ones final."""

    train: Side
    held: Side
    held_weight: float
    mask: Mask | None
    projectors: Sequence[Projector] = ()
    shift: Array | None = None  # of the response
    shared: SampleGrams | None = None

    @property
    def counted(self) -> Array | None:
        """The entries of the held-out response that count, if not all."""
        if self.held.counted is None and self.mask is not None:
            return ~self.mask.where
        return self.held.counted

    @cached
    def observed(self) -> Array:
        """Per entry, the share of the held-out weight that counts."""
        if self.held.counted is not None:
            return np.tensordot(self.held.weights[self.held.index], self.held.counted, 1)
        return np.ones(self.held.rest.shape) * (True if self.counted is None else self.counted)

    @cached
    def total(self) -> float:
        """The training response's mean square."""
        return squared_norm(self.train.response) + float(self.train.rest.sum())

    @cached
    def narrow_responses(self) -> tuple[Array, Array]:
        """Both flat responses, rotated together into at most as many columns as they have rows.

        That leaves the error of every candidate that treats all entries alike as it was.
        """
        train, held = (s.response.reshape(len(s.response), -1) for s in (self.train, self.held))
        is_wide = train.shape[1] > 2 * (len(train) + len(held))
        if self.held.counted is not None or not (is_wide and self.projectors):
            return train, held
        cross = gram(train, 0, left=held)
        root = gram_root(np.block([[gram(train, 0), cross.T], [cross, gram(held, 0)]]))
        return root[: len(train)], root[len(train) :]

    def design(self, choices: InputChoices) -> Design[Columns]:
        inputs = [self._columns(j, c.ranks, c.smoothing) for j, c in enumerate(choices)]
        return Design(inputs, [choice.weight for choice in choices])

    def residual(self, predicted: Array) -> Array:
        counted = predicted if self.counted is None else predicted * self.counted
        return np.asarray(counted - self.held.response)

    def rescaled(self, factors: Array) -> Fold:
        """The fold with each entry of the response multiplied by its factor."""
        train, held = (
            replace(side, response=side.response * factors, rest=side.rest * factors**2)
            for side in (self.train, self.held)
        )
        other = replace(self, train=train, held=held)
        vars(other)["_columns"] = self._columns
        return other

    def with_rows_of(self, subsample: Subsample) -> Fold:
        """The fold with a row for each sample of the subsample that it holds out."""
        held, [positions] = self.held, self.held.weights[subsample.index].nonzero()
        if len(held.index) or not len(positions):
            return self
        arrays = [subsample.read(j, positions) for j in range(len(self.projectors) + 1)]
        index = subsample.index[positions]
        more = Side.of_samples(arrays, index, held.weights, self.projectors, self.shift)
        scores = list(map(np.vstack, zip(held.scores, more.scores, strict=True)))
        response = np.concatenate([held.response, more.response])
        return replace(self, held=replace(held, scores=scores, response=response, index=index))

    @cached
    def _columns(self) -> Callable[..., Columns]:
        count = max(3 * len(self.projectors), _CACHE_BYTES // (16 * len(self.train.response) ** 2))
        make = functools.partial(_make_columns, self.projectors, self.train, self.held, self.shared)
        return functools.lru_cache(count)(make)


def _make_columns(
    projectors: Sequence[Projector],
    train: Side,
    held: Side,
    shared: SampleGrams | None,
    j: int,
    ranks: Ranks,
    smoothing: tuple[float, ...],
) -> Columns:
    choice = InputChoice(ranks, smoothing)
    if shared is not None and shared.holds(j, choice.ranks):
        return shared.columns(j, choice, train.weights, held.weights, projectors[j].scale)
    return InputScores(projectors[j], train.scores[j], choice, held.scores[j])
