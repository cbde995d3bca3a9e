"""The second pass: each input's centre, scale and bases, which turn its samples into scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtot._caching import cached
from mtot._compress.mode_passes import Centring, stack_fibres, sum_grams
from mtot._compress.moments import Moments, Subset
from mtot._data.hyperparameters import BasisRule, InputChoices, Options
from mtot._data.samples import Samples
from mtot._kernels import matmul, project
from mtot._linalg import (
    BASIS_RESOLUTION,
    EPS,
    column_squares,
    count_above,
    leading_eigenpairs,
    leading_vectors_by_gram,
    numerical_rank,
    resolution_of,
    rounding_of,
    truncated_svd,
)
from mtot._types import Array, Bases, Ranks, Shape


class Rounding:
    """The variance of rounding error in an input's entries, once they are centred and scaled.

    Its `total` bounds that along any direction, and is mostly all that is needed.
    """

    def __init__(self, moments: Moments, stds: Array | None, relative: Array | float) -> None:
        """`relative` is the error's variance over the mean square, of all or of each entry."""
        self.moments, self.stds, self.relative = moments, stds, relative
        if isinstance(relative, float):
            self.total = relative * moments.total(None, stds)
        else:
            self.total = float(self.by_entry((-1,)).sum())

    def by_entry(self, shape: Shape) -> Array:
        noise = (self.relative * self.moments.about(None)).reshape(shape)
        return noise if self.stds is None else noise / self.stds.reshape(shape) ** 2


@dataclass(frozen=True)
class Projector:
    """The coordinates in which one input's scores are gathered, for every candidate at once.

    A mode that some candidate leaves at full rank has no entry in `bases`; if others truncate it,
    their basis waits in `reserve`, to be applied to the gathered scores.
    """

    shape: Shape
    shift: Array | None
    stds: Array | None  # with `scale_inputs`, what each position is divided by
    scale: float  # sqrt(total variance) after that, which the scores are divided by
    bases: Bases
    reserve: Bases
    ranks: Shape  # of one sample's scores
    size: int
    rounding: Rounding
    total_noise: float  # at least the sum of `noise`
    eps: float
    refine: bool  # whether a truncation should be improved by HOOI

    @cached
    def noise(self) -> Array:
        """The variance of rounding error in each score, shaped like one sample's scores."""
        return carry_noise(self.rounding.by_entry(self.shape), self.bases)

    @property
    def mean(self) -> Array:
        return np.zeros(self.shape) if self.shift is None else self.shift.reshape(self.shape)

    def most_ranks(self) -> list[int]:
        """The largest rank that each mode can be truncated to."""
        pairs = zip(self.ranks, self.reserve, strict=True)
        return [size if basis is None else basis.shape[1] for size, basis in pairs]

    def encode(self, samples: Array) -> Array:
        """Scores before the division by `scale`, one row a sample."""
        scores = project(samples, self.bases, self.shift, self.stds)
        return scores.reshape(len(samples), self.size)


