"""One input under one choice of ranks and smoothing, on one fold.

Its scores are given as rows, or as the products of those rows, whichever a solve needs.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mtot._compress.chosen_scores import InputScores
from mtot._compress.input_bases import Projector, learn_projectors, weighted_rows
from mtot._compress.moments import Moments
from mtot._data.hyperparameters import InputChoice, InputChoices, Options
from mtot._data.samples import Samples
from mtot._kernels import gram, matmul
from mtot._linalg import triangle
from mtot._types import Array, Ranks

_SMALLEST_SPANNED = 64  # a smaller input is as cheap to form anew on each fold


class FoldInput(Protocol):
    size: int
    total_noise: float  # the variance of rounding error, over all its scores

    @property
    def rows(self) -> tuple[Array, Array, Array]:
        """Training scores, held-out scores, and the variance of each column's rounding error."""

    @property
    def products(self) -> tuple[Array, Array]:
        """The training rows times themselves, and the held-out rows times the training rows."""


class ProjectedInput:
    """Scores on the fold's own bases."""

    def __init__(
        self, projector: Projector, train: Array, held: Array, choice: InputChoice
    ) -> None:
        chosen = InputScores(projector, train, choice)
        self.rows = chosen.scores, chosen.apply(held), chosen.noise
        self.size, self.total_noise = chosen.size, float(chosen.noise.sum())

    @cached_property
    def products(self) -> tuple[Array, Array]:
        train, held, _ = self.rows
        return gram(train, 0), matmul(held, train.T)


@dataclass(frozen=True)
class SplitRows:
    """Takes values of all the samples to a split's two sides: centred on one, and weighted."""

    train_weights: Array  # over all the samples; each side's sum to one
    held_weights: Array
    centred: bool

    def of_rows(self, matrix: Array, factor: float = 1.0) -> tuple[Array, Array]:
        sides = self.train_weights, self.held_weights
        train, held = (self._side(matrix, weights, factor) for weights in sides)
        return train, held

    def of_gram(self, product: Array, factor: float) -> tuple[Array, Array]:
        columns = np.ascontiguousarray(self._side(product, self.train_weights, factor).T)
        return self.of_rows(columns, factor)

    def _side(self, matrix: Array, weights: Array, factor: float) -> Array:
        mean = matmul(self.train_weights[None], matrix)[0] if self.centred else None
        return weighted_rows(matrix, weights, mean, 1 / factor)


class SampleSpan:
    """An uncut input of few samples, in the space that they span.

    It has no bases to learn, so the folds differ only in centre and scale, and share this.
    """

    def __init__(self, projector: Projector, samples: Array, choice: InputChoice) -> None:
        self.projector, self.samples, self.choice = projector, samples, choice
        self.size, self.scale = projector.noise.size, projector.scale * math.sqrt(len(samples))
        chosen = self._chosen()
        self.gram, self.noise = gram(chosen.scores, 0), chosen.noise
        self._root = chosen.scores if self.size <= len(samples) else None
        self._scores: Array | None = chosen.scores
        self._lock = threading.Lock()

    def root(self) -> Array:
        """At most as many columns as samples, with the same products between rows to all digits."""
        with self._lock:
            if self._root is None:
                scores = self._scores
                scores = self._chosen().scores if scores is None else scores
                self._root, self._scores = np.ascontiguousarray(triangle(scores.T).T), None
            return self._root

    def drop_scores(self) -> None:
        """They are as large as the input, and kept only in case the root is wanted at once."""
        self._scores = None

    def _chosen(self) -> InputScores:
        scores = self.projector.encode(self.samples.astype(np.float64, copy=False)) / self.scale
        return InputScores(self.projector, scores, self.choice)


class SpannedInput:
    """A fold's side of a `SampleSpan`."""

    def __init__(self, span: SampleSpan, split: SplitRows, scale: float) -> None:
        self.span, self.split, self.factor = span, split, span.scale / scale
        self.size, self.total_noise = span.size, float(span.noise.sum())

    @cached_property
    def rows(self) -> tuple[Array, Array, Array]:
        train, held = self.split.of_rows(self.span.root(), self.factor)
        (n, width), noise = train.shape, self.span.noise
        if width < self.size:  # the rounding of all the columns now lies in these few
            crowding = (math.sqrt(n) + math.sqrt(self.size)) / (math.sqrt(n) + math.sqrt(width))
            noise = np.full(width, noise.mean() * crowding**2)
        return train, held, noise

    @cached_property
    def products(self) -> tuple[Array, Array]:
        return self.split.of_gram(self.span.gram, self.factor)


class SharedSpans:
    """Makes each `SampleSpan` once, for the first fold that asks."""

    def __init__(self, projectors: Mapping[int, Projector], arrays: Sequence[Array]) -> None:
        self.projectors, self.arrays = projectors, arrays
        self._spans: dict[tuple[int, InputChoice], SampleSpan] = {}
        self._locks = {j: threading.Lock() for j in projectors}

    def holds(self, j: int, ranks: Ranks) -> bool:
        return j in self.projectors and not any(ranks)

    def get(self, j: int, choice: InputChoice) -> SampleSpan:
        with self._locks[j]:
            if (j, choice) not in self._spans:
                for (owner, _), span in list(self._spans.items()):
                    if owner == j:
                        span.drop_scores()
                self._spans[j, choice] = SampleSpan(self.projectors[j], self.arrays[j], choice)
            return self._spans[j, choice]

    def others(self, all_choices: Sequence[InputChoices]) -> list[InputChoices]:
        """What the folds' own projectors must serve: in place of a span, the least there is."""
        return [
            tuple(
                InputChoice((1,) * len(choice.ranks), ()) if self.holds(j, choice.ranks) else choice
                for j, choice in enumerate(choices)
            )
            for choices in all_choices
        ]


def spannable(
    samples: Samples,
    train: Array,
    moments: Sequence[Sequence[Moments]],
    all_choices: Sequence[InputChoices],
    options: Options,
) -> dict[int, Projector]:
    """For the large inputs that some choice leaves uncut, the first fold's centre and scale."""
    uncut = tuple(InputChoice((None,) * len(shape), ()) for shape in samples.shapes[:-1])
    [projectors] = learn_projectors(samples, train[:1], moments[:1], [uncut], options)
    found = {}
    for j, (projector, rule) in enumerate(zip(projectors, options.bases, strict=True)):
        is_plain = isinstance(rule, str) and projector.spreads is None
        if is_plain and projector.noise.size >= _SMALLEST_SPANNED:
            # A fold that leaves out an extreme sample would lose its digits in a shared product.
            squares = [row[j].squares.sum() for row in moments]
            if max(squares) < 100 * min(squares) and any(not any(c[j].ranks) for c in all_choices):
                found[j] = projector
    return found
