"""Whether an input is a vector of settings, each of which gets a length scale, or a curve."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from mtot._compress.input_bases import Projector
from mtot._data.schema import Schema
from mtot._kernels import gram
from mtot._types import Array

_MOST_SETTINGS = 128
# Along a curve, neighbours are well correlated; and far better than distant points, or very well.
_CORRELATED, _DECAY, _COLLINEAR = 0.5, 0.6, 0.9


def find_settings(
    schema: Schema, projectors: Sequence[Projector], scores: Sequence[Array]
) -> list[bool]:
    """For each input, by its labels or else by its `scores`, (n, size).

    Where there would be too many in all, the longest vectors are not taken for settings.
    """
    found, total = [False] * len(scores), 0
    for size, same in itertools.groupby(sorted(enumerate(projectors), key=_size), _size):
        inputs = [j for j, projector in same if _may_be_settings(schema, j, projector, scores[j])]
        if (total := total + size * len(inputs)) > _MOST_SETTINGS and size > 1:
            break
        for j in inputs:
            found[j] = True
    return found


def _size(item: tuple[int, Projector]) -> int:
    return item[1].size


def _may_be_settings(schema: Schema, j: int, projector: Projector, scores: Array) -> bool:
    size, is_whole = projector.size, all(basis is None for basis in projector.bases)
    if not (is_whole and max(projector.shape, default=1) == size <= _MOST_SETTINGS):
        return False
    if any(schema.named_modes(j)) or size < 4:
        return True
    products = gram(scores - scores.mean(axis=0), 1)
    norms = np.sqrt(products.diagonal()) + 1e-150
    correlations = products / norms / norms[:, None]
    near, far = (float(np.median(correlations.diagonal(lag))) for lag in (1, size // 2))
    return near < _CORRELATED or (near < _COLLINEAR and 1 - near > _DECAY * (1 - far))
