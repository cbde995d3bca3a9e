"""The subsample's inputs, in the form that the monitor and the probes are learned from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._data.subsample import Subsample
from mtot._kernels import project_with_rest
from mtot._kernels.threads import parallel_map
from mtot._linalg import column_squares, sketch_columns, slices_of, squared_norm
from mtot._model.linear import LinearTerm
from mtot._types import Array, Bases

STORAGE = 1e-12  # of a squared mean: less is rounding, should the data ever be cast to float32
_PROBE_AXES, _PROBE_MIXES = 24, 8
_LEAST_OBSERVED = 0.1


class InputRows(NamedTuple):
    """One input of the subsample: less `mean`, over `scale`, and projected on `bases`."""

    mean: Array
    scale: Array | None
    bases: Bases
    scores: Array
    outside: Array  # each sample's square that the bases leave out
    observed: Array  # the share of each sample's entries that were not filled in
    is_table: bool  # of columns in unrelated units, each of which matters

    def standardized(self) -> InputRows:
        """A table with each column over its standard deviation."""
        if not self.is_table:
            return self
        scale = 1.0 if self.scale is None else self.scale
        level = np.abs(np.nan_to_num(self.mean / scale).reshape(-1) + self.scores.mean(axis=0))
        spreads = self.scores.std(axis=0)
        spreads = np.where(spreads > STORAGE**0.5 * level, spreads, np.where(level, level, 1))
        scale = np.asarray(scale * spreads.reshape(self.mean.shape))
        return self._replace(scale=scale, scores=self.scores / spreads)


def input_rows(
    term: LinearTerm, subsample: Subsample, j: int, n_samples: int, table: bool, own_bases: bool
) -> InputRows:
    """`own_bases` says that the term's bases of this input may be used, if they are unbiased."""
    mean, scale = term.means[j], term.input_scales[j]
    bases: Bases = [None] * mean.ndim
    if own_bases and not table:
        bases = _if_unbiased(term.input_bases[j], mean, n_samples)

    def measure(chunk: slice) -> tuple[Array, Array]:
        x, rows = subsample.locate(j, chunk)
        return project_with_rest(x, bases, mean, scale, rows)

    pieces = parallel_map(measure, subsample.chunks(j))
    scores, outside = map(np.concatenate, zip(*pieces, strict=True))
    observed = np.ones(len(scores))
    if j in subsample.gaps:
        observed -= subsample.gaps[j].reshape(len(scores), -1).sum(axis=1) / np.sum(~np.isnan(mean))
    observed = np.maximum(observed, _LEAST_OBSERVED)
    return InputRows(mean, scale, bases, scores, outside, observed, table)


def _if_unbiased(bases: Bases, mean: Array, n: int) -> Bases:
    """The model's bases, if they are too few numbers to lean towards the samples that gave them.

    They take about twice their share of all the n * size values from Q, whose own relative spread
    is at least sqrt(2 / size).
    """
    count = sum(basis.size for basis in bases if basis is not None)
    return bases if count <= 0.15 * n * math.sqrt(mean.size) else [None] * mean.ndim


def probes_of(inputs: Sequence[InputRows]) -> tuple[Array, ...]:
    """A few rows for each input, whose products add up to the covariance; no bases are allowed."""
    centred = [
        (rows.scores - rows.scores.mean(axis=0)) / len(rows.scores) ** 0.5 for rows in inputs
    ]
    joined = np.hstack([x / (squared_norm(x) ** 0.5 or 1) for x in centred])
    sketch = sketch_columns(joined.T, _PROBE_AXES, _PROBE_MIXES).T if joined.any() else joined[:1]
    probes = []
    for rows, x, columns in zip(
        inputs, centred, slices_of([x.shape[1] for x in centred]), strict=True
    ):
        # Each position gets its exact variance, in its own units.
        found = column_squares(sketch[:, columns])
        own = sketch[:, columns] * np.sqrt(column_squares(x) / np.where(found, found, 1))
        probes.append(own.reshape(-1, *rows.mean.shape) * (1 if rows.scale is None else rows.scale))
    return tuple(probes)
