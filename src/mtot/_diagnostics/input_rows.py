"""The subsample's inputs, in the form that the monitor and the probes are learned from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._data.hyperparameters import Options
from mtot._data.schema import Schema
from mtot._data.subsample import Subsample
from mtot._diagnostics.diagnostics import MOST_PROBES
from mtot._kernels import matmul, project_with_rest, sum_all
from mtot._kernels.threads import parallel_map
from mtot._linalg import (
    column_squares,
    is_constant,
    orthonormalize,
    sketch_columns,
    slices_of,
    squared_norm,
)
from mtot._model.linear import LinearTerm
from mtot._types import Array, Bases

_PROBE_MIXES = 8  # probes that are random combinations; the rest are principal axes
_MOST_VALUES = 1 << 20  # in an input's subsample, for it to be kept unprojected
_NEGLIGIBLE = 1e-6  # fraction of the variance
_LEAST_OBSERVED = 0.1  # floor on the observed fraction, which divides Q
_LEAST_FREQUENCY = 0.05  # a category is monitored if at least this fraction of the samples have it


class InputRows(NamedTuple):
    """One input of the subsample: less `mean`, over `scale`, and projected on `bases`."""

    mean: Array
    scale: Array | None
    bases: Bases
    scores: Array
    outside: Array  # each sample's squared norm outside the bases
    observed: Array  # the fraction of each sample's entries that were not imputed
    is_table: bool  # of columns in unrelated units, each of which matters
    is_indicator: Array | None  # for a table with categories, which of its columns are one-hot
    single: bool  # whether it was stored in float32

    def standardized(self) -> InputRows:
        """Constants made exact; and a table's columns over their stds, with rare categories masked.

        A known category must raise no alarm, however rare it is in the subsample.
        """
        scale = 1.0 if self.scale is None else self.scale
        mean, stds = np.nan_to_num(self.mean / scale).reshape(-1), self.scores.std(axis=0)
        if not self.is_table:
            is_still = is_constant(np.sqrt(stds @ stds), np.sqrt(mean @ mean), self.single)
            return self._replace(scores=0 * self.scores + self.scores[0]) if is_still else self
        magnitude = np.abs(mean + self.scores.mean(axis=0))
        is_still = is_constant(stds, magnitude, self.single)
        stds = np.where(is_still, np.where(magnitude, magnitude, 1), stds)
        scores = np.where(is_still, self.scores[0], self.scores) / stds
        rows = self._replace(scale=np.asarray(scale * stds.reshape(self.mean.shape)), scores=scores)
        if self.is_indicator is None:
            return rows
        counts = np.sum(
            self.scores > self.scores.min(axis=0) + np.ptp(self.scores, axis=0) / 2, axis=0
        )
        is_rare = self.is_indicator & (counts < max(_LEAST_FREQUENCY * len(self.scores), 2))
        return rows._replace(
            mean=np.where(is_rare, np.nan, self.mean), scores=rows.scores * ~is_rare
        )


def input_rows(
    term: LinearTerm, schema: Schema, subsample: Subsample, n_samples: int, options: Options, j: int
) -> InputRows:
    """Project input j of the subsample: on the model's bases where that is safe, else on none."""
    mean, scale, table = term.means[j], term.input_scales[j], schema.is_table(j)
    bases: Bases = [None] * mean.ndim
    if isinstance(options.bases[j], str) and not (table or options.impute):
        bases = _if_unbiased(term.input_bases[j], mean, n_samples)

    def measured(bases: Bases) -> tuple[Array, Array]:
        def measure(chunk: slice) -> tuple[Array, Array]:
            x, rows = subsample.locate(j, chunk)
            return project_with_rest(x, bases, mean, scale, rows)

        if len(chunks := subsample.chunks(j)) == 1:
            return measure(chunks[0])
        scores, outside = zip(*parallel_map(measure, chunks), strict=True)
        return np.concatenate(scores), np.concatenate(outside)

    scores, outside = measured(bases)
    if len(scores) * mean.size <= _MOST_VALUES and _has_patterns(scores, outside, mean.size):
        scores, outside = measured(bases := [None] * mean.ndim)
    observed = np.ones(len(scores))
    if j in subsample.missing:
        observed -= subsample.missing[j].reshape(len(scores), -1).sum(axis=1) / np.sum(
            ~np.isnan(mean)
        )
    observed = np.maximum(observed, _LEAST_OBSERVED)
    is_indicator = schema.encodings[j].is_indicator if j in schema.encodings else None
    return InputRows(
        mean,
        scale,
        bases,
        scores,
        outside,
        observed,
        table,
        is_indicator,
        subsample.stored_single[j],
    )


def _if_unbiased(bases: Bases, mean: Array, n: int) -> Bases:
    """The model's bases, if they have too few parameters to overfit the training samples.

    They lower Q by a fraction of about ``2 * count / (n * size)``, which must be small beside Q's
    coefficient of variation, at least ``sqrt(2 / size)``.
    """
    count = sum(basis.size for basis in bases if basis is not None)
    return bases if count <= 0.15 * n * math.sqrt(mean.size) else [None] * mean.ndim


def _has_patterns(scores: Array, outside: Array, size: int) -> bool:
    """Whether the bases leave out more than noise, whose squared norm varies little by sample.

    The test is on the squared coefficient of variation of `outside`. A model may predict well from
    a part of each pattern, but Q would then be blind to small faults.
    """
    total = sum_all(outside)
    if total <= _NEGLIGIBLE * squared_norm(scores):
        return False
    return len(outside) * squared_norm(outside) / total**2 - 1 > 0.1 + 10 / size


def probes_of(inputs: Sequence[InputRows]) -> tuple[Array, ...]:
    """For each input, a sketch F of shape (n_probes, ...) with F'F close to its covariance.

    The inputs must not have been projected on bases.
    """
    centred = [
        (rows.scores - rows.scores.mean(axis=0)) / len(rows.scores) ** 0.5 for rows in inputs
    ]
    joined = np.hstack([x / (squared_norm(x) ** 0.5 or 1) for x in centred])
    sketch = (
        sketch_columns(joined.T, MOST_PROBES - _PROBE_MIXES, _PROBE_MIXES).T
        if joined.any()
        else joined[:1]
    )
    # Rotate at random: a few samples would be their own sketch, and a model must store no sample.
    mixes = np.random.default_rng(0).standard_normal((len(sketch),) * 2)
    sketch = matmul(orthonormalize(mixes), sketch)
    probes = []
    for rows, x, columns in zip(
        inputs, centred, slices_of([x.shape[1] for x in centred]), strict=True
    ):
        # Rescale so that each entry has its exact variance, in the original units.
        sketched = column_squares(sketch[:, columns])
        factor = sketch[:, columns] * np.sqrt(column_squares(x) / np.where(sketched, sketched, 1))
        probes.append(
            factor.reshape(-1, *rows.mean.shape) * (1 if rows.scale is None else rows.scale)
        )
    return tuple(probes)
