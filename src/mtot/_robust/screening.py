"""Screening for gross outliers, by each entry's median and interdecile range (its *width*)."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mtot._compress.moments import Subset
from mtot._data.blocks import Block
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._data.subsample import Subsample, choose_subsample
from mtot._exceptions import warn
from mtot._kernels import outgrows_deciles
from mtot._linalg import beyond_a_gap, is_constant
from mtot._types import Array

_FEWEST = 10  # samples, to have deciles
# In widths from the median. robust=True suspects a spike at 8 and any value at 30; without it,
# values at 30 are warned of.
_FAR, _GROSS, _ABSURD = 8.0, 30.0, 1e6
_SEPARATION = 2.0  # times the next smaller distance; a heavy tail has no such jump
_SPIKE = 3  # the most entries in a spike
_GLANCE = 48  # samples in the quick test that precedes a warning
_SHOWN = 5  # other samples that the warning lists


class Bulk(NamedTuple):
    """The robust location and scale of each flat entry of one array."""

    median: Array
    width: Array  # the interdecile range, or a substitute where that is small


class Farthest(NamedTuple):
    """For each sample, its value that is the most widths from its median."""

    distance: Array
    array: Array
    entry: Array
    value: Array
    breadth: Array  # how many values of that array are at least half as far
    response: Array  # the root mean square of the whole response's distances


class Screening(NamedTuple):
    """Masks and distances of shape (n_samples,)."""

    suspects: Array  # far enough to spoil a fit
    isolated: Array  # those of them that a gap in the distances sets apart
    absurd: Array  # those that are not worth a second look
    distances: Array  # the RMS of each response's, in widths
    widths: Array  # of the response's entries


def screen(schema: Schema, samples: Samples, weights: Array) -> Screening:
    bulks = _bulks(schema, samples, weights)
    farthest = _farthest(samples, weights, bulks)
    distance = farthest.distance * (np.count_nonzero(weights) >= _FEWEST)
    # Where a whole curve is far but not absurd, it may be of another regime: its errors will tell.
    are_spikes = (distance > _FAR) & (farthest.breadth <= _SPIKE)
    isolated = are_spikes & beyond_a_gap(distance, _FAR, _SEPARATION)
    isolated |= beyond_a_gap(distance, _GROSS, _SEPARATION)
    absurd = isolated & (distance > _ABSURD)
    return Screening(are_spikes | isolated, isolated, absurd, farthest.response, bulks[-1].width)


def warn_of_outliers(schema: Schema, samples: Samples, whole: Subset, subsample: Subsample) -> None:
    """This takes two passes, but only if an entry's variance is too large for its deciles."""
    if len(subsample.index) < _FEWEST or not _is_any_suspect(schema, whole, subsample):
        return
    farthest = _farthest(samples, whole.weights, _bulks(schema, samples, whole.weights))
    [outliers] = beyond_a_gap(farthest.distance, _GROSS, _SEPARATION).nonzero()
    if not len(outliers):
        return
    i = max(outliers.tolist(), key=lambda row: farthest.distance[row])
    j, others = int(farthest.array[i]), outliers[outliers != i].tolist()
    value = float(farthest.value[i])
    if j == len(schema.shapes) and samples.response_scale is not None:
        value *= samples.response_scale.flat[int(farthest.entry[i])]
    entry = list(map(int, np.unravel_index(int(farthest.entry[i]), samples.shapes[j] or (1,))))
    where = f" at {entry}" if samples.shapes[j] and j not in schema.encodings else ""
    more = f" There are {len(outliers)} such samples; see also {others[:_SHOWN]}." if others else ""
    warn(
        f"sample {i} of {samples.labels[j]} holds {value:.6g}{where}, which is absurdly far from "
        f"all other values and will dominate the fit.{more} If it means 'missing', make it NaN "
        "and pass missing='impute'; to set such samples aside, pass robust=True."
    )


def _is_table(schema: Schema, j: int) -> bool:
    return schema.is_table(j if j < len(schema.shapes) else None)


def _is_any_suspect(schema: Schema, whole: Subset, subsample: Subsample) -> bool:
    """Whether an entry's variance exceeds its squared width.

    Of a curve or image only the entry that varies most is tested, as a harmful outlier would be
    there.
    """
    return any(
        outgrows_deciles(*subsample.glance(j, _GLANCE), moments.squares, _is_table(schema, j))
        for j, moments in enumerate(whole.moments)
    )


