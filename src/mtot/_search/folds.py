"""Both sides of every split, compressed once. No candidate then needs the samples again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mtot._compress.chosen_scores import InputScores, JoinedScores
from mtot._compress.footprint import check_can_stream
from mtot._compress.input_bases import Projector, learn_projectors, weighted_rows
from mtot._compress.moments import measure
from mtot._compress.response import ResponseAxes, project_response
from mtot._compress.scores import gather_scores
from mtot._data.hyperparameters import Candidate, InputChoice, InputChoices, Options
from mtot._data.samples import Samples
from mtot._fit.imputation import complete, has_gaps
from mtot._fit.response_gaps import refilled
from mtot._kernels import gram, gram_root, matmul
from mtot._kernels.threads import parallel_map
from mtot._linalg import column_squares, factor_scores, spans, squared_norm
from mtot._solve.problem import Blank
from mtot._types import Array, Shape

_PILOT_ITERATIONS = 10


@dataclass(frozen=True)
class CompressedSamples:
    """Rows that stand in for one side's samples: any linear model errs on them by as much."""

    scores: Sequence[Array]  # per input
    response: Array
    rest: Array  # per entry, the mean square that lies outside the span of the scores
    mask: Array | None = None  # the entries of `response` that count, if not all


class FactoredScores(NamedTuple):
    """A fold's training scores as ``q * s @ w.T``, where None is the identity."""

    q: Array | None
    s: Array
    w: Array | None
    sizes: Sequence[int]
    held: Array  # the held-out scores
    rotated: Array  # and those times w

    def project(self, response: Array) -> Array:
        return response if self.q is None else matmul(self.q.T, response)


@dataclass(frozen=True)
class Fold:
    projectors: Sequence[Projector]
    train: CompressedSamples
    held: CompressedSamples
    total: float  # the training response's mean square
    held_weight: float
    observed: Array  # per entry, the share of that weight which counts
    blank: Blank | None
    _chosen: dict[tuple[int, InputChoice], tuple[InputScores, Array]] = field(default_factory=dict)

    def factored(self, choices: InputChoices, least_alpha: float) -> FactoredScores:
        inputs, held = zip(*map(self._input_scores, range(len(choices)), choices), strict=True)
        joined = JoinedScores(inputs, [choice.weight for choice in choices])
        held_scores, factor = (
            joined.join(held),
            factor_scores(joined.scores, joined.noise, least_alpha),
        )
        return FactoredScores(*factor, joined.sizes, held_scores, matmul(held_scores, factor.w))

    def rescaled(self, factors: Array) -> Fold:
        """The fold with each entry of the response multiplied by its factor."""
        train, held = (
            replace(side, response=side.response * factors, rest=side.rest * factors**2)
            for side in (self.train, self.held)
        )
        total = squared_norm(train.response) + float(train.rest.sum())
        return replace(self, train=train, held=held, total=total)

    @property
    def counted(self) -> Array | None:
        """The entries of the held-out response that count, if not all."""
        if self.held.mask is None and self.blank is not None:
            return ~self.blank.mask
        return self.held.mask

    @cached_property
    def narrow_responses(self) -> tuple[Array, Array]:
        """Both flat responses, rotated together into at most as many columns as they have rows.

        That leaves the error of every candidate that treats all entries alike as it was.
        """
        train, held = (s.response.reshape(len(s.response), -1) for s in (self.train, self.held))
        if self.held.mask is not None or train.shape[1] <= len(train) + len(held):
            return train, held
        cross = gram(train, 0, left=held)
        root = gram_root(np.block([[gram(train, 0), cross.T], [cross, gram(held, 0)]]))
        return root[: len(train)], root[len(train) :]

    def _input_scores(self, j: int, choice: InputChoice) -> tuple[InputScores, Array]:
        key = j, InputChoice(choice.ranks, choice.smoothing)
        if key not in self._chosen:
            part = InputScores(self.projectors[j], self.train.scores[j], choice)
            self._chosen[key] = part, part.apply(self.held.scores[j])
        return self._chosen[key]


