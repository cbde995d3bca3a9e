"""The passes that make the folds: for both sides of every split at once.

Many samples are compressed to as many rows as there are scores. Few samples are their own rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mtot._compress.design import Design, InputScores
from mtot._compress.footprint import can_hold_samples, check_can_stream, count_scores
from mtot._compress.input_bases import Projector, learn_projectors
from mtot._compress.moments import Subset, measure
from mtot._compress.response import ResponseAxes, project_response
from mtot._compress.scores import gather_scores
from mtot._data.hyperparameters import InputChoice, InputChoices, Options
from mtot._data.samples import Samples
from mtot._data.splits import Splits
from mtot._data.subsample import Subsample
from mtot._kernels import qr
from mtot._kernels.threads import parallel_map
from mtot._linalg import Factor, column_squares, factor_scores, slices_of
from mtot._search.fold import Fold, Side
from mtot._search.sample_grams import SampleGrams
from mtot._search.settings import Settings
from mtot._search.space import Space
from mtot._solve.problem import Mask
from mtot._types import Array


class SplitSamples(NamedTuple):
    """What a search is given."""

    samples: Samples
    splits: Splits
    sides: Sequence[tuple[Subset, Subset]]  # of each split: the training and the held-out one
    subsample: Subsample
    # If there are gaps: the samples as filled from one training side, for these choices at most.
    refill: Callable[[Array, InputChoices, Options], Samples] | None = None


def loaded_if_few(samples: Samples, splits: Splits, settings: Settings) -> Samples:
    """Stored samples are read once if the folds would hold them anyway, and else must stream."""
    if samples.in_memory:
        return samples
    all_choices = settings.space.envelope()
    if _are_few(samples, splits.train, all_choices) and can_hold_samples(samples):
        return samples.replaced(samples.take(np.arange(samples.n), range(len(samples.arrays))))
    check_can_stream(samples, all_choices, settings.options, 2 * len(splits.train))
    return samples


def build_folds(data: SplitSamples, space: Space, options: Options) -> list[Fold]:
    """One fold for each split, with room for every candidate of the space."""
    all_choices, refill = space.envelope(), data.refill
    if refill is None:
        # A lasso, and Algorithm 1, work on the scores' own coordinates.
        may_share = not (space.is_sparse or options.solver == "bcd")
        return _build(data.samples, data.sides, all_choices, options, may_share)

    def build_one(weights: tuple[Array, Array]) -> Fold:
        samples = refill(weights[0], all_choices[0], options)
        train, held = measure(samples, weights)
        return _build(samples, [(train, held)], all_choices, options, False)[0]

    return parallel_map(build_one, list(zip(*data.splits, strict=True)))


class _Request(NamedTuple):
    """One side of one split, to be seen through what the training side alone has taught."""

    subset: Subset
    projectors: Sequence[Projector]
    shift: Array | None  # of the response


def _build(
    samples: Samples,
    sides: Sequence[tuple[Subset, Subset]],
    all_choices: Sequence[InputChoices],
    options: Options,
    may_share: bool,
) -> list[Fold]:
    train_sides, shared = [train for train, _ in sides], None
    are_few = samples.in_memory and _are_few(samples, [s.weights for s in train_sides], all_choices)
    if are_few and may_share:
        shared = SampleGrams(samples, train_sides, all_choices, options)
        all_choices = shared.others(all_choices)
    projectors = learn_projectors(samples, train_sides, all_choices, options)
    requests = [
        _Request(side, own, pair[0].moments[-1].mean if options.fit_intercept else None)
        for pair, own in zip(sides, projectors, strict=True)
        for side in pair
    ]

    # Gaps are filled and left out sample by sample. And a few held-out samples are wanted as they
    # are in any case, for their errors.
    n_held = max(np.count_nonzero(held.weights) for _, held in sides)
    keeps_held = samples.gaps or (samples.in_memory and n_held <= 2 * _width(samples, all_choices))
    chosen = [] if are_few else range(0, len(requests), 2 if keeps_held else 1)
    compressed = dict(
        zip(chosen, _compressed_sides(samples, [requests[i] for i in chosen]), strict=True)
    )
    found = [compressed.get(i) or _own_side(samples, own) for i, own in enumerate(requests)]

    folds, mask = [], Mask.of(samples.response_mask)
    for train, held, (subset, own, shift) in zip(
        found[::2], found[1::2], requests[1::2], strict=True
    ):
        held = held.counting(samples.response_gaps, train.weights, mask)
        folds.append(Fold(train, held, subset.total_weight, mask, own, shift, shared))
    return folds


def _are_few(
    samples: Samples, train: Sequence[Array] | Array, all_choices: Sequence[InputChoices]
) -> bool:
    """Whether compression would gain little."""
    return bool(max(map(np.count_nonzero, train)) <= 1.5 * _width(samples, all_choices))


def _width(samples: Samples, all_choices: Sequence[InputChoices]) -> int:
    """How many scores a fold holds."""
    return sum(
        max(count_scores(choices[j].ranks, shape) for choices in all_choices)
        for j, shape in enumerate(samples.shapes[:-1])
    )


def _own_side(samples: Samples, request: _Request) -> Side:
    (weights, _, _), projectors, shift = request
    return Side.of_samples(samples.arrays, samples.dtype, weights, projectors, shift)


def _compressed_sides(samples: Samples, requests: Sequence[_Request]) -> list[Side]:
    """Passes 3 and 4, for all the sides at once."""
    if not requests:
        return []
    weights = np.array([request.subset.weights for request in requests])
    scores = gather_scores(samples, weights, [request.projectors for request in requests])

    def axes_of(i: int) -> ResponseAxes:
        _, projectors, shift = requests[i]
        whole = [InputChoice((None,) * len(p.shape), (0.0,) * len(p.shape)) for p in projectors]
        design = Design(list(map(InputScores, projectors, scores[i], whole)), [1.0] * len(whole))
        if len(design.scores) == np.count_nonzero(weights[i]):
            # With every sample's row at hand, any orthonormal axes will do.
            factors = qr(design.scores)
            size = len(factors.r)
            factor = Factor(factors.q_times(np.eye(size)), np.ones(size), factors.r.T)
        else:
            factor = factor_scores(design.scores, design.noise)
        return ResponseAxes(i, design, factor, shift)

    all_axes, sides = parallel_map(axes_of, range(len(requests))), []
    responses = project_response(samples, weights, all_axes, precise=True)
    for (subset, _, shift), axes, g in zip(requests, all_axes, responses, strict=True):
        rows = (axes.factor.w * axes.factor.s).T
        parts = [np.ascontiguousarray(rows[:, columns]) for columns in slices_of(axes.design.sizes)]
        rest = np.maximum(subset.moments[-1].about(shift) - column_squares(g), 0)
        sides.append(Side.of_rows(parts, g, rest.reshape(g.shape[1:]), subset.weights, True))
    return sides