def oversampled(rank: int) -> int:
    """HOOI looks for a basis among this many leading HOSVD vectors, and so needs no more passes."""
    return rank + max(4, rank // 2)


def learn_projectors(
    samples: Samples,
    subsets: Sequence[Subset],
    all_choices: Sequence[InputChoices],
    options: Options,
) -> list[list[Projector]]:
    """For each of the subsets, a projector for each input."""
    weights, inputs = [subset.weights for subset in subsets], range(len(options.bases))
    ranks = [[choices[j].ranks for choices in all_choices] for j in inputs]
    learners = [
        [_BasisLearner(samples, j, subset.moments[j], ranks[j], options) for j in inputs]
        for subset in subsets
    ]
    wanted = [
        (subset, j, mode)
        for subset, row in enumerate(learners)
        for j, learner in enumerate(row)
        for mode in learner.modes_to_learn()
    ]

    def centres(keys: list[tuple[int, int, int]]) -> dict[tuple[int, int, int], Centring]:
        return {key: learners[key[0]][key[1]].centring() for key in keys}

    short = [key for key in wanted if not learners[0][key[1]].is_long(key[2], samples.n)]
    for (subset, j, mode), product in sum_grams(samples, weights, centres(short)).items():
        learners[subset][j].learn_from_gram(mode, product)
    # What a Gram matrix cannot hold or cannot resolve is found by QR, in one more pass.
    unresolved = [
        (subset, j, mode) for subset, j, mode in wanted if learners[subset][j].bases[mode] is None
    ]
    for (subset, j, mode), stack in stack_fibres(samples, weights, centres(unresolved)).items():
        learners[subset][j].learn_from_fibres(mode, stack.matrix())
    return [[learner.finish() for learner in row] for row in learners]


class _BasisLearner:
    """A projector whose bases are still being learned."""

    def __init__(
        self, samples: Samples, j: int, moments: Moments, ranks: list[Ranks], options: Options
    ) -> None:
        self.shape, self.rule = samples.shapes[j], options.bases[j]
        self.shift = moments.mean if options.fit_intercept else None
        single = samples.stored_single[j]
        self.eps, self.stds = rounding_of(single), None
        if (modes := options.scaled_inputs[j]) is not None:
            self.stds = moments.stds(self.shape, modes, options.fit_intercept, single)
        if (weights := options.entry_weights.get(j)) is not None:
            self.stds = (np.ones(self.shape) if self.stds is None else self.stds) / weights
        self.scale = math.sqrt(moments.total(self.shift, self.stds)) or 1.0
        # The mean's rounding error is the same in every sample, so it adds up in one direction.
        error: Array | float = (
            self.eps**2 + options.fit_intercept * EPS**2 * math.prod(self.shape) / 8
        )
        if np.count_nonzero(are_constant := moments.are_constant(single)):
            error = error + are_constant * resolution_of(single) ** 2  # all that they hold
        self.rounding = Rounding(moments, self.stds, error / self.scale**2)
        by_mode = list(zip(*ranks, strict=True))
        self.ranks = [max(filter(None, wanted), default=None) for wanted in by_mode]
        self.whole = [None in wanted for wanted in by_mode]
        self.refine = self.rule == "tucker" and sum(map(bool, self.ranks)) > 1
        self.bases = _fixed_bases(self.rule, self.shape, self.ranks, self.whole)

    def centring(self) -> Centring:
        return Centring(self.shift, self.stds, self.scale)

    def modes_to_learn(self) -> list[int]:
        learns = self.rule in ("tucker", "hosvd")
        return [mode for mode, rank in enumerate(self.ranks) if rank and learns]

    def is_long(self, mode: int, n_samples: int) -> bool:
        return self.shape[mode] ** 2 > n_samples * math.prod(self.shape)

    def learn_from_gram(self, mode: int, product: Array) -> None:
        values, vectors = leading_eigenpairs(product, self._width(mode))
        resolved = count_above(values, BASIS_RESOLUTION * values[0])
        if resolved >= (self.ranks[mode] or 0):
            self._keep_signal(mode, values[:resolved], vectors[:, :resolved])

    def learn_from_fibres(self, mode: int, rows: Array) -> None:
        eigenpairs = leading_vectors_by_gram(rows, 1, self._width(mode))
        if eigenpairs is not None:
            self._keep_signal(mode, *eigenpairs)
            return
        _, s, vectors = truncated_svd(rows)
        count = max(1, min(self._width(mode), numerical_rank(s, max(rows.shape))))
        self._keep_signal(mode, s[:count] ** 2, vectors[:, :count])

    def finish(self) -> Projector:
        scale, rounding, total_noise = self.scale, self.rounding, self.rounding.total
        bases, reserve, ranks = list(self.bases), list(self.bases), list(self.shape)
        for mode, basis in enumerate(self.bases):
            if self.whole[mode] and isinstance(self.rule, str):
                bases[mode] = None
            elif basis is not None:
                reserve[mode], ranks[mode] = None, basis.shape[1]
        if not isinstance(self.rule, str):  # the user's matrices have units too, and may overlap
            unit = math.prod(column_squares(m).max() for m in self.rule if m is not None)
            rounding = Rounding(rounding.moments, self.stds, rounding.relative / unit)
            scale, total_noise = scale * math.sqrt(unit), total_noise * math.prod(ranks)
        return Projector(
            self.shape,
            self.shift,
            self.stds,
            scale,
            bases,
            reserve,
            tuple(ranks),
            math.prod(ranks),
            rounding,
            total_noise,
            self.eps,
            self.refine,
        )

    def _width(self, mode: int) -> int:
        rank = self.ranks[mode] or 0
        return min(oversampled(rank) if self.refine else rank, self.shape[mode])

    def _keep_signal(self, mode: int, values: Array, vectors: Array) -> None:
        """Keep the vectors up to the last that holds more than the rounding of the data."""
        if values[-1] <= self.rounding.total:
            others = tuple(axis for axis in range(len(self.shape)) if axis != mode)
            by_index = self.rounding.by_entry(self.shape).sum(axis=others)
            noise = matmul(by_index[None], vectors * vectors)[0]
            vectors = vectors[:, : np.flatnonzero(values > noise).max(initial=0) + 1]
        self.bases[mode] = np.ascontiguousarray(vectors)


def carry_noise(noise: Array, bases: Bases) -> Array:
    """The variance of independent errors after projection: noise x_k (U_k ∘ U_k)' on each mode."""
    squares = [None if basis is None else basis * basis for basis in bases]
    return np.asarray(project(np.asarray(noise)[None], squares)[0])


def _fixed_bases(
    rule: BasisRule, shape: Shape, ranks: Sequence[int | None], whole: Sequence[bool]
) -> list[Array | None]:
    """The bases that need no data: the user's, or truncated identities."""
    bases: list[Array | None] = [None] * len(shape)
    for mode, (size, rank) in enumerate(zip(shape, ranks, strict=True)):
        given = None if isinstance(rule, str) else rule[mode]
        if given is not None:
            bases[mode] = given if whole[mode] else given[:, :rank]
        elif rule == "identity" and rank and rank < size:
            bases[mode] = np.eye(size, rank)
    return bases
