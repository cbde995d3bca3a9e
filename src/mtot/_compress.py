"""The last two passes, which shrink the samples to a problem whose size does not depend on n.

With scores Z = Q S W', all that a least-squares fit needs of the response Y is G = Q'Y.
Samples are multiplied by the roots of weights that sum to one, so squares are per sample.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtot._frames import Frame
from mtot._kernels import gram, matmul
from mtot._linalg import Factor, RowStack, positive_inverse
from mtot._samples import Block, Samples, merge_each
from mtot._types import Array
from mtot._views import View, spans


@dataclass(frozen=True)
class Projection:
    """One G to form: over the samples of which subset, and along which directions."""

    subset: int
    view: View
    factor: Factor
    shift: Array | None  # of the response


def gather_scores(
    samples: Samples, weights: Array, frames: Sequence[Sequence[Frame]]
) -> list[list[Array]]:
    """For each row of `weights`, each input's scores at unit total variance.

    Where all the samples' rows are too many to hold, their QR triangle takes their place: it has
    the same Z'Z, and nothing that follows can tell them apart.
    """
    widths = [sum(frame.noise.size for frame in row) for row in frames]
    limits = [samples.n if samples.can_hold(sum(widths)) else 2 * width for width in widths]

    def summarize(block: Block) -> dict[int, RowStack]:
        stacks = {}
        for subset, row in enumerate(frames):
            scores = _encode(block, subset, row)
            for frame, columns in zip(row, _columns(row), strict=True):
                scores[:, columns] /= frame.scale
            stacks[subset] = RowStack((scores,), limits[subset]).shrunk()
        return stacks

    inputs = range(len(frames[0]))
    stacks = samples.reduce(summarize, merge_each(RowStack.merge), inputs, weights, sum(widths))
    matrices = (stacks.pop(subset).matrix() for subset in range(len(frames)))
    return [
        [matrix[:, columns] for columns in _columns(row)]
        for matrix, row in zip(matrices, frames, strict=True)
    ]


def project_response(
    samples: Samples, weights: Array, projections: Sequence[Projection], precise: bool = False
) -> list[Array]:
    """Each projection's G, of shape (rank, *response shape), in float64."""
    response = len(samples.arrays) - 1
    tasks = [_Task(projection, weights[projection.subset]) for projection in projections]

    def summarize(block: Block) -> dict[tuple[int, str], Array]:
        y = block.arrays[response].reshape(block.weights.shape[1], -1)
        sums = {}
        for index, task in enumerate(tasks):
            q = task.directions(block)
            if task.rotation is not None:
                sums[index, "Q'Q"] = gram(q, 1)
            roots = np.sqrt(block.weights[task.subset])
            left = np.zeros((len(y), q.shape[1]), np.float64 if precise else y.dtype)
            left[roots > 0] = q * roots[roots > 0, None]
            sums[index, "Q'Y"] = gram(y, 1, left=left, shift=task.shift)
        return sums

    width = sum(0 if task.rotation is None else len(task.rotation) for task in tasks)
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

    def __init__(self, projection: Projection, weights: Array) -> None:
        q, s, w = projection.factor
        self.subset, self.shift = projection.subset, projection.shift
        self.rotation: Array | None = None
        if len(q) == np.count_nonzero(weights) or not w.any():
            self.positions = np.flatnonzero(weights)
            self.q = q if w.any() else np.zeros((len(self.positions), 1))
        else:
            self.frames = [view.frame for view in projection.view.inputs]
            self.rotation = projection.view.pull_back(w / s, to_frame=True)

    def directions(self, block: Block) -> Array:
        if self.rotation is not None:
            return matmul(_encode(block, self.subset, self.frames), self.rotation)
        first, stop = np.searchsorted(self.positions, (block.rows.start, block.rows.stop))
        return self.q[first:stop]


def _columns(frames: Sequence[Frame]) -> list[slice]:
    return spans([frame.noise.size for frame in frames])


def _encode(block: Block, subset: int, frames: Sequence[Frame]) -> Array:
    """The weighted scores of the block's samples that are in the subset."""
    weights = block.weights[subset]
    chosen = np.flatnonzero(weights)
    roots, columns = np.sqrt(weights[chosen])[:, None], _columns(frames)
    scores = np.empty((len(chosen), columns[-1].stop))
    for j, frame in enumerate(frames):
        array = block.arrays[j]
        if len(chosen) == len(array):
            rows = frame.encode(array)
        elif 2 * len(chosen) < len(array):
            rows = frame.encode(array[chosen])
        else:
            rows = frame.encode(array)[chosen]
        np.multiply(rows, roots, out=scores[:, columns[j]])
    return scores
