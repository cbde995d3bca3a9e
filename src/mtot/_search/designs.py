"""A table's scores under any choice of the inputs' ranks and smoothing, ready for ridge."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from mtot._caching import Recent, cached
from mtot._compress.design import InputScores
from mtot._compress.footprint import count_scores
from mtot._compress.input_bases import Projector, learn_projectors
from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._kernels import gram
from mtot._linalg import leading_eigenpairs, orthonormalize, slices_of
from mtot._search.levels import LevelRidge
from mtot._search.ridge import Member, TallRidge, WideRidge, ridge_on
from mtot._search.settings import Settings
from mtot._search.table import SplitSamples, Table
from mtot._types import Array


class Designs:
    """Only the latest few are kept, as each holds Gram matrices."""

    def __init__(self, table: Table, projectors: Sequence[Projector], settings: Settings) -> None:
        self.table, self.projectors, self.settings = table, projectors, settings
        self.space, self.levels = settings.space, settings.levels
        self.scores = [table.rows.scores[:, j] for j in slices_of([p.size for p in projectors])]
        self._ridges: Recent[WideRidge | TallRidge] = Recent(3)

    @classmethod
    def read(cls, data: SplitSamples, settings: Settings) -> Designs:
        options, widest = settings.options, [settings.space.plainest().inputs]
        [projectors] = learn_projectors(data.samples, [data.whole], widest, options)
        table = Table.read(data, projectors, options.fit_intercept, compress=not settings.levels)
        return cls(table, projectors, settings)

    def compressed(self) -> Designs:
        """With the same squared errors from far fewer rows, where the table allows that."""
        table = None if self.levels else self.table.compressed()
        return self if table is None else Designs(table, self.projectors, self.settings)

    def ridge(self, inputs: InputChoices) -> WideRidge | TallRidge:
        """It serves any weights."""
        return self._ridges.get(tuple(choice[:2] for choice in inputs), lambda: self._ridge(inputs))

    def predictions(self, weights: Mapping[Candidate, float]) -> list[Array]:
        """Each split's held-out predictions by a weighted average of plain ridges."""
        groups: dict[WideRidge | TallRidge, list[Member]] = {}
        for trial, weight in weights.items():
            member = Member(weight, weights_of(trial.inputs), trial.alpha)
            groups.setdefault(self.ridge(trial.inputs), []).append(member)
        parts = (ridge.predictions(groups[ridge], self.table.rows.response) for ridge in groups)
        totals = list(next(parts))
        for part in parts:
            for total, predicted in zip(totals, part, strict=True):
                total += predicted
        return self.table.centred(totals)

    def level_basis(self, members: Collection[Candidate]) -> Array | None:
        """A basis for the input with many levels, on which a fit need not factor them either.

        It spans the members' ridge coefficients. Filters only mix their columns, so the model is
        the same. None if there is no such input, or if the basis would not be narrow.
        """
        y, coefficients = self.table.rows.response, []
        if not self.levels or 2 * len(members) * y.shape[1] > len(self.levels.columns):
            return None
        for member in members:
            ridge = cast(LevelRidge, self.ridge(member.inputs))
            alpha = member.alpha / self.table.mean_train_weight  # the weights of all sum to 1
            of_levels, others = ridge.coefficients(weights_of(member.inputs), alpha, y)
            coefficients.append(np.vstack([of_levels, others[:-1][ridge.owners == ridge.input]]))
        basis, columns = orthonormalize(np.hstack(coefficients)), self.levels.columns
        return np.asarray(basis[np.argsort(np.r_[columns, np.delete(range(len(basis)), columns)])])

    def _ridge(self, inputs: InputChoices) -> WideRidge | TallRidge:
        is_truncated = [c.ranks for c in inputs] != [grid.ranks[0] for grid in self.space.inputs]
        projectors = self._with_bases if is_truncated else self.projectors
        sizes = map(count_scores, [c.ranks for c in inputs], [p.ranks for p in projectors])
        blocks = (block.scores for block in map(InputScores, projectors, self.scores, inputs))
        if self.levels:
            return LevelRidge(blocks, self.table, self.levels)
        return ridge_on(blocks, sum(sizes), self.table)

    @cached
    def _with_bases(self) -> list[Projector]:
        """The projectors, with HOSVD bases for the inputs that are whole but may be truncated."""
        projectors = list(self.projectors)
        for j, grid in enumerate(self.space.inputs):
            if len(grid.ranks) > 1 and not any(grid.ranks[0]):
                x, bases = self.scores[j].reshape(-1, *projectors[j].ranks), []
                for mode, rank in enumerate(grid.ranks[1], 1):
                    bases.append(leading_eigenpairs(gram(x, mode), rank or 1)[1])
                projectors[j] = replace(projectors[j], reserve=bases)
        return projectors


def weights_of(inputs: InputChoices) -> Array:
    return np.array([choice.weight for choice in inputs])
