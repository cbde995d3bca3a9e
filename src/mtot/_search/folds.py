"""Each split on its training set's bases, compressed so that no candidate rereads the samples."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mtot._compress.design import Design, InputScores
from mtot._compress.input_bases import learn_projectors
from mtot._compress.levels import LevelDesign
from mtot._compress.moments import measure
from mtot._data.hyperparameters import Candidate, InputChoices, Options, uses_bcd
from mtot._data.samples import Samples
from mtot._kernels import expand, matmul, sum_all
from mtot._kernels.threads import parallel_map, stop_if_abandoned
from mtot._linalg import Factor, factor_scores, squared_norm
from mtot._search.rows import Request, Rows, SplitSamples, read_rows, stacked
from mtot._search.validation import ValidationSet
from mtot._solve.nested import family_of
from mtot._solve.problem import CompressedProblem, Mask
from mtot._solve.solver import solve_ranks
from mtot._types import Array

# The samples with their missing values filled from one training set, for these choices at most.
Refill = Callable[[Array, InputChoices, Options], Samples]


class Fold:
    """One thread uses it at a time. Without `train` rows, the `request` is read when needed."""

    def __init__(self, samples: Samples, request: Request, train: Rows | None, held: Rows) -> None:
        self.samples, self.request, self.train, self.held = samples, request, train, held
        self.validation_set = ValidationSet(held, samples, request.weights > 0)
        self.mask = Mask.of(samples.response_mask)
        self._inputs: InputChoices = ()  # of the last problem
        self._alphas = 0.0, 0.0  # the least and the largest penalty that it serves

    def predictions(
        self, candidates: Sequence[Candidate], options: Options
    ) -> Iterator[tuple[list[Candidate], Array]]:
        """Held-out predictions, each with the candidates that make it. They share their inputs.

        One SVD serves them all, and one HOSVD those that differ in their output ranks alone.
        """
        least_alpha = min(_penalty_on_factor(candidate, options) for candidate in candidates)
        families: dict[Candidate, list[Candidate]] = {}
        for candidate in candidates:
            families.setdefault(family_of(candidate), []).append(candidate)
        for family in families.values():
            stop_if_abandoned()
            self._factor(family[0], least_alpha, options)
            for positions, solution in solve_ranks(self._problem, family, options):
                scores, core = self._scores[solution.left is not None], solution.core
                mixed = matmul(scores, core.reshape(len(core), -1)).reshape(-1, *core.shape[1:])
                yield [family[i] for i in positions], expand(mixed, solution.bases)

    def _factor(self, candidate: Candidate, least_alpha: float, options: Options) -> None:
        """Set up a problem that serves this candidate, unless the last one does."""
        inputs, levels = candidate.inputs, options.levels
        alpha = _penalty_on_factor(candidate, options)
        if inputs == self._inputs and self._alphas[0] <= alpha <= self._alphas[1]:
            return
        if levels and inputs != self._inputs:
            design, train = self._read(inputs)
            self._sparse = LevelDesign(design, self.samples, self.request.weights, levels)
            self._without_scores = train._replace(scores=()), design.held, design.sizes
        if levels and (factor := self._sparse.factor([alpha])):
            self._compress(factor, *self._without_scores)
            self._inputs, self._alphas = inputs, (alpha, alpha)
        else:
            design, train = self._read(inputs)
            factor = factor_scores(design.scores, design.noise, least_alpha, rough=True)
            self._compress(factor, train, design.held, design.sizes)
            self._inputs, self._alphas = inputs, (least_alpha, math.inf)

    def _read(self, inputs: InputChoices) -> tuple[Design[InputScores], Rows]:
        train = self.train or read_rows(self.samples, [self.request])[0]
        parts = map(InputScores, self.request.projectors, train.scores, inputs, self.held.scores)
        return Design(list(parts), [choice.weight for choice in inputs]), train

    def _compress(self, factor: Factor, train: Rows, held: Array, sizes: Sequence[int]) -> None:
        """With Z = Q S W': the problem of G = Q'Y, and the held-out scores, also times W."""
        g = matmul(factor.q.T, train.response).reshape(-1, *self.samples.shapes[-1])
        total = squared_norm(train.response) + sum_all(train.rest)
        self._problem = CompressedProblem(factor.s, factor.w, g, sizes, total, self.mask)
        self._scores = held, matmul(held, factor.w)


def _penalty_on_factor(candidate: Candidate, options: Options) -> float:
    """The ridge that hides a factor's errors. The BCD sweep needs a factor that is exact."""
    return 0.0 if uses_bcd(candidate, options) else candidate.alpha


def build_folds(
    data: SplitSamples, all_choices: Sequence[InputChoices], options: Options, refill: Refill | None
) -> list[Fold]:
    """One for each split, with room for any of the choices."""

    def build(samples: Samples, pairs: Sequence[tuple[Array, Array]]) -> list[Fold]:
        trainings = measure(samples, [train for train, _ in pairs])
        all_projectors = learn_projectors(samples, trainings, all_choices, options)
        # Few samples gain nothing by compression, and a copy for each fold would be large.
        # Nor are many levels compressed, as they would no longer be sparse.
        width = sum(projector.size for projector in all_projectors[0])
        keeps_rows = bool(options.levels) or (samples.in_memory and samples.n <= 2 * width)
        is_kept = np.full(samples.n, keeps_rows or samples.missing_response is not None)
        is_kept[data.subsample.index] = True  # intervals need their residuals
        trains, helds = [], []
        for training, projectors, (_, held) in zip(trainings, all_projectors, pairs, strict=True):
            shift = training.moments[-1].mean if options.fit_intercept else None
            trains.append(Request(training.weights, projectors, shift, not keeps_rows))
            held = held / data.whole.total_weight
            parts = (held * is_kept, False), (held * ~is_kept, True)
            helds.append([Request(w, projectors, shift, flag) for w, flag in parts if w.any()])
        rows = iter(read_rows(samples, [*itertools.chain(*helds), *([] if keeps_rows else trains)]))
        held_rows = [stacked([next(rows) for _ in requests]) for requests in helds]
        return [
            Fold(samples, request, next(rows, None), held)
            for request, held in zip(trains, held_rows, strict=True)
        ]

    pairs = list(data.splits.train_test_weights())
    if refill is None:
        return build(data.samples, pairs)
    return parallel_map(lambda p: build(refill(p[0], all_choices[0], options), [p])[0], pairs)
