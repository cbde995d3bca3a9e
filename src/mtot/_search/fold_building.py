"""The passes that make the folds: for both sides of every split at once.

Many samples are compressed to as many rows as there are scores. Few samples are their own rows.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtot._compress.chosen_scores import JoinedScores
from mtot._compress.footprint import can_hold_samples, check_can_stream, count_scores
from mtot._compress.input_bases import Projector, learn_projectors, weighted_rows
from mtot._compress.moments import measure
from mtot._compress.response import ResponseAxes, project_response
from mtot._compress.scores import gather_scores
from mtot._data.hyperparameters import Candidate, InputChoice, InputChoices, Options
from mtot._data.samples import Samples
from mtot._fit.imputation import complete, has_gaps
from mtot._fit.response_gaps import refilled
from mtot._fit.witnesses import Witnesses
from mtot._kernels import gram, gram_root, qr
from mtot._kernels.threads import parallel_map
from mtot._linalg import Factor, column_squares, factor_scores, spans
from mtot._search.fold_inputs import (
    FoldInput,
    ProjectedInput,
    SharedSpans,
    SpannedInput,
    SplitRows,
    spannable,
)
from mtot._search.folds import CompressedSamples, Fold
from mtot._solve.problem import Blank
from mtot._types import Array, Ranks, Shape

_PILOT_ITERATIONS = 10
_CACHE_BYTES = 256 << 20  # of inputs under their choices, for all the folds together


def build_folds(
    samples: Samples,
    train: Array,
    held: Array,
    all_choices: Sequence[InputChoices],
    options: Options,
    witnesses: Witnesses,
    needs_scores: bool = False,
) -> list[Fold]:
    """One fold for each row of the weights `train` and `held`, with room for `all_choices`.

    `needs_scores` says that some candidate's penalty depends on the scores' own coordinates.
    """
    if not (options.impute and has_gaps(samples)):
        return _compress(
            samples, train, held, all_choices, options, witnesses, None, not needs_scores
        )

    # An EM iteration for every candidate would be too dear, so all share one fill of the training
    # side's response: that of least squares on the widest scores, stopped early.
    n_modes = len(samples.shapes[-1])
    widest = tuple(InputChoice(c.ranks, (0.0,) * len(c.ranks)) for c in all_choices[0])
    pilot = Candidate(widest, (None,) * n_modes, (0.0,) * n_modes)
    pilot_options = replace(options, solver="joint", max_iter=_PILOT_ITERATIONS)

    def fill_and_compress(i: int) -> Fold:
        completed = complete(samples, train[i], options)
        filled = refilled(completed, train[i], pilot, pilot_options)
        sides = train[i : i + 1], held[i : i + 1]
        [fold] = _compress(
            filled, *sides, all_choices, options, witnesses, completed.missing, False
        )
        return fold

    return parallel_map(fill_and_compress, range(len(train)))


@dataclass(frozen=True, eq=False)
class _Subset:
    """One side of one split, seen through what the training side alone has taught."""

    weights: Array  # they sum to one
    projectors: Sequence[Projector]
    shift: Array | None  # of the response
    squares: Array  # the response's mean square about that shift, at each entry


def _compress(
    samples: Samples,
    train: Array,
    held: Array,
    all_choices: Sequence[InputChoices],
    options: Options,
    witnesses: Witnesses,
    missing: Array | None,
    may_span: bool,
) -> list[Fold]:
    held_weights, shape = held.sum(axis=1), samples.shapes[-1]
    are_few = _are_few(samples, all_choices, np.count_nonzero(train, axis=1).max())
    if not are_few:
        check_can_stream(samples, all_choices, options, 2 * len(train))
    elif not samples.in_memory:
        samples = samples.replaced(samples.take(np.arange(samples.n), range(len(samples.arrays))))
    train, held = (side / side.sum(axis=1, keepdims=True) for side in (train, held))
    moments = measure(samples, np.vstack([train, held]))
    witnesses.load()
    train_moments, held_moments = moments[: len(train)], moments[len(train) :]
    spanned = (
        spannable(samples, train, train_moments, all_choices, options)
        if are_few and may_span
        else {}
    )
    spans = SharedSpans(spanned, samples.arrays)
    projectors = learn_projectors(samples, train, train_moments, spans.others(all_choices), options)

    splits = []
    for i in range(len(train)):
        train_response, held_response = train_moments[i][-1], held_moments[i][-1]
        shift = train_response.mean if options.fit_intercept else None
        train_side = _Subset(train[i], projectors[i], shift, train_response.about(shift))
        splits.append(
            (train_side, _Subset(held[i], projectors[i], shift, held_response.about(shift)))
        )
    # A mask applies to the samples themselves, so a held-out side with gaps is not compressed.
    subsets = [side for sides in splits for side in (sides if missing is None else sides[:1])]
    compressed = {} if are_few else _compress_subsets(samples, subsets)
    narrow = _narrow_response(samples, splits[0][0]) if are_few and missing is None else None
    blank, cache_size = Blank.of(samples.response_blank), _CACHE_BYTES // len(train)

    def fold(i: int) -> Fold:
        train_side, held_side = splits[i]
        rows, split = np.flatnonzero(held[i]), SplitRows(train[i], held[i], options.fit_intercept)
        mask, observed = held_out_entries(missing, blank, train[i], rows, held[i, rows], shape)
        train_rows = compressed.get(train_side) or _own_rows(samples, train_side, None)
        held_rows = compressed.get(held_side) or _own_rows(samples, held_side, mask)
        n_kept = max(3 * len(projectors[i]), cache_size // (16 * len(train_rows.response) ** 2))

        def input_of(rows: CompressedSamples) -> Any:
            maker = functools.partial(_fold_input, projectors[i], train_rows, rows, spans, split)
            return functools.lru_cache(n_kept)(maker)

        whole = Fold(
            projectors[i],
            train_rows,
            held_rows,
            total=train_side.squares.sum(),
            held_weight=held_weights[i],
            observed=observed,
            blank=blank,
            input_of=input_of(held_rows),
            narrowed=None if narrow is None else split.of_rows(narrow),
        )
        own = witnesses.among(rows, held[i, rows])
        if held_side not in compressed:
            return replace(whole, witnesses=own)
        if not len(own.rows):
            return whole
        some = _witnesses_rows(samples, witnesses, own.positions, held_side)
        own = own._replace(rows=np.arange(len(own.rows)))
        return replace(
            whole, on_witnesses=replace(whole, held=some, input_of=input_of(some), witnesses=own)
        )

    return parallel_map(fold, range(len(splits)))


def _are_few(samples: Samples, all_choices: Sequence[InputChoices], n_train: int) -> bool:
    """Whether compression would gain little, and the samples can be held instead."""
    width = 0
    for j, shape in enumerate(samples.shapes[:-1]):
        width += max(count_scores(choices[j].ranks, shape) for choices in all_choices)
    return n_train <= 1.5 * width and (samples.in_memory or can_hold_samples(samples))


def _fold_input(
    projectors: Sequence[Projector],
    train: CompressedSamples,
    held: CompressedSamples,
    spans: SharedSpans,
    split: SplitRows,
    j: int,
    ranks: Ranks,
    smoothing: tuple[float, ...],
) -> FoldInput:
    choice = InputChoice(ranks, smoothing)
    if spans.holds(j, ranks):
        return SpannedInput(spans.get(j, choice), split, projectors[j].scale)
    return ProjectedInput(projectors[j], train.scores[j], held.scores[j], choice)


def _narrow_response(samples: Samples, subset: _Subset) -> Array | None:
    """A wide response, rotated into the span of its samples once for all the folds."""
    y = samples.arrays[-1].reshape(samples.n, -1)
    if y.shape[1] <= 1.2 * len(y):
        return None
    return gram_root(gram(y, 0, shift=subset.shift, precise=True))


def held_out_entries(
    missing: Array | None,
    blank: Blank | None,
    train: Array,
    rows: Array,
    weights: Array,
    shape: Shape,
) -> tuple[Array | None, Array]:
    """Which entries of the held-out `rows` count, if that varies; and their weight by position."""
    in_use = np.ones(shape, bool) if blank is None else ~blank.mask
    if missing is None:
        return None, in_use.astype(float)
    # What the training side never saw cannot be predicted, and is not scored.
    mask = in_use & ~missing[rows] & ~missing[train > 0].all(axis=0)
    return mask, np.tensordot(weights, mask, 1)


def _compress_subsets(
    samples: Samples, subsets: Sequence[_Subset]
) -> dict[_Subset, CompressedSamples]:
    """Passes 3 and 4, for all the subsets at once."""
    weights = np.array([subset.weights for subset in subsets])
    scores = gather_scores(samples, weights, [subset.projectors for subset in subsets])

    def axes_of(i: int) -> ResponseAxes:
        joined = JoinedScores.whole(subsets[i].projectors, scores[i])
        if len(joined.scores) == np.count_nonzero(weights[i]):
            # With every sample's row at hand, any orthonormal axes will do.
            factors = qr(joined.scores)
            size = len(factors.r)
            factor = Factor(factors.q_times(np.eye(size)), np.ones(size), factors.r.T)
        else:
            factor = factor_scores(joined.scores, joined.noise)
        return ResponseAxes(i, joined, factor, subsets[i].shift)

    all_axes = parallel_map(axes_of, range(len(subsets)))
    responses = project_response(samples, weights, all_axes, precise=True)
    compressed = {}
    for subset, axes, g in zip(subsets, all_axes, responses, strict=True):
        rows = (axes.factor.w * axes.factor.s).T
        parts = [np.ascontiguousarray(rows[:, columns]) for columns in spans(axes.joined.sizes)]
        rest = np.maximum(subset.squares - column_squares(g), 0)
        compressed[subset] = CompressedSamples(parts, g, rest.reshape(samples.shapes[-1]))
    return compressed


def _witnesses_rows(
    samples: Samples, witnesses: Witnesses, positions: Array, subset: _Subset
) -> CompressedSamples:
    index = witnesses.index[positions]
    if samples.in_memory:  # then its gaps may have been filled for this fold
        arrays = [x[index] for x in samples.arrays]
    else:
        arrays = [witnesses.read(j, positions) for j in range(len(samples.arrays))]
    return _own_rows(samples.replaced(arrays), replace(subset, weights=subset.weights[index]), None)


def _own_rows(samples: Samples, subset: _Subset, mask: Array | None) -> CompressedSamples:
    chosen = subset.weights > 0
    roots = np.sqrt(subset.weights[chosen])[:, None]
    scores = [
        projector.encode(x[chosen].astype(samples.dtype, copy=False)) * (roots / projector.scale)
        for projector, x in zip(subset.projectors, samples.arrays, strict=False)
    ]
    response = weighted_rows(samples.arrays[-1], subset.weights, subset.shift)
    response = response if mask is None else response * mask
    return CompressedSamples(scores, response, np.zeros(samples.shapes[-1]), mask)
