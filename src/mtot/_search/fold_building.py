"""The passes that make the folds: for both sides of every split at once.

Many samples are compressed to as many rows as there are scores. Few samples are their own rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtot._compress.footprint import can_hold_samples, check_can_stream, count_scores
from mtot._compress.input_bases import learn_projectors
from mtot._compress.moments import Subset, measure
from mtot._data.hyperparameters import InputChoices, Options
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._data.splits import Splits
from mtot._data.subsample import Subsample
from mtot._kernels.threads import parallel_map
from mtot._search.compressed_sides import Request, compressed_sides, condensed
from mtot._search.fold import Fold, Side
from mtot._search.levels import Levels
from mtot._search.sample_grams import SampleGrams
from mtot._search.settings import Settings
from mtot._search.space import Space
from mtot._solve.problem import Mask
from mtot._types import Array

_FEWEST_LEVELS = 200  # fewer are sooner compressed
_CROWDED = 40  # samples to a level, beyond which compressing them saves much memory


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


def many_levels(schema: Schema, samples: Samples, space: Space, options: Options) -> Levels | None:
    """Those of the widest category, if they stay as they are and are many beside all else.

    Compressing the samples would then cost more than working on all of them each time.
    """
    j, columns = schema.widest_category
    if len(columns) < _FEWEST_LEVELS or not samples.in_memory:
        return None
    rest = _width(samples, space.envelope()) - len(columns) + math.prod(samples.shapes[-1]) // 4
    if samples.n > _CROWDED * len(columns):  # every fold holds the rest of each sample
        rest *= 4
    if len(columns) < rest:
        return None
    is_whole = (space.inputs[j].ranks, space.inputs[j].smoothing) == ([(None,)], [(0.0,)])
    is_filled = j in samples.masks or (j in samples.gaps and samples.gaps[j][:, columns[0]].any())
    needs_svd = space.is_sparse or options.solver != "hosvd"
    if is_whole and isinstance(options.bases[j], str) and not (is_filled or needs_svd):
        return Levels.of(j, columns, samples.arrays[j])
    return None


def build_folds(
    data: SplitSamples, space: Space, options: Options, levels: Levels | None = None
) -> list[Fold]:
    """One fold for each split, with room for every candidate of the space."""
    all_choices, refill = space.envelope(), data.refill
    if refill is None and levels is not None:
        return _build(data.samples, data.sides, all_choices, options, levels=levels)
    if refill is None:
        subsets = [side for pair in data.sides for side in pair]
        width = _width(data.samples, all_choices)
        # A lasso, and Algorithm 1, work on the scores' own coordinates.
        may_share = not (space.is_sparse or options.solver == "bcd")
        stand_ins = condensed(data.samples, data.splits, subsets, options, width)
        return _build(data.samples, data.sides, all_choices, options, may_share, stand_ins)

    def build_one(weights: tuple[Array, Array]) -> Fold:
        samples = refill(weights[0], all_choices[0], options)
        train, held = measure(samples, weights)
        return _build(samples, [(train, held)], all_choices, options, levels=levels)[0]

    return parallel_map(build_one, list(data.splits.sides()))


def _build(
    samples: Samples,
    sides: Sequence[tuple[Subset, Subset]],
    all_choices: Sequence[InputChoices],
    options: Options,
    may_share: bool = False,
    stand_ins: tuple[Samples, list[Array]] | None = None,
    levels: Levels | None = None,
) -> list[Fold]:
    subsets, shared = [subset for pair in sides for subset in pair], None
    chosen: Sequence[int] = range(len(subsets))  # the sides to compress
    if stand_ins is not None:
        samples, weights = stand_ins
        subsets = [own._replace(weights=row) for own, row in zip(subsets, weights, strict=True)]
    elif levels is not None:
        chosen = []
    elif samples.in_memory and _are_few(samples, [s.weights for s in subsets[::2]], all_choices):
        chosen = []
        if may_share:
            shared = SampleGrams(samples, subsets[::2], all_choices, options)
            all_choices = shared.others(all_choices)
    elif _keeps_held_samples(samples, subsets[1::2], all_choices):
        chosen = chosen[::2]

    projectors = learn_projectors(samples, subsets[::2], all_choices, options)
    shifts = [train.moments[-1].mean if options.fit_intercept else None for train, _ in sides]
    requests = [Request(own, projectors[i // 2], shifts[i // 2]) for i, own in enumerate(subsets)]
    compressed = dict(
        zip(chosen, compressed_sides(samples, [requests[i] for i in chosen]), strict=True)
    )

    def side(i: int) -> Side:
        weights = sides[i // 2][i % 2].weights
        if i in compressed:
            return replace(compressed[i], weights=weights)
        return Side.of_samples(samples.arrays, samples.dtype, weights, *requests[i][1:])

    folds, mask = [], Mask.of(samples.response_mask)
    coded = None if levels is None else (levels, samples.arrays[levels.input])
    for i, (train, held) in enumerate(sides):
        counted = side(2 * i + 1).counting(samples.response_gaps, train.weights, mask)
        learned = projectors[i], shifts[i], shared, coded
        folds.append(Fold(side(2 * i), counted, held.total_weight, mask, *learned))
    return folds


def _keeps_held_samples(
    samples: Samples, held: Sequence[Subset], all_choices: Sequence[InputChoices]
) -> bool:
    """Gaps are left out sample by sample; and a few samples are wanted anyway, for their errors."""
    most = max(np.count_nonzero(side.weights) for side in held)
    return bool(samples.gaps or (samples.in_memory and most <= 2 * _width(samples, all_choices)))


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
