"""The witnesses' inputs, in the form that the monitor and the probes are learned from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._compress.components import is_table
from mtot._data.hyperparameters import Options
from mtot._fit.witnesses import Witnesses
from mtot._kernels import project_with_rest
from mtot._kernels.threads import parallel_map
from mtot._linalg import column_squares, sketch_columns, spans, squared_norm
from mtot._model.fitted import FittedModel
from mtot._types import Array, Bases

STORAGE = 1e-12  # of a squared mean: less is rounding, should the data ever be cast to float32
_PROBE_AXES, _PROBE_MIXES = 24, 8
_LEAST_OBSERVED = 0.1


class InputRows(NamedTuple):
    """One input of the witnesses: less `mean`, over `scale`, and projected on `bases`."""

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


def input_rows(fitted: FittedModel, witnesses: Witnesses, options: Options) -> list[InputRows]:
    return [_rows_of(fitted, witnesses, options, j) for j in range(len(fitted.schema.shapes))]


def _rows_of(fitted: FittedModel, witnesses: Witnesses, options: Options, j: int) -> InputRows:
    mean, scale = fitted.tucker.means[j], fitted.tucker.input_scales[j]
    table = is_table(mean.shape) or j in fitted.schema.encodings
    bases: Bases = [None] * mean.ndim
    if isinstance(options.bases[j], str) and not (table or options.impute):
        bases = _if_unbiased(fitted.tucker.input_bases[j], mean, fitted.n_samples)

    def measure(chunk: slice) -> tuple[Array, Array, Array]:
        if fitted.imputers is None:
            x, rows = witnesses.locate(j, chunk)
            scores, outside = project_with_rest(x, bases, mean, scale, rows)
            return scores, outside, np.ones(len(scores))
        x, size = witnesses.read(j, chunk), max(np.count_nonzero(~np.isnan(mean)), 1)
        observed = 1 - np.isnan(x).reshape(len(x), -1).sum(axis=1) / size
        x = fitted.imputers[j].fill(x)
        return *project_with_rest(x, bases, mean, scale), np.maximum(observed, _LEAST_OBSERVED)

    pieces = parallel_map(measure, witnesses.chunks(j, to_copy=fitted.imputers is not None))
    scores, outside, observed = map(np.concatenate, zip(*pieces, strict=True))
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
    for rows, x, columns in zip(inputs, centred, spans([x.shape[1] for x in centred]), strict=True):
        # Each position gets its exact variance, in its own units.
        found = column_squares(sketch[:, columns])
        own = sketch[:, columns] * np.sqrt(column_squares(x) / np.where(found, found, 1))
        probes.append(own.reshape(-1, *rows.mean.shape) * (1 if rows.scale is None else rows.scale))
    return tuple(probes)
