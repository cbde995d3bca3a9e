"""From the `cv` and `groups` arguments to the sample weights of each training and test set."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import check_count, is_integer
from mtot._data.arrays import as_loaded, is_dask, is_null
from mtot._types import Array

MOST_BLOCKS = 10  # of samples that are held out together, where each block costs a fit
_DEFAULT_FOLDS = 5  # only this number gives way where there are fewer samples or groups
_SMALL_RESPONSE = 1 << 20  # values


class Splits(NamedTuple):
    """Each sample's count in each training and test set: (n_splits, n_samples), mostly 0 or 1."""

    train: Array
    held: Array
    weights: Array  # of the samples; those without any are in no set

    def train_test_weights(self) -> Iterator[tuple[Array, Array]]:
        """For each split, the sample weights of its training set and of its test set."""
        for train, held in zip(self.train, self.held, strict=True):
            yield train * self.weights, held * self.weights

    @property
    def n_held(self) -> float:
        """Kish's effective sample size of the held-out samples, sum(w)² / sum(w²)."""
        held = self.held.sum(axis=0) * self.weights
        return float(held.sum() ** 2 / np.sum(held**2))

    def parts(self) -> tuple[Array, Array]:
        """Samples that are always in the same sets form a part, as a fold of k-fold splits does.

        Returns each sample's part, and each part's count in each set: (2 * n_splits, n_parts).
        """
        sets = [counts for pair in zip(self.train, self.held, strict=True) for counts in pair]
        labels = (self.weights > 0).astype(np.intp)
        for counts in sets:  # each set refines the partition
            labels = labels * (int(counts.max()) + 1) + counts
            labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
        representatives = np.zeros(labels.max() + 1, int)
        representatives[labels] = np.arange(len(labels))
        return labels, np.array([counts[representatives] for counts in sets])

    def groups(self) -> list[Array]:
        """Runs of neighbouring splits, no more than `MOST_BLOCKS`."""
        return np.array_split(np.arange(len(self.train)), min(MOST_BLOCKS, len(self.train)))

    def joined(self) -> Splits:
        """Each of the `groups` as one split, as leave-one-out joins into k-fold.

        Where that would leave little to train on, the first of them stands for the rest.
        """
        if len(self.train) <= MOST_BLOCKS:
            return self
        counts = []
        for group in self.groups():
            train, held = self.train[group].min(axis=0), self.held[group].max(axis=0)
            if 2 * (train @ self.weights) < self.train[group[0]] @ self.weights:
                train, held = self.train[group[0]], self.held[group[0]]
            counts.append((train, held))
        return _stacked(counts, self.weights)


def split_weights(cv: Any, y: Any, groups: Any, weights: Array, shuffle: bool = False) -> Splits:
    n = len(weights)
    if groups is not None:
        groups = _check_groups(groups, n)
    if is_integer(cv):
        pairs = _k_folds(check_count(cv, "cv", minimum=2), groups, weights, shuffle)
    elif hasattr(cv, "split") and not isinstance(cv, str):
        pairs = cv.split(np.empty((n, 1)), _for_splitter(y), groups)
    elif isinstance(cv, Iterable) and not isinstance(cv, str):
        pairs = cv
    else:
        raise TypeError(f"cv must be an integer, a splitter or (train, test) pairs, got {cv!r}")
    counts = [_count_samples(pair, f"cv's split {i}", weights) for i, pair in enumerate(pairs)]
    if not counts:
        raise ValueError("cv gave no splits; a generator can be used only once, so pass a list")
    return _stacked(counts, weights)


def _stacked(counts: Sequence[tuple[Array, Array]], weights: Array) -> Splits:
    train, held = map(np.array, zip(*counts, strict=True))
    return Splits(train, held, weights)


def _check_groups(groups: Any, n_samples: int) -> Array:
    labels = np.asanyarray(groups.compute() if is_dask(groups) else groups)
    if labels.shape != (n_samples,):
        raise ValueError(f"groups must have shape ({n_samples},), got {labels.shape}")
    # NumPy would turn a NaN among strings into text.
    items = groups if isinstance(groups, list | tuple) else labels
    for row, label in enumerate(items):
        if is_null(label):
            raise ValueError(f"groups contains NaN or a missing label, first in sample {row}")
    return np.asarray(labels)


def _for_splitter(y: Any) -> Any:
    """A splitter may stratify by y. A large stored one is passed unread, as most never look."""
    return as_loaded(y, "y") if math.prod(y.shape) <= max(_SMALL_RESPONSE, y.shape[0]) else y


def _k_folds(cv: int, groups: Array | None, weights: Array, shuffle: bool) -> Iterable[Any]:
    """Folds of the samples that have weight, or of their groups as they first appear."""
    rows = np.flatnonzero(weights)
    units = np.random.default_rng(0).permutation(len(rows)) if shuffle else np.arange(len(rows))
    if groups is not None:
        numbers: dict[Any, int] = {}
        units = np.array(
            [numbers.setdefault(label, len(numbers)) for label in groups[rows].tolist()]
        )
    count = int(units.max()) + 1
    n_folds = min(cv, max(count, 2)) if cv == _DEFAULT_FOLDS else cv
    if count < n_folds:
        kind = "sample" if groups is None else "group"
        raise ValueError(
            f"cv={cv} needs at least {n_folds} {kind}s, but there are only {count} {kind}(s) "
            f"with weight (n_samples={len(weights)})"
        )
    sizes = [len(fold) for fold in np.array_split(np.arange(count), n_folds)]
    folds = np.repeat(np.arange(n_folds), sizes)[units]
    return ((rows[folds != fold], rows[folds == fold]) for fold in range(n_folds))


def _count_samples(pair: Any, label: str, weights: Array) -> tuple[Array, Array]:
    n = len(weights)
    try:
        train, held = (np.bincount(np.arange(n)[np.asarray(rows)], minlength=n) for rows in pair)
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{label} must be a (train, test) pair of non-empty indices into {n} samples: {error}"
        ) from error
    if (train * held).any():
        raise ValueError(f"{label} has samples on both its training and its test side")
    counts = [
        (count * (weights > 0)).astype(np.min_scalar_type(count.max())) for count in (train, held)
    ]
    if not (counts[0].any() and counts[1].any()):
        raise ValueError(f"{label} has a side with no samples that have weight")
    return counts[0], counts[1]
