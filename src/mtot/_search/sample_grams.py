"""A large input of few samples, at full rank, as the products between its samples.

It has no bases to learn, so the folds differ only in centre and scale, and share one Gram matrix.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence

import numpy as np

from mtot._caching import cached
from mtot._compress.design import InputScores
from mtot._compress.input_bases import Projector, learn_projectors, weighted_rows
from mtot._compress.moments import Subset
from mtot._data.hyperparameters import InputChoice, InputChoices, Options
from mtot._data.samples import Samples
from mtot._kernels import gram, matmul
from mtot._linalg import triangle
from mtot._types import Array, Ranks

_SMALLEST_SHARED = 64  # a smaller input is as cheap to form anew on each fold


class SampleGrams:
    """Makes each Gram matrix once, for the first fold that asks."""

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
            if is_plain and is_wanted and projector.noise.size >= _SMALLEST_SHARED:
                # A fold that leaves out an extreme sample would lose its digits in the product.
                squares = [side.moments[j].squares.sum() for side in train_sides]
                if max(squares) < 100 * min(squares):
                    self.projectors[j] = projector
        self._found: dict[tuple[int, InputChoice], _SampleGram] = {}
        self._locks = {j: threading.Lock() for j in self.projectors}

    def holds(self, j: int, ranks: Ranks) -> bool:
        return j in self.projectors and not any(ranks)

    def others(self, choices: InputChoices) -> InputChoices:
        """What the folds' own projectors must serve: for a shared input, the least there is."""
        return tuple(
            InputChoice((1,) * len(choice.ranks), ()) if self.holds(j, choice.ranks) else choice
            for j, choice in enumerate(choices)
        )

    def columns(
        self, j: int, choice: InputChoice, train: Array, held: Array, scale: float
    ) -> SharedColumns:
        """For a fold with these weights, on which the input has this scale."""
        with self._locks[j]:
            if (j, choice) not in self._found:
                self._found[j, choice] = _SampleGram(self.projectors[j], self.arrays[j], choice)
        return SharedColumns(self._found[j, choice], train, held, scale)


class _SampleGram:
    def __init__(self, projector: Projector, samples: Array, choice: InputChoice) -> None:
        self.projector, self.samples, self.choice = projector, samples, choice
        self.scale = projector.scale * math.sqrt(len(samples))
        chosen = self._chosen()
        self.gram, self.noise = gram(chosen.scores, 0), chosen.noise
        self._root = chosen.scores if chosen.size <= len(samples) else None
        self._lock = threading.Lock()

    def root(self) -> Array:
        """At most as many columns as samples, with the same products between rows to all digits."""
        with self._lock:
            if self._root is None:
                self._root = np.ascontiguousarray(triangle(self._chosen().scores.T).T)
            return self._root

    def _chosen(self) -> InputScores:
        scores = self.projector.encode(self.samples.astype(np.float64, copy=False))
        return InputScores(self.projector, scores / self.scale, self.choice)


class SharedColumns:
    """One fold's `Columns` of a shared input: centred on its training side, and weighted."""

    def __init__(self, source: _SampleGram, train: Array, held: Array, scale: float) -> None:
        self.source, self.train_weights, self.held_weights = source, train, held
        self.divisor = scale / source.scale
        self.size, self.total_noise = len(source.noise), float(source.noise.sum())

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

    @cached
    def grams(self) -> tuple[Array, Array]:
        columns = np.ascontiguousarray(self._side(self.source.gram, self.train_weights).T)
        return self._side(columns, self.train_weights), self._side(columns, self.held_weights)

    def _side(self, matrix: Array, weights: Array) -> Array:
        centred = self.source.projector.shift is not None
        mean = matmul(self.train_weights[None], matrix)[0] if centred else None
        return weighted_rows(matrix, weights, mean, self.divisor)
