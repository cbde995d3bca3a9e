"""Each split on its training set's bases, compressed so that no candidate rereads the samples."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mtot._caching import Recent
from mtot._compress.design import Design, InputScores
from mtot._compress.input_bases import Projector, learn_projectors
from mtot._compress.moments import Subset, measure
from mtot._data.hyperparameters import Candidate, InputChoices, Options, uses_bcd
from mtot._data.samples import Samples
from mtot._kernels import expand, matmul, sum_all
from mtot._kernels.threads import parallel_map
from mtot._linalg import factor_scores, slices_of, squared_norm
from mtot._search.rows import Request, Rows, read_rows, stacked
from mtot._search.table import SplitSamples
from mtot._search.validation import ValidationSet
from mtot._solve.problem import CompressedProblem, Mask
from mtot._solve.solver import solve_ranks
from mtot._types import Array

# The samples with their missing values filled from one training set, for these choices at most.
Refill = Callable[[Array, InputChoices, Options], Samples]


class Fold:
    """One thread uses it at a time."""

    def __init__(
        self,
        read_training: Callable[[], Rows],
        held: Rows,
        projectors: Sequence[Projector],
        samples: Samples,
        training: Subset,
    ) -> None:
        self.read_training = read_training
        self.held_scores = held.scores
        self.projectors = projectors
        self.validation_set = ValidationSet(held, samples, training.weights > 0)
        self.shape, self.mask = samples.shapes[-1], Mask.of(samples.response_mask)
        self._problems: Recent[tuple[float, CompressedProblem, Array, Array]] = Recent(1)

    def predictions(
        self, family: Sequence[Candidate], least_alpha: float, options: Options
    ) -> Iterator[tuple[list[int], Array]]:
        """For the held-out rows, by candidates that differ in their output ranks alone.

        Each comes with the positions of the candidates that it is for. `least_alpha` is the least
        penalty that these inputs will be asked for.
        """
        inputs = family[0].inputs
        least_alpha *= not uses_bcd(family[0], options)
        if inputs in self._problems.entries and self._problems.entries[inputs][0] > least_alpha:
            self._problems.entries.clear()
        _, problem, held, rotated = self._problems.get(
            inputs, lambda: self._factor(inputs, least_alpha)
        )
        for positions, solution in solve_ranks(problem, family, options):
            scores, core = held if solution.left is None else rotated, solution.core
            mixed = matmul(scores, core.reshape(len(core), -1)).reshape(-1, *core.shape[1:])
            yield positions, expand(mixed, solution.bases)

    def _factor(
        self, inputs: InputChoices, least_alpha: float
    ) -> tuple[float, CompressedProblem, Array, Array]:
        """With Z = Q S W': the problem of G = Q'Y, and the held-out scores, also times W."""
        train, columns = self.read_training(), slices_of([p.size for p in self.projectors])
        parts = [
            InputScores(projector, train.scores[:, cols], choice, self.held_scores[:, cols])
            for projector, cols, choice in zip(self.projectors, columns, inputs, strict=True)
        ]
        design = Design(parts, [choice.weight for choice in inputs])
        q, s, w = factor_scores(design.scores, design.noise, least_alpha, rough=True)
        g = matmul(q.T, train.response).reshape(-1, *self.shape)
        total = squared_norm(train.response) + sum_all(train.rest)
        problem = CompressedProblem(s, w, g, design.sizes, total, self.mask)
        return least_alpha, problem, design.held, matmul(design.held, w)


def build_folds(
    data: SplitSamples, all_choices: Sequence[InputChoices], options: Options, refill: Refill | None
) -> list[Fold]:
    """One for each split, with room for any of the choices."""
    if refill is None:
        subsets = data.subsets
        if not subsets:
            weights = [row for pair in data.splits.train_test_weights() for row in pair]
            measured = measure(data.samples, weights)
            subsets = list(zip(measured[::2], measured[1::2], strict=True))
        return _build(data._replace(subsets=subsets), all_choices, options)

    def build_one(weights: tuple[Array, Array]) -> Fold:
        samples = refill(weights[0], all_choices[0], options)
        train, held = measure(samples, weights)
        return _build(
            data._replace(samples=samples, subsets=[(train, held)]), all_choices, options
        )[0]

    return parallel_map(build_one, list(data.splits.train_test_weights()))


def _build(data: SplitSamples, all_choices: Sequence[InputChoices], options: Options) -> list[Fold]:
    """The subsample's held-out rows are never compressed, as intervals need their residuals."""
    samples, trainings = data.samples, [train for train, _ in data.subsets]
    all_projectors = learn_projectors(samples, trainings, all_choices, options)
    width = sum(projector.size for projector in all_projectors[0])
    # Few samples gain nothing by compression, so they are read again whenever they are needed.
    are_few = samples.in_memory and samples.n <= 2 * width
    is_kept = np.full(samples.n, are_few or samples.missing_response is not None)
    is_kept[data.subsample.index] = True

    requests: dict[tuple[int, str], Request] = {}
    for f, ((train, held), projectors) in enumerate(zip(data.subsets, all_projectors, strict=True)):
        shift = train.moments[-1].mean if options.fit_intercept else None
        weights = held.weights * held.total_weight / data.whole.total_weight
        requests[f, "train"] = Request(train.weights, projectors, shift, not are_few)
        for name, row_weights in ("kept", weights * is_kept), ("rest", weights * ~is_kept):
            if row_weights.any():
                requests[f, name] = Request(row_weights, projectors, shift, name == "rest")
    eager = [key for key in requests if key[1] != "train" or not are_few]
    rows = dict(zip(eager, read_rows(samples, [requests[key] for key in eager]), strict=True))

    def training_rows(request: Request, known: Rows | None) -> Rows:
        return known or read_rows(samples, [request])[0]

    folds = []
    for f, (train, projectors) in enumerate(zip(trainings, all_projectors, strict=True)):
        held_rows = stacked([rows[f, name] for name in ("kept", "rest") if (f, name) in rows])
        read = functools.partial(training_rows, requests[f, "train"], rows.get((f, "train")))
        folds.append(Fold(read, held_rows, projectors, samples, train))
    return folds
