"""The pass that turns samples into weighted rows of scores and response, and compresses many.

With [1 Z] = Q R, the rows (R, Q'Y) give every linear model the same squared error as the samples
do, but for the part of Y that Q leaves. So there need never be more rows than scores.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._compress.input_bases import Projector
from mtot._compress.moments import Subset
from mtot._compress.scores import weighted_scores
from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._data.splits import Splits
from mtot._data.subsample import Subsample
from mtot._kernels import matmul, weighted_rows
from mtot._linalg import axes_and_rows, column_squares, slices_of
from mtot._types import Array


class SplitSamples(NamedTuple):
    """What a search is given. Any missing values have been filled in."""

    samples: Samples
    splits: Splits
    whole: Subset
    subsample: Subsample


class Rows(NamedTuple):
    """Samples, each times the square root of its weight; or compressed rows that stand for some."""

    intercept: Array  # (n_rows,): the column of ones
    scores: Sequence[Array]  # (n_rows, size) for each input, at unit total variance
    response: Array  # (n_rows, n_entries)
    sample: Array  # (n_rows,): each row's sample, or -1 if it is compressed
    rest: Array  # (n_entries,): the sum of squares that compression has left out


class Request(NamedTuple):
    weights: Array  # (n_samples,): zero leaves a sample out
    projectors: Sequence[Projector]
    shift: Array | None  # of the response
    compress: bool


def read_rows(samples: Samples, requests: Sequence[Request]) -> list[Rows]:
    """All of them in one pass."""
    readers = [request[1:] for request in requests]  # Dask sends these to each of its workers

    def summarize(block: Block) -> list[list[Rows]]:
        parts: list[list[Rows]] = []
        for i, (projectors, shift, compress) in enumerate(readers):
            [chosen], y = block.weights[i].nonzero(), block.arrays[len(projectors)]
            if not len(chosen):
                parts.append([])
                continue
            rows = Rows(
                np.sqrt(block.weights[i, chosen]),
                weighted_scores(block, i, projectors, at_unit_variance=True),
                weighted_rows(y.reshape(len(y), -1), block.weights[i], shift),
                block.rows.start + chosen,
                np.zeros(y[0].size),
            )
            parts.append([_compressed(rows) if compress else rows])
        return parts

    def merge(first: list[list[Rows]], second: list[list[Rows]]) -> list[list[Rows]]:
        for pieces, more, (*_, compress) in zip(first, second, readers, strict=True):
            pieces += more
            if compress and len(pieces) > 1:
                pieces[:] = [_compressed(stacked(pieces))]
        return first

    width = sum(p.size for p in requests[0].projectors) + int(np.prod(samples.shapes[-1]))
    width *= any(request.compress for request in requests)  # else all the rows are kept anyway
    use, weights = range(len(samples.arrays)), [request.weights for request in requests]
    return list(map(stacked, samples.reduce(summarize, merge, use, weights, width)))


def stacked(pieces: Sequence[Rows]) -> Rows:
    if len(pieces) == 1:
        return pieces[0]
    intercept, scores, response, sample, rests = zip(*pieces, strict=True)
    return Rows(
        np.concatenate(intercept),
        [np.concatenate(of_input) for of_input in zip(*scores, strict=True)],
        np.concatenate(response),
        np.concatenate(sample),
        np.sum(rests, axis=0),
    )


def _compressed(rows: Rows) -> Rows:
    """(R, Q'Y), for [1 Z] = Q R."""
    sizes = [z.shape[1] for z in rows.scores]
    if len(rows.sample) <= sum(sizes) + 1:
        return rows._replace(sample=np.full(len(rows.sample), -1))
    q, r = axes_and_rows(np.column_stack([rows.intercept, *rows.scores]))
    response = matmul(q.T, rows.response)
    rest = np.maximum(column_squares(rows.response) - column_squares(response), 0)
    scores = [r[:, 1:][:, span] for span in slices_of(sizes)]
    return Rows(r[:, 0], scores, response, np.full(len(r), -1), rows.rest + rest)
