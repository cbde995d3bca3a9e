"""Both sides of every split, compressed once. No candidate then needs the samples again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mtot._compress import Projection, gather_scores, project_response
from mtot._fit import refilled
from mtot._footprint import check_can_stream
from mtot._frames import Frame, find_frames, weighted_rows
from mtot._impute import complete
from mtot._kernels import gram, gram_root
from mtot._kernels.threads import parallel_map
from mtot._linalg import column_squares, factor_scores
from mtot._moments import measure
from mtot._samples import Samples
from mtot._settings import Candidate, Design, InputChoice, Options
from mtot._types import Array
from mtot._views import InputView, View, spans

_PILOT_ITERATIONS = 10


@dataclass(frozen=True)
class Side:
    """Rows that stand in for one side's samples: any linear model errs on them by as much."""

    scores: Sequence[Array]  # per input
    response: Array
    rest: Array  # per entry, the mean square that lies outside the span of the scores
    mask: Array | None = None  # the entries of `response` that count, if not all


@dataclass(frozen=True)
class Fold:
    frames: Sequence[Frame]
    train: Side
    held: Side
    total: float  # the training response's mean square
    held_weight: float
    observed: Array  # per entry, the share of that weight which counts
    _views: dict[tuple[int, InputChoice], tuple[InputView, Array]] = field(default_factory=dict)

    def view(self, design: Design) -> tuple[View, Array]:
        """The design's view of the training scores, and the held-out scores in that view."""
        inputs, held = zip(*map(self._input_view, range(len(design)), design), strict=True)
        view = View(inputs, [choice.weight for choice in design])
        return view, view.join(held)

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

    def _input_view(self, j: int, choice: InputChoice) -> tuple[InputView, Array]:
        key = j, InputChoice(choice.ranks, choice.smoothing)
        if key not in self._views:
            view = InputView(self.frames[j], self.train.scores[j], choice)
            self._views[key] = view, view.apply(self.held.scores[j])
        return self._views[key]


def build_folds(
    samples: Samples, train: Array, held: Array, designs: Sequence[Design], options: Options
) -> list[Fold]:
    """One fold for each row of the weights `train` and `held`, with room for all `designs`."""
    check_can_stream(samples, designs, options, 2 * len(train))
    if not (options.impute and any(np.isnan(array).any() for array in samples.arrays)):
        return _compress(samples, train, held, designs, options, None)

    # An EM iteration for every candidate would be too dear, so all share one fill of the training
    # side's response: that of least squares on the widest design, stopped early.
    n_modes = len(samples.shapes[-1])
    widest = tuple(InputChoice(c.ranks, (0.0,) * len(c.ranks)) for c in designs[0])
    pilot = Candidate(widest, (None,) * n_modes, (0.0,) * n_modes)
    pilot_options = replace(options, solver="joint", max_iter=_PILOT_ITERATIONS)

    def fill_and_compress(i: int) -> Fold:
        completed = complete(samples, train[i])
        filled = refilled(completed, train[i], pilot, pilot_options)
        sides = train[i : i + 1], held[i : i + 1]
        return _compress(filled, *sides, designs, options, completed.missing)[0]

    return parallel_map(fill_and_compress, range(len(train)))


def _compress(
    samples: Samples,
    train: Array,
    held: Array,
    designs: Sequence[Design],
    options: Options,
    missing: Array | None,
) -> list[Fold]:
    n_folds, shape = len(train), samples.shapes[-1]
    weights = np.vstack([train, held])
    weights /= weights.sum(axis=1, keepdims=True)
    moments = measure(samples, weights)
    # Both sides are seen through what the training side alone has taught.
    frames = find_frames(samples, weights[:n_folds], moments[:n_folds], designs, options) * 2
    shifts = [row[-1].mean if options.fit_intercept else None for row in moments[:n_folds]] * 2
    totals = [row[-1].about(shift) for row, shift in zip(moments, shifts, strict=True)]
    # A mask applies to the samples themselves, so a held-out side with gaps is not compressed.
    count = 2 * n_folds if missing is None else n_folds
    scores = gather_scores(samples, weights[:count], frames[:count])

    def plan(i: int) -> Projection:
        view = View.whole(frames[i], scores[i])
        return Projection(i, view, factor_scores(view.scores, view.noise), shifts[i])

    projections, sides = parallel_map(plan, range(count)), []
    for p, g in zip(
        projections, project_response(samples, weights, projections, True), strict=True
    ):
        rows = (p.factor.w * p.factor.s).T
        parts = [np.ascontiguousarray(rows[:, columns]) for columns in spans(p.view.sizes)]
        rest = np.maximum(totals[p.subset] - column_squares(g), 0)
        sides.append(Side(parts, g, rest.reshape(shape)))
    observed = [np.ones(shape)] * n_folds
    for i in range(count, 2 * n_folds):
        assert missing is not None
        # What the training side never saw cannot be predicted, and is not scored.
        counted = ~missing & ~missing[weights[i - n_folds] > 0].all(axis=0)
        observed[i - n_folds] = np.tensordot(weights[i], counted, 1)
        sides.append(_masked_side(samples, weights[i], frames[i], shifts[i], counted))
    return [
        Fold(frames[i], sides[i], sides[n_folds + i], totals[i].sum(), held[i].sum(), observed[i])
        for i in range(n_folds)
    ]


def _masked_side(
    samples: Samples, weights: Array, frames: Sequence[Frame], shift: Array | None, counted: Array
) -> Side:
    chosen = weights > 0
    roots = np.sqrt(weights[chosen])[:, None]
    scores = [
        frame.encode(x[chosen]) * (roots / frame.scale)
        for frame, x in zip(frames, samples.arrays, strict=False)
    ]
    response = weighted_rows(samples.arrays[-1], weights, shift) * counted[chosen]
    return Side(scores, response, np.zeros(samples.shapes[-1]), counted[chosen])
