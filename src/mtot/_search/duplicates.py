"""The warning for repeated scans of one item that are in both a training set and its test set.

A sample's nearest neighbours, in inputs and response together, are its duplicates if all the other
samples are several times as far. They make every held-out error look too small.
"""

from __future__ import annotations

import math

import numpy as np

from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._data.splits import Splits
from mtot._data.subsample import Subsample
from mtot._exceptions import warn
from mtot._kernels import matmul, row_squares
from mtot._types import Array

_PROBES, _COLUMNS, _MOST_DUPLICATES = 64, 64, 32
_RATIOS = (3.0, 10.0, 100.0)  # of the distances to the rest and to the duplicates
_MIN_FRACTION = 0.1

_Nearest = tuple[Array, Array]  # for each probe, squared distances, and the samples at them


def warn_of_duplicates(
    samples: Samples, weights: Array, splits: Splits, subsample: Subsample
) -> None:
    """One pass, for the neighbours of a few held-out samples."""
    held = np.flatnonzero(subsample.owners >= 0)
    count = min(_MOST_DUPLICATES, int(np.count_nonzero(weights)) // 8)
    if count < 1 or len(held) < 2:
        return
    positions = np.random.default_rng(0).permutation(held)[:_PROBES]
    distances, index = _nearest(samples, weights > 0, subsample, positions, count + 2)
    owners, order = subsample.owners[positions], distances.argsort(axis=1)
    distances, index = (np.take_along_axis(array, order, 1) for array in (distances, index))
    # The nearest is the probe itself. Each later column stands for the duplicates up to it.
    is_across = splits.joined().train[owners[:, None], index] > 0
    has_across = np.cumsum(is_across, axis=1)[:, 1:-1] > 0
    for ratio in _RATIOS:
        is_separated = distances[:, 2:] > ratio**2 * (distances[:, 1:-1] + 1e-12)
        fraction = float(np.mean((is_separated & has_across).any(axis=1)))
        # Even samples that lie along a line are so separated by chance no more often than this.
        chance = 1 / (ratio - 1)
        standard_error = math.sqrt(chance * (1 - chance) / len(owners))
        if fraction > max(chance + 4 * standard_error, _MIN_FRACTION):
            warn(
                f"about {fraction:.0%} of the samples have a near-duplicate on the other side of a "
                "split, so the search will overfit and its intervals will be too narrow. If these "
                "are repeats of one item, pass groups to fit, with a label for each item."
            )
            return


def _nearest(
    samples: Samples, in_use: Array, subsample: Subsample, positions: Array, count: int
) -> _Nearest:
    """Each probe's `count` nearest samples, by a few columns of each array at equal variance."""
    use, sketches, probes = range(len(samples.arrays)), [], []
    for j in use:
        rows = subsample.read(j, positions).reshape(len(positions), -1)
        varying = np.flatnonzero(np.ptp(rows, axis=0))
        columns = varying[:: math.ceil(len(varying) / _COLUMNS) or 1]
        centre = np.mean(rows[:, columns], axis=0)
        centred = rows[:, columns] - centre
        scale = math.sqrt(np.sum(centred**2) / len(rows)) or 1.0
        sketches.append((columns, centre, scale))
        probes.append(centred / scale)
    points = np.hstack([*probes, np.zeros((len(positions), 1))])

    probe_squares = row_squares(points)[:, None]

    def summarize(block: Block) -> _Nearest:
        n = block.rows.stop - block.rows.start
        parts = [
            (x.reshape(n, -1)[:, columns] - centre) / scale
            for x, (columns, centre, scale) in zip(block.arrays.values(), sketches, strict=True)
        ]
        others = np.hstack([*parts, np.zeros((n, 1))])
        squares = np.where(in_use[block.rows], row_squares(others), np.inf)
        distances = np.maximum(squares - 2 * matmul(points, others.T) + probe_squares, 0)
        index = np.broadcast_to(np.arange(block.rows.start, block.rows.stop), distances.shape)
        return _top_k((distances, index), count)

    def merge(first: _Nearest, second: _Nearest) -> _Nearest:
        return _top_k((np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]])), count)

    return samples.reduce(summarize, merge, use, (), _PROBES + points.shape[1])


def _top_k(neighbours: _Nearest, count: int) -> _Nearest:
    distances, index = neighbours
    count = min(count, distances.shape[1])
    chosen = np.argpartition(distances, count - 1, axis=1)[:, :count]
    return np.take_along_axis(distances, chosen, 1), np.take_along_axis(index, chosen, 1)
