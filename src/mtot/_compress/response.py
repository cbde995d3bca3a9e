"""The fourth pass, which shrinks the samples to a problem whose size does not depend on n.

With scores Z = Q S W', all that a least-squares fit needs of the response Y is G = Q'Y.
Samples are multiplied by the square roots of weights that sum to one, so squares are per sample.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtot._compress.design import Design, InputScores
from mtot._compress.scores import weighted_scores
from mtot._data.blocks import Block, Weights, merge_each
from mtot._data.samples import Samples
from mtot._kernels import gram, matmul, max_abs
from mtot._linalg import Factor, concatenated, positive_inverse, sqrt_weights
from mtot._types import Array


@dataclass(frozen=True)
class ResponseAxes:
    """One G to form: over the samples of which subset, and along which directions."""

    subset: int
    design: Design[InputScores]
    factor: Factor
    shift: Array | None  # of the response


def project_response(
    samples: Samples, weights: Weights, all_axes: Sequence[ResponseAxes], precise: bool = False
) -> list[Array]:
    """The G along each of the axes, of shape (rank, *response shape), in float64."""
    response = len(samples.arrays) - 1
    tasks = [_Task(axes, weights[axes.subset]) for axes in all_axes]

    def summarize(block: Block) -> dict[tuple[int, str], Array]:
        y = block.arrays[response].reshape(block.weights.shape[1], -1)
        sums = {}
        for index, task in enumerate(tasks):
            q = task.directions(block)
            if task.rotation is not None:
                sums[index, "Q'Q"] = gram(q, 1)
            weights = block.weights[task.subset]
            [chosen] = weights.nonzero()
            left = q = q * sqrt_weights(weights[chosen])
            y_rows = y
            # Of the two, copy the narrower: the response's rows, or the directions among zeros.
            if len(q) < len(y) and y_rows.shape[1] * len(q) < len(y) * q.shape[1]:
                y_rows = y[chosen]
            elif len(q) < len(y):
                left = np.zeros((len(y), q.shape[1]))
                left[chosen] = q
            left = left if precise else left.astype(y.dtype, copy=False)
            sums[index, "Q'Y"] = gram(y_rows, 1, left=left, shift=task.shift)
        return sums

    width = max(0 if task.rotation is None else len(task.rotation) for task in tasks)
    use = range(response + 1) if width else [response]
    sums = samples.reduce(summarize, merge_each(operator.iadd), use, weights, width)
    results = []
    for index in range(len(tasks)):
        g = sums.pop((index, "Q'Y"))
        if (index, "Q'Q") in sums:
            # Z W / S is orthonormal only to eps * cond(Z), which this correction makes harmless.
            g = matmul(positive_inverse(sums[index, "Q'Q"]), g)
        results.append(g.reshape(len(g), *samples.shapes[-1]))
    return results


class _Task:
    """What a block needs to get its rows of Q: the rows themselves, or the way to compute them."""

    def __init__(self, axes: ResponseAxes, weights: Array) -> None:
        q, s, w = axes.factor
        self.subset, self.shift = axes.subset, axes.shift
        self.rotation: Array | None = None
        if not max_abs(w) or len(q) == np.count_nonzero(weights):
            [self.positions] = weights.nonzero()
            self.q = q if max_abs(w) else np.zeros((len(self.positions), len(s)))
        else:
            self.projectors = [part.projector for part in axes.design.inputs]
            self.rotation = axes.design.pull_back(w / s, to_projector=True)

    def directions(self, block: Block) -> Array:
        if self.rotation is not None:
            scores = concatenated(weighted_scores(block, self.subset, self.projectors), 1)
            return matmul(scores, self.rotation)
        first, stop = self.positions.searchsorted((block.rows.start, block.rows.stop))
        return self.q[first:stop]
