"""Each split on its training set's bases, compressed so that no candidate rereads the samples."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mtot._compress.design import Design, InputScores
from mtot._compress.input_bases import learn_projectors
from mtot._compress.moments import measure
from mtot._data.hyperparameters import Candidate, InputChoices, Options, uses_bcd
from mtot._data.samples import Samples
from mtot._kernels import expand, matmul, sum_all
from mtot._kernels.threads import parallel_map, stop_if_abandoned
from mtot._linalg import factor_scores, slices_of, squared_norm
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
        self._factored: tuple[InputChoices, float] = (), 0.0

    def predictions(
        self, candidates: Sequence[Candidate], options: Options
    ) -> Iterator[tuple[list[Candidate], Array]]:
        """Held-out predictions, each with the candidates that make it. They share their inputs.

        One SVD serves them all, and one HOSVD those that differ in their output ranks alone.
        """
        least_alpha = min(0.0 if uses_bcd(c, options) else c.alpha for c in candidates)
        if candidates[0].inputs != self._factored[0] or least_alpha < self._factored[1]:
            self._factor(candidates[0].inputs, least_alpha)
        families: dict[Candidate, list[Candidate]] = {}
        for candidate in candidates:
            families.setdefault(family_of(candidate), []).append(candidate)
        for family in families.values():
            stop_if_abandoned()
            for positions, solution in solve_ranks(self._problem, family, options):
                scores, core = self._scores[solution.left is not None], solution.core
                mixed = matmul(scores, core.reshape(len(core), -1)).reshape(-1, *core.shape[1:])
                yield [family[i] for i in positions], expand(mixed, solution.bases)

    def _factor(self, inputs: InputChoices, least_alpha: float) -> None:
        """With Z = Q S W': the problem of G = Q'Y, and the held-out scores, also times W."""
        train = self.train or read_rows(self.samples, [self.request])[0]
        projectors = self.request.projectors
        columns = slices_of([projector.size for projector in projectors])
        parts = [
            InputScores(projector, train.scores[:, own], choice, self.held.scores[:, own])
            for projector, own, choice in zip(projectors, columns, inputs, strict=True)
        ]
        design = Design(parts, [choice.weight for choice in inputs])
        q, s, w = factor_scores(design.scores, design.noise, least_alpha, rough=True)
        g = matmul(q.T, train.response).reshape(-1, *self.samples.shapes[-1])
        total = squared_norm(train.response) + sum_all(train.rest)
        self._problem = CompressedProblem(s, w, g, design.sizes, total, self.mask)
        self._scores, self._factored = (design.held, matmul(design.held, w)), (inputs, least_alpha)


def build_folds(
    data: SplitSamples, all_choices: Sequence[InputChoices], options: Options, refill: Refill | None
) -> list[Fold]:
    """One for each split, with room for any of the choices."""

    def build(samples: Samples, pairs: Sequence[tuple[Array, Array]]) -> list[Fold]:
        trainings = measure(samples, [train for train, _ in pairs])
        all_projectors = learn_projectors(samples, trainings, all_choices, options)
        # Few samples gain nothing by compression, and a copy for each fold would be large.
        are_few = samples.in_memory and samples.n <= 2 * sum(p.size for p in all_projectors[0])
        is_kept = np.full(samples.n, are_few or samples.missing_response is not None)
        is_kept[data.subsample.index] = True  # intervals need their residuals
        trains, helds = [], []
        for training, projectors, (_, held) in zip(trainings, all_projectors, pairs, strict=True):
            shift = training.moments[-1].mean if options.fit_intercept else None
            trains.append(Request(training.weights, projectors, shift, not are_few))
            held = held / data.whole.total_weight
            parts = (held * is_kept, False), (held * ~is_kept, True)
            helds.append([Request(w, projectors, shift, flag) for w, flag in parts if w.any()])
        rows = iter(read_rows(samples, [*itertools.chain(*helds), *([] if are_few else trains)]))
        held_rows = [stacked([next(rows) for _ in requests]) for requests in helds]
        return [
            Fold(samples, request, next(rows, None), held)
            for request, held in zip(trains, held_rows, strict=True)
        ]

    pairs = list(data.splits.train_test_weights())
    if refill is None:
        return build(data.samples, pairs)
    return parallel_map(lambda p: build(refill(p[0], all_choices[0], options), [p])[0], pairs)
