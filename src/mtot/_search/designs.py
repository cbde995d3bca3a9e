"""A table's scores under any choice of the inputs' ranks and smoothing, ready for ridge."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from mtot._caching import cached
from mtot._compress.design import Design, InputScores
from mtot._compress.footprint import count_scores
from mtot._compress.input_bases import Projector, learn_projectors
from mtot._compress.levels import LevelDesign
from mtot._data.hyperparameters import InputChoices
from mtot._kernels import gram
from mtot._linalg import BASIS_RESOLUTION, count_above, factor_scores, leading_eigenpairs
from mtot._search.ridge import Alphas, LevelRidge, TallRidge, WideRidge
from mtot._search.rows import SplitSamples
from mtot._search.settings import Settings
from mtot._search.table import Table
from mtot._types import Array


class Designs:
    """It reads the samples once, and keeps the ridge of each choice until `keep` frees it."""

    def __init__(self, data: SplitSamples, settings: Settings) -> None:
        self.settings, self.widest = settings, settings.space.plainest().inputs
        options, self.sample_weights = settings.options, data.whole.weights
        [self.projectors] = learn_projectors(data.samples, [data.whole], [self.widest], options)
        self.table = Table.read(data, self.projectors, settings)
        self.scores = self.table.rows.scores
        self.precise: TallRidge | None = None
        self._ridges: dict[object, WideRidge | TallRidge] = {}

    def blocks(self, inputs: InputChoices) -> Iterator[InputScores]:
        """One at a time, as each may be as large as its samples."""
        is_truncated = [c.ranks for c in inputs] != [c.ranks for c in self.widest]
        projectors = self._with_bases if is_truncated else self.projectors
        return map(InputScores, projectors, self.scores, inputs)

    def residuals(self, inputs: InputChoices, y: Array) -> Callable[[Alphas], Array]:
        """A function from the penalties to all the splits' held-out residuals, stacked."""
        if self.precise:
            return self.precise.residuals(np.ones(1), y)
        return self.ridge(inputs).residuals(weights_of(inputs), y)

    def ridge(self, inputs: InputChoices) -> WideRidge | TallRidge:
        if (key := _key(inputs)) not in self._ridges:
            table, blocks = self.table, self.blocks(inputs)
            if levels := self.settings.options.levels:
                design = Design(list(blocks), [1.0] * len(inputs))
                sparse = LevelDesign(design, table.samples, self.sample_weights, levels)
                self._ridges[key] = LevelRidge(sparse, table)
            else:
                form = WideRidge if self.is_wide(inputs) else TallRidge
                self._ridges[key] = form((block.scores for block in blocks), table)
        return self._ridges[key]

    def is_wide(self, inputs: InputChoices) -> bool:
        """Whether one inverse among the rows costs less than a Cholesky factor for each split."""
        n_splits, n_rows = self.table.train.shape
        return bool(n_rows**3 <= n_splits * self.count_scores(inputs) ** 3 / 3)

    def count_scores(self, inputs: InputChoices) -> int:
        return sum(map(count_scores, [c.ranks for c in inputs], [p.ranks for p in self.projectors]))

    def keep(self, choices: Iterable[InputChoices]) -> None:
        """Free the Gram matrices of all others."""
        self._ridges = {k: self._ridges[k] for k in map(_key, choices) if k in self._ridges}

    def make_precise(self, inputs: InputChoices) -> None:
        """Serve these inputs alone from now on, but at any penalty.

        A Gram matrix loses half of the digits. That of the scores Q S of an SVD is graded, and its
        Cholesky factor keeps them (Demmel and Veselić, 1992).
        """
        self.keep([])
        design = Design(list(self.blocks(inputs)), list(weights_of(inputs)))
        q, s, _ = factor_scores(design.scores, design.noise)
        self.precise = TallRidge([q * s], self.table)

    @cached
    def _with_bases(self) -> list[Projector]:
        """The projectors, with HOSVD bases for the inputs that are whole but may be truncated."""
        projectors = list(self.projectors)
        for j, grid in enumerate(self.settings.space.grids["input_ranks"]):
            if len(grid) > 1 and not any(grid[0]):
                x, bases = self.scores[j].reshape(-1, *projectors[j].ranks), []
                for mode, rank in enumerate(grid[1], 1):
                    values, vectors = leading_eigenpairs(gram(x, mode), rank or 1)
                    bases.append(
                        vectors[:, : count_above(values, BASIS_RESOLUTION * values[0]) or 1]
                    )
                projectors[j] = replace(projectors[j], reserve=bases)
        return projectors


def weights_of(inputs: InputChoices) -> Array:
    return np.array([choice.weight for choice in inputs])


def _key(inputs: InputChoices) -> object:
    """One ridge serves any weights."""
    return tuple((choice.ranks, choice.smoothing) for choice in inputs)