def build_folds(
    samples: Samples,
    train: Array,
    held: Array,
    all_choices: Sequence[InputChoices],
    options: Options,
) -> list[Fold]:
    """One fold for each row of the weights `train` and `held`, with room for all `all_choices`."""
    check_can_stream(samples, all_choices, options, 2 * len(train))
    if not (options.impute and has_gaps(samples)):
        return _compress(samples, train, held, all_choices, options, None)

    # An EM iteration for every candidate would be too dear, so all share one fill of the training
    # side's response: that of least squares on the widest scores, stopped early.
    n_modes = len(samples.shapes[-1])
    widest = tuple(InputChoice(c.ranks, (0.0,) * len(c.ranks)) for c in all_choices[0])
    pilot = Candidate(widest, (None,) * n_modes, (0.0,) * n_modes)
    pilot_options = replace(options, solver="joint", max_iter=_PILOT_ITERATIONS)

    def fill_and_compress(i: int) -> Fold:
        completed = complete(samples, train[i])
        filled = refilled(completed, train[i], pilot, pilot_options)
        sides = train[i : i + 1], held[i : i + 1]
        return _compress(filled, *sides, all_choices, options, completed.missing)[0]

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
    missing: Array | None,
) -> list[Fold]:
    splits = _learn_splits(samples, train, held, all_choices, options)
    # A mask applies to the samples themselves, so a held-out side with gaps is not compressed.
    subsets = [train_side for train_side, _ in splits]
    if missing is None:
        subsets += [held_side for _, held_side in splits]
    compressed = _compress_subsets(samples, subsets)

    folds, blank = [], Blank.of(samples.response_blank)
    for (train_side, held_side), held_weights in zip(splits, held, strict=True):
        rows = np.flatnonzero(held_weights)
        mask, observed = held_out_entries(
            missing, blank, train_side.weights, rows, held_side.weights[rows], samples.shapes[-1]
        )
        held_rows = (
            compressed[held_side] if mask is None else _masked_rows(samples, held_side, mask)
        )
        folds.append(
            Fold(
                train_side.projectors,
                compressed[train_side],
                held_rows,
                total=train_side.squares.sum(),
                held_weight=held_weights.sum(),
                observed=observed,
                blank=blank,
            )
        )
    return folds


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


def _learn_splits(
    samples: Samples,
    train: Array,
    held: Array,
    all_choices: Sequence[InputChoices],
    options: Options,
) -> list[tuple[_Subset, _Subset]]:
    """Passes 1 and 2, for the training side and the held-out side of every split at once."""
    train, held = (side / side.sum(axis=1, keepdims=True) for side in (train, held))
    moments = measure(samples, np.vstack([train, held]))
    train_moments, held_moments = moments[: len(train)], moments[len(train) :]
    projectors = learn_projectors(samples, train, train_moments, all_choices, options)
    splits = []
    for i in range(len(train)):
        train_response, held_response = train_moments[i][-1], held_moments[i][-1]
        shift = train_response.mean if options.fit_intercept else None
        train_side = _Subset(train[i], projectors[i], shift, train_response.about(shift))
        held_side = _Subset(held[i], projectors[i], shift, held_response.about(shift))
        splits.append((train_side, held_side))
    return splits


def _compress_subsets(
    samples: Samples, subsets: Sequence[_Subset]
) -> dict[_Subset, CompressedSamples]:
    """Passes 3 and 4, for all the subsets at once."""
    weights = np.array([subset.weights for subset in subsets])
    scores = gather_scores(samples, weights, [subset.projectors for subset in subsets])

    def axes_of(i: int) -> ResponseAxes:
        joined = JoinedScores.whole(subsets[i].projectors, scores[i])
        return ResponseAxes(i, joined, factor_scores(joined.scores, joined.noise), subsets[i].shift)

    all_axes = parallel_map(axes_of, range(len(subsets)))
    responses = project_response(samples, weights, all_axes, precise=True)
    compressed = {}
    for subset, axes, g in zip(subsets, all_axes, responses, strict=True):
        rows = (axes.factor.w * axes.factor.s).T
        parts = [np.ascontiguousarray(rows[:, columns]) for columns in spans(axes.joined.sizes)]
        rest = np.maximum(subset.squares - column_squares(g), 0)
        compressed[subset] = CompressedSamples(parts, g, rest.reshape(samples.shapes[-1]))
    return compressed


def _masked_rows(samples: Samples, subset: _Subset, mask: Array) -> CompressedSamples:
    chosen = subset.weights > 0
    roots = np.sqrt(subset.weights[chosen])[:, None]
    scores = [
        projector.encode(x[chosen]) * (roots / projector.scale)
        for projector, x in zip(subset.projectors, samples.arrays, strict=False)
    ]
    response = weighted_rows(samples.arrays[-1], subset.weights, subset.shift) * mask
    return CompressedSamples(scores, response, np.zeros(samples.shapes[-1]), mask)
