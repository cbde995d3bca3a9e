"""From the `cv` and `groups` arguments to the weight of each sample on each side of each split."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from mtot._arguments import check_count, is_integer
from mtot._data.arrays import in_memory
from mtot._types import Array


def split_weights(cv: Any, y: Any, groups: Any, weights: Array) -> tuple[Array, Array]:
    """Training and validation weights, each of shape (n_splits, n_samples)."""
    n = len(weights)
    if groups is not None:
        groups = np.asarray(groups)
        if groups.shape != (n,):
            raise ValueError(f"groups must have shape ({n},), got {groups.shape}")
    if is_integer(cv):
        pairs = _contiguous_folds(check_count(cv, "cv", minimum=2), groups, weights)
    elif hasattr(cv, "split") and not isinstance(cv, str):
        pairs = cv.split(np.empty((n, 1)), y if in_memory(y) else None, groups)
    elif isinstance(cv, Iterable) and not isinstance(cv, str):
        pairs = cv
    else:
        raise TypeError(f"cv must be an integer, a splitter or (train, test) pairs, got {cv!r}")
    sides = [_count_sides(pair, f"cv's split {i}", weights) for i, pair in enumerate(pairs)]
    if not sides:
        raise ValueError("cv gave no splits; a generator can be used only once, so pass a list")
    return np.array([train for train, _ in sides]), np.array([held for _, held in sides])


def _contiguous_folds(n_folds: int, groups: Array | None, weights: Array) -> Iterable[Any]:
    """Unshuffled folds of the samples that have weight, or of their groups as they first appear."""
    rows = np.flatnonzero(weights)
    units = np.arange(len(rows))
    if groups is not None:
        if (groups != groups).any():
            raise ValueError("groups contains NaN")
        numbers: dict[Any, int] = {}
        units = np.array(
            [numbers.setdefault(label, len(numbers)) for label in groups[rows].tolist()]
        )
    count = int(units.max()) + 1
    if count < n_folds:
        kind = "sample" if groups is None else "group"
        raise ValueError(
            f"cv={n_folds} needs at least {n_folds} {kind}s, but there are only {count} {kind}(s) "
            f"with weight (n_samples={len(weights)})"
        )
    held_out = (np.isin(units, fold) for fold in np.array_split(np.arange(count), n_folds))
    return [(rows[~held], rows[held]) for held in held_out]


def _count_sides(pair: Any, label: str, weights: Array) -> tuple[Array, Array]:
    n = len(weights)
    try:
        train, held = (np.bincount(np.arange(n)[np.asarray(side)], minlength=n) for side in pair)
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{label} must be a (train, test) pair of non-empty indices into {n} samples: {error}"
        ) from error
    if (train * held).any():
        raise ValueError(f"{label} has samples on both its training and its test side")
    if not ((train * weights).any() and (held * weights).any()):
        raise ValueError(f"{label} has a side with no samples that have weight")
    return train * weights, held * weights
