"""Sides of many samples, compressed to as many rows as there are scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtot._compress.design import Design, InputScores
from mtot._compress.input_bases import Projector, learn_projectors
from mtot._compress.moments import Subset
from mtot._compress.response import ResponseAxes, project_response
from mtot._compress.scores import gather_scores
from mtot._data.blocks import MEGABYTE
from mtot._data.hyperparameters import InputChoice, InputChoices, Options
from mtot._data.samples import Samples
from mtot._data.splits import Splits
from mtot._kernels.threads import parallel_map
from mtot._linalg import Factor, axes_and_rows, column_squares, factor_scores, slices_of
from mtot._search.fold import Side
from mtot._types import Array, Shape

_SMALL = 8 * MEGABYTE


class Request(NamedTuple):
    """One side of one split, to be seen through what the training side alone has taught."""

    subset: Subset
    projectors: Sequence[Projector]
    shift: Array | None  # of the response


def compressed_sides(samples: Samples, requests: Sequence[Request]) -> list[Side]:
    """Passes 3 and 4: for all the sides at once, or in memory for one after another."""
    if not samples.in_memory:
        return _compress(samples, requests)
    # Each holds a few copies of its scores, so large ones take turns.
    width = sum(projector.size for projector in requests[0].projectors) if requests else 0
    are_small = all(8 * width * np.count_nonzero(r.subset.weights) <= _SMALL for r in requests)
    each = parallel_map if are_small else map
    return list(each(lambda request: _compress(samples, [request])[0], requests))


def _compress(samples: Samples, requests: Sequence[Request]) -> list[Side]:
    weights = [request.subset.weights for request in requests]
    scores = gather_scores(samples, weights, [request.projectors for request in requests])

    def axes_of(i: int) -> ResponseAxes:
        _, projectors, shift = requests[i]
        whole = _whole([projector.shape for projector in projectors])
        design = Design(list(map(InputScores, projectors, scores[i], whole)), [1.0] * len(whole))
        if len(design.scores) == np.count_nonzero(weights[i]):
            # With every sample's row at hand, any orthonormal axes will do.
            axes, rows = axes_and_rows(design.scores)
            factor = Factor(axes, np.ones(len(rows)), rows.T)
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


def condensed(
    samples: Samples, splits: Splits, sides: Sequence[Subset], options: Options, width: int
) -> tuple[Samples, list[Array]] | None:
    """A few made-up samples with the same means and products, and their weights on each side.

    Where every side is a union of the smallest ones, as in k-fold splits, only those are factored.
    None if not, if they are too small for that to help, or if the inputs far exceed `width`.
    """
    sizes, n_sides = [math.prod(shape) for shape in samples.shapes[:-1]], 2 * len(splits.train)
    if samples.gaps or sum(sizes) > 2 * width or samples.n < 2 * n_sides * (sum(sizes) + 16):
        return None
    counts = splits.parts()[1]
    counts = counts[:, counts.any(axis=0)]
    is_one_part = counts * (counts.sum(axis=1, keepdims=True) == 1)
    if not is_one_part.any(axis=0).all():
        return None
    parts = [sides[i] for i in is_one_part.argmax(axis=0)]
    n_inputs = len(sizes)
    plain = replace(
        options, bases=("hosvd",) * n_inputs, scaled_inputs=(None,) * n_inputs, fit_intercept=True
    )
    projectors = learn_projectors(samples, parts, [_whole(samples.shapes[:-1])], plain)
    requests = [
        Request(p, own, p.moments[-1].mean) for p, own in zip(parts, projectors, strict=True)
    ]

    pieces, shares = [], []
    for (part, own, _), side in zip(requests, compressed_sides(samples, requests), strict=True):
        rows = [*(side.scores(j) * p.scale for j, p in enumerate(own)), side.flat]
        pieces.append([_about(m.mean, x) for m, x in zip(part.moments, rows, strict=True)])
        shares.append(part.total_weight / (side.n_rows + 1))
    arrays = [
        np.concatenate(own).reshape(-1, *shape)
        for own, shape in zip(zip(*pieces, strict=True), samples.shapes, strict=True)
    ]
    weights = np.repeat(counts * shares, [len(piece[0]) for piece in pieces], axis=1)
    return samples.replaced(arrays), list(weights / weights.sum(axis=1, keepdims=True))


def _about(mean: Array, rows: Array) -> Array:
    """Samples of equal weight with this mean, whose covariance is the products of the rows."""
    root, total = math.sqrt(len(rows) + 1), rows.sum(axis=0)
    # A reflection that takes the extra sample's axis to the constant vector.
    return np.asarray(mean + np.vstack([root * rows - total / (root - 1), total]))


def _whole(shapes: Sequence[Shape]) -> InputChoices:
    return tuple(InputChoice((None,) * len(shape), (0.0,) * len(shape)) for shape in shapes)