def _bulks(schema: Schema, samples: Samples, weights: Array) -> list[Bulk]:
    """One for each input and the response, from the subsample. One-hot columns are exempt."""
    rows = choose_subsample(samples, weights, None)
    arrays = samples.take(rows, range(len(samples.arrays)))
    bulks = [
        _bulk(x.reshape(len(x), -1), _is_table(schema, j), samples.stored_single[j])
        for j, x in enumerate(arrays)
    ]
    for j, encoding in schema.encodings.items():
        bulks[j].width[encoding.is_indicator] = np.inf
    return bulks


def _bulk(flat: Array, is_table: bool, single: bool) -> Bulk:
    """From an array of shape (n_samples, n_entries), ignoring NaN.

    One value may be common: a zero, or a code for no reading. So where there are enough distinct
    values, their own range counts if it is the narrower, or the only one.
    """
    ordered = np.sort(flat.astype(np.float64), axis=0)  # NaN goes last
    median, width = _median_and_width(ordered)
    width = np.where(is_constant(width, median, single), 0.0, width)
    is_tied = ordered[1:] == ordered[:-1]
    [tied] = np.nonzero(_FEWEST * is_tied.sum(axis=0) >= len(ordered) / 2)
    distinct = np.sort(np.where(is_tied[:, tied], np.nan, ordered[1:, tied]), axis=0)
    if distinct.size:
        narrow = _median_and_width(distinct)[1]
        are_enough = np.sum(~np.isnan(distinct), axis=0) >= _FEWEST
        are_enough &= ~is_constant(narrow, median[tied], single)
        is_taken = are_enough & ((_SEPARATION * narrow < width[tied]) | (width[tied] == 0))
        width[tied[is_taken]] = narrow[is_taken]
    # In a curve or image, a width is at least the mean width. A mostly constant entry gets the
    # largest; in a table at least its median and 1, as it may be in other units, such as a flag.
    usual = 0.0 if is_table else width.mean()
    widest = np.fmax(width.max(), np.maximum(np.abs(median), 1.0) if is_table else 0.0)
    width = np.where(width, np.maximum(width, usual), widest)
    return Bulk(median, np.where(width, width, np.inf))


def _median_and_width(ordered: Array) -> tuple[Array, Array]:
    """Of sorted columns, which end with any NaN."""
    last = np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0)
    tenth = np.minimum(np.maximum(last // 10, 2), last // 4)
    low, median, high = np.take_along_axis(ordered, np.array([tenth, last // 2, last - tenth]), 0)
    return median, np.nan_to_num(high - low, posinf=0.0)


def _farthest(samples: Samples, weights: Array, bulks: Sequence[Bulk]) -> Farthest:
    """NaN for the samples without weight."""
    summarize, width = functools.partial(_farthest_in, bulks), max(map(math.prod, samples.shapes))
    pieces = samples.reduce(summarize, operator.iadd, range(len(bulks)), weights[None], width)
    farthest = Farthest(*np.hstack(pieces))
    return farthest._replace(distance=np.where(weights, farthest.distance, np.nan))


def _farthest_in(bulks: Sequence[Bulk], block: Block) -> list[Array]:
    """The fields of `Farthest` for one block, as one array of shape (6, n_samples)."""
    rows = np.arange(block.weights.shape[1])
    farthest = np.zeros((5, len(rows)))
    for j, (median, width) in enumerate(bulks):
        flat = block.arrays[j].reshape(len(rows), -1)
        if np.isinf(flat[block.weights[0] > 0]).any():
            block.reject(j, nan_allowed=True)
        with np.errstate(all="ignore"):
            distances = np.clip(np.nan_to_num(np.abs(flat - median) / width), 0, 1e100)
        entry = distances.argmax(axis=1)
        most = distances[rows, entry]
        breadth = np.sum(distances >= most[:, None] / 2, axis=1)
        candidate = np.array([most, np.full(len(rows), j), entry, flat[rows, entry], breadth])
        farthest = np.where(candidate[0] > farthest[0], candidate, farthest)
    return [np.vstack([farthest, np.sqrt(np.mean(distances**2, axis=1))])]
