"""A large input of few samples, at full rank, as the products between its samples.

It has no bases to learn, so the folds differ only in centre and scale, and share one Gram matrix.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterable, Sequence

import numpy as np

from mtot._caching import cached
from mtot._compress.design import InputScores
from mtot._compress.input_bases import Projector, learn_projectors
from mtot._compress.moments import Subset
from mtot._data.hyperparameters import InputChoice, InputChoices, Options
from mtot._data.samples import Samples
from mtot._kernels import gram, matmul, weighted_rows
from mtot._linalg import row_root
from mtot._types import Array, Ranks


def is_wide(size: int, n_rows: int) -> bool:
    """Whether the products between rows are worth keeping, and not sooner formed again."""
    return size > max(16, n_rows // 8)


class SampleGrams:
    """Makes each Gram matrix once, for all the folds."""

    def __init__(
        self,
        samples: Samples,
        train_sides: Sequence[Subset],
        all_choices: Sequence[InputChoices],
        options: Options,
    ) -> None:
        whole = tuple(InputChoice((None,) * len(shape), ()) for shape in samples.shapes[:-1])
        [projectors] = learn_projectors(samples, train_sides[:1], [whole], options)
        self.arrays, self.projectors = samples.arrays, {}
        for j, (projector, rule) in enumerate(zip(projectors, options.bases, strict=True)):
            is_plain = isinstance(rule, str) and projector.spreads is None
            is_wanted = any(not any(choices[j].ranks) for choices in all_choices)
            if is_plain and is_wanted and is_wide(projector.size, samples.n):
                # A fold that leaves out an extreme sample would lose its digits in the product.
                squares = [side.moments[j].squares.sum() for side in train_sides]
                if max(squares) < 100 * min(squares):
                    self.projectors[j] = projector
        self._found: dict[tuple[int, tuple[float, ...]], _SampleGram] = {}

    def holds(self, j: int, ranks: Ranks) -> bool:
        return j in self.projectors and not any(ranks)

    def others(self, all_choices: Sequence[InputChoices]) -> list[InputChoices]:
        """What the folds' own projectors must serve: of a shared input, only its truncations."""
        return [
            tuple(
                last if self.holds(j, choice.ranks) else choice
                for j, (choice, last) in enumerate(zip(choices, all_choices[-1], strict=True))
            )
            for choices in all_choices
        ]

    def prepare(self, all_choices: Iterable[InputChoices], with_roots: bool) -> None:
        """Before the folds ask for them, so that none has to wait for another."""
        for choices in all_choices:
            for j, (ranks, smoothing, _) in enumerate(choices):
                if self.holds(j, ranks) and (j, smoothing) not in self._found:
                    choice = InputChoice(ranks, smoothing)
                    self._found[j, smoothing] = _SampleGram(
                        self.projectors[j], self.arrays[j], choice
                    )
                if self.holds(j, ranks) and with_roots:
                    self._found[j, smoothing].root()

    def columns(
        self, j: int, smoothing: tuple[float, ...], train: Array, held: Array, scale: float
    ) -> SharedColumns:
        """For a fold with these weights, on which the input has this scale."""
        return SharedColumns(self._found[j, smoothing], train, held, scale)


class _SampleGram:
    def __init__(self, projector: Projector, samples: Array, choice: InputChoice) -> None:
        self.projector, self.samples, self.choice = projector, samples, choice
        self.scale = projector.scale * math.sqrt(len(samples))
        chosen = self._chosen()
        self.gram, self.noise = gram(chosen.scores, 0), chosen.noise
        self._root = chosen.scores if chosen.size <= len(samples) else None
        self.total_noise, self._lock = chosen.total_noise, threading.Lock()

    def root(self) -> Array:
        """At most as many columns as samples, with the same products between rows to all digits."""
        with self._lock:
            if self._root is None:
                self._root = row_root(self._chosen().scores)
            return self._root

    def _chosen(self) -> InputScores:
        scores = weighted_rows(
            self.samples, np.ones(len(self.samples)), self.projector.shift, self.scale
        )
        return InputScores(self.projector, scores.reshape(len(scores), -1), self.choice)


class SharedColumns:
    """One fold's `Columns` of a shared input: centred on its training side, and weighted."""

    def __init__(self, source: _SampleGram, train: Array, held: Array, scale: float) -> None:
        self.source, self.train_weights, self.held_weights = source, train, held
        self.divisor = scale / source.scale
        self.size, self.total_noise = len(source.noise), source.total_noise

    @cached
    def scores(self) -> Array:
        return self._side(self.source.root(), self.train_weights)

    @cached
    def held(self) -> Array:
        return self._side(self.source.root(), self.held_weights)

    @cached
    def noise(self) -> Array:
        n, width = self.scores.shape
        if width == self.size:
            return self.source.noise
        # The rounding of all the columns now lies in these few.
        crowding = (math.sqrt(n) + math.sqrt(self.size)) / (math.sqrt(n) + math.sqrt(width))
        return np.full(width, self.source.noise.mean() * crowding**2)

    @property
    def is_centred(self) -> bool:
        return self.source.projector.shift is not None

    def spread(self, rows: Array, weights: Array) -> Array:
        """From a matrix on one side's rows, to one on all samples that acts alike on scores."""
        [index], spread = weights.nonzero(), np.zeros((len(weights), rows.shape[1]))
        spread[index] = rows * np.sqrt(weights[index])[:, None]
        spread -= np.outer(self.train_weights * self.is_centred, spread.sum(axis=0))
        return spread

    def _side(self, matrix: Array, weights: Array) -> Array:
        mean = matmul(self.train_weights[None], matrix)[0] if self.is_centred else None
        return weighted_rows(matrix, weights, mean, self.divisor)
