"""The warning for repeated scans of one item that are in both a training set and its test set.

A sample's nearest neighbours, in inputs and response together, are its duplicates if all the other
samples are several times as far. They make every held-out error look too small.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._data.splits import Splits
from mtot._data.subsample import Subsample
from mtot._exceptions import warn
from mtot._kernels import matmul, row_squares
from mtot._linalg import squared_norm
from mtot._types import Array

_PROBES, _MOST_DUPLICATES = 128, 32
_RATIOS = (3, 10, 30, 100)  # of the distances to the rest and to the duplicates


def warn_of_duplicates(arrays: Sequence[Array], splits: Splits, subsample: Subsample) -> None:
    """`arrays` has some columns of each input and of the response, for the subsample."""
    probes = np.random.default_rng(0).permutation(np.flatnonzero(subsample.owners >= 0))[:_PROBES]
    count = min(_MOST_DUPLICATES, len(subsample.index) // 8) + 2
    if count < 3 or len(probes) < 2:
        return
    centred = (x - x.mean(axis=0) for x in arrays)
    points = np.hstack([x / (np.sqrt(squared_norm(x) / len(x)) or 1) for x in centred])
    squares = row_squares(points)
    distances = squares[probes, None] + squares - 2 * matmul(points[probes], points.T)
    nearest = np.sort(np.partition(distances, count - 1)[:, :count]).clip(0)  # the first is itself
    in_training = splits.joined().train[:, subsample.index][subsample.owners[probes]] > 0
    is_across = nearest[:, 1:-1] >= distances.min(axis=1, where=in_training, initial=9e9)[:, None]
    for ratio in _RATIOS:
        is_separated = nearest[:, 2:] > ratio**2 * (nearest[:, 1:-1] + 1e-12)
        fraction = np.mean((is_separated & is_across).any(axis=1))
        # Even samples that lie along a line are so separated by chance no more often than this.
        chance = 1 / (ratio - 1)
        if fraction > max(chance + 4 * np.sqrt(chance * (1 - chance) / len(probes)), 0.1):
            warn(
                f"{fraction:.0%} of the samples or more have a near-duplicate on the other side of "
                "a split, so the search will overfit and its intervals will be too narrow. If "
                "these are repeats of one item, pass groups to fit, with a label for each item."
            )
            return
