"""Values that are absurdly far from all others, judged by medians and deciles alone."""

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
from mtot._data.schema import Schema, is_short_vector
from mtot._data.subsample import Subsample, choose_subsample
from mtot._exceptions import warn
from mtot._kernels import outgrows_deciles
from mtot._linalg import beyond_a_gap
from mtot._types import Array

_FEWEST = 10  # samples, to have deciles
_FAR, _ABSURD = 8.0, 30.0  # in widths: what robust=True sets aside, and what is warned of
_APART = 2.0  # times as far as the next nearer value
_SPIKE = 3  # entries
_GLANCE = 48  # samples
_SHOWN = 5


class Bulk(NamedTuple):
    """Where each flat entry of one array usually lies."""

    median: Array
    width: Array  # from the first decile to the last, or a stand-in where that is small


class Farthest(NamedTuple):
    """For each sample, its value that is the most widths from its median."""

    distance: Array
    array: Array
    entry: Array
    value: Array
    breadth: Array  # how many values of that array are at least half as far
    response: Array  # the root mean square of the whole response's distances


def screen(schema: Schema, samples: Samples, weights: Array) -> tuple[Array, Array, Bulk]:
    """Which samples hold a wild value, how far each one's response is from its bulk, and that."""
    bulks = _bulks(schema, samples, weights)
    found = _farthest(samples, weights, bulks)
    # Where a whole curve is far but not absurd, it may be of another regime: its errors will tell.
    are_spikes = beyond_a_gap(found.distance, _FAR, _APART) & (found.breadth <= _SPIKE)
    are_wild = are_spikes | beyond_a_gap(found.distance, _ABSURD, _APART)
    return are_wild & (np.count_nonzero(weights) >= _FEWEST), found.response, bulks[-1]


def warn_of_outliers(schema: Schema, samples: Samples, whole: Subset, subsample: Subsample) -> None:
    """This takes two passes, but only if an entry's variance is too large for its deciles."""
    if len(subsample.index) < _FEWEST or not _is_any_suspect(schema, whole, subsample):
        return
    found = _farthest(samples, whole.weights, _bulks(schema, samples, whole.weights))
    [wild] = beyond_a_gap(found.distance, _ABSURD, _APART).nonzero()
    if not len(wild):
        return
    i = max(wild.tolist(), key=lambda row: found.distance[row])
    j, others = int(found.array[i]), wild[wild != i].tolist()
    value = float(found.value[i])
    if j == len(schema.shapes) and samples.response_scale is not None:
        value *= samples.response_scale.flat[int(found.entry[i])]
    entry = list(map(int, np.unravel_index(int(found.entry[i]), samples.shapes[j] or (1,))))
    where = f" at {entry}" if samples.shapes[j] and j not in schema.encodings else ""
    more = f" There are {len(wild)} such samples; see also {others[:_SHOWN]}." if others else ""
    warn(
        f"sample {i} of {samples.labels[j]} holds {value:.6g}{where}, which is absurdly far from "
        f"all other values and will dominate the fit.{more} If it stands for a gap, make it NaN "
        "and pass missing='impute'; to set such samples aside, pass robust=True."
    )


def _is_table(schema: Schema, j: int) -> bool:
    if j < len(schema.shapes):
        return schema.is_table(j)
    return is_short_vector(schema.output_shape) or schema.named_modes(None) == [True]


def _is_any_suspect(schema: Schema, whole: Subset, subsample: Subsample) -> bool:
    """Of a curve or image only the entry that varies most is looked at, as a harmful one would."""
    return any(
        outgrows_deciles(*subsample.glance(j, _GLANCE), moments.squares, _is_table(schema, j))
        for j, moments in enumerate(whole.moments)
    )


def _bulks(schema: Schema, samples: Samples, weights: Array) -> list[Bulk]:
    rows = choose_subsample(samples, weights, None)
    arrays = samples.take(rows, range(len(samples.arrays)))
    bulks = [_bulk(x.reshape(len(x), -1), _is_table(schema, j)) for j, x in enumerate(arrays)]
    for j, encoding in schema.encodings.items():
        bulks[j].width[encoding.is_indicator] = np.inf
    return bulks


def _bulk(flat: Array, is_table: bool) -> Bulk:
    ordered = np.sort(flat.astype(np.float64), axis=0)  # NaN goes last
    last = np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0)
    tenth = np.minimum(np.maximum(last // 10, 2), last // 4)
    low, median, high = np.take_along_axis(ordered, np.array([tenth, last // 2, last - tenth]), 0)
    width = np.nan_to_num(high - low, posinf=0.0)
    # A quiet entry of a curve is judged by the usual one, and one that is mostly constant by the
    # widest. A rare setting in a table may be in units of its own, such as a flag.
    usual = 0.0 if is_table else width.mean()
    widest = np.fmax(width.max(), np.maximum(np.abs(median), 1.0) if is_table else 0.0)
    width = np.where(width, np.maximum(width, usual), widest)
    return Bulk(median, np.where(width, width, np.inf))


def _farthest(samples: Samples, weights: Array, bulks: Sequence[Bulk]) -> Farthest:
    """NaN for the samples without weight."""
    summarize, width = functools.partial(_farthest_in, bulks), max(map(math.prod, samples.shapes))
    pieces = samples.reduce(summarize, operator.iadd, range(len(bulks)), weights[None], width)
    found = Farthest(*np.hstack(pieces))
    return found._replace(distance=np.where(weights, found.distance, np.nan))


def _farthest_in(bulks: Sequence[Bulk], block: Block) -> list[Array]:
    rows = np.arange(block.weights.shape[1])
    found = np.zeros((5, len(rows)))
    for j, (median, width) in enumerate(bulks):
        flat = block.arrays[j].reshape(len(rows), -1)
        if np.isinf(flat[block.weights[0] > 0]).any():
            block.reject(j, nan_allowed=True)
        with np.errstate(all="ignore"):
            distances = np.clip(np.nan_to_num(np.abs(flat - median) / width), 0, 1e100)
        entry = distances.argmax(axis=1)
        most = distances[rows, entry]
        breadth = np.sum(distances >= most[:, None] / 2, axis=1)
        own = np.array([most, np.full(len(rows), j), entry, flat[rows, entry], breadth])
        found = np.where(own[0] > found[0], own, found)
    return [np.vstack([found, np.sqrt(np.mean(distances**2, axis=1))])]
