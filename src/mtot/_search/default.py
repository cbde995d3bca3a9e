"""The default search: the inputs' choices by plain ridge, and then filters on its predictions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtot._compress.input_bases import learn_projectors
from mtot._data.hyperparameters import Candidate, Options
from mtot._kernels import matmul
from mtot._linalg import orthonormalize, squared_norm
from mtot._search.averaging import average_candidates
from mtot._search.filters import Filter, FilterSearch
from mtot._search.inputs import Designs, InputSearch
from mtot._search.scaling import unlike_modes
from mtot._search.selection import Selection
from mtot._search.settings import Settings
from mtot._search.small_entries import are_unlike, does_harm, standardizing
from mtot._search.table import SplitSamples, Table
from mtot._types import Array

_AXES, _MIXES = 12, 6  # columns of a sketch
_SCALING_GAIN = 0.99
_DENOISED = (
    0.4  # of the error: a filter that leaves the ridge less than this calls for a new search
)


class _Round(NamedTuple):
    """An average of plain ridges, and a filter for it."""

    trials: Mapping[Candidate, Array]  # each one's squares by split, less those of the average
    members: dict[Candidate, float]
    predictions: list[Array]
    filter: Filter


def default_search(data: SplitSamples, settings: Settings) -> Selection:
    search, options = _start(data, settings)
    designs, validation = search.designs, search.designs.table.validation
    filters = FilterSearch(designs.table, settings.space, settings.average)

    first = last = _run(search, filters, settings)
    plain = validation.squares(first.predictions)
    tried = _listed(first._replace(filter=filters.identity), plain, settings, all_trials=True)
    predictions = first.filter(first.predictions)
    filtered = validation.squares(predictions)
    # Where the filter takes out most of the noise, the inputs need less restraint.
    if _is_denoised(first, predictions, filtered, filters):
        del predictions, last
        first.predictions.clear()
        again = InputSearch(designs, _sketch(designs.table, first.filter), settings.tick)
        again.best = search.best
        pairs = zip(search.start.inputs, search.best.inputs, strict=True)
        again.best = again.descend(tuple(a._replace(weight=b.weight) for a, b in pairs))
        last = _run(again, filters, settings)
        predictions = last.filter(last.predictions)
        filtered = validation.squares(predictions)
    tried |= _listed(last, filtered, settings)
    admitted, shares = list(tried), _shares(last)

    variance = validation.variance
    if settings.protects_small_entries and are_unlike(variance):
        fair = InputSearch(designs, _sketch(designs.table, standardizing(variance)), settings.tick)
        fair.best = search.best
        baseline = fair.descend(fair.start.inputs)
        fairest = designs.predictions({baseline: 1.0})
        reference = validation.squares(fairest)

        def harms(squares: Array) -> bool:
            return does_harm(*map(validation.by_entry, (squares, reference)), variance)

        if harms(validation.squares(last.filter.strongest()(last.predictions))):
            last = first._replace(filter=filters.identity)
            if harms(plain):
                last = _Round({baseline: np.zeros(1)}, {baseline: 1.0}, fairest, filters.identity)
                tried |= _listed(last, reference, settings)
            admitted = list(shares := _shares(last))
            predictions = designs.predictions(last.members)
    if not settings.average:
        admitted = [
            c for c in admitted if c in shares or tried[c].sum() > tried[next(iter(shares))].sum()
        ]
    held_out = validation.held_out(predictions, data.subsample)
    return Selection("stepwise", tried, admitted, shares, validation.totals, held_out, options)


def _start(data: SplitSamples, settings: Settings) -> tuple[InputSearch, Options]:
    """A search at its first penalty, on inputs that are scaled if that helps."""

    def designs_for(options: Options) -> Designs:
        widest = [settings.space.plainest().inputs]
        [projectors] = learn_projectors(data.samples, [data.whole], widest, options)
        return Designs(
            Table.read(data, projectors, options.fit_intercept), projectors, settings.space
        )

    options = settings.options
    designs = designs_for(options)
    mixing = _sketching(designs.table, None)
    search = InputSearch(designs, _mixed(designs.table, mixing), settings.tick)
    search.scan()
    if settings.tries_scaling and any(rules := unlike_modes(data, options)):
        designs = designs_for(scaled := replace(options, scaled_inputs=rules))
        other = InputSearch(designs, _mixed(designs.table, mixing), settings.tick)
        other.best = search.best
        other.best = other.descend(other.start.inputs)
        if other.error < _SCALING_GAIN * search.error:
            return other, scaled
    return search, options


def _run(search: InputSearch, filters: FilterSearch, settings: Settings) -> _Round:
    table = search.designs.table
    is_exact = table.validation.totals.is_exact(search.squares[search.best])
    if not is_exact:
        search.run()
    members = {search.best: 1.0}
    if settings.average and not is_exact:
        members = average_candidates(search.squares, table.validation.n_held)
    predictions = search.designs.predictions(members)
    base = sum(share * search.squares[member] for member, share in members.items())
    trials = {trial: squares - base for trial, squares in search.squares.items()}
    return _Round(trials, members, predictions, filters.choose(predictions))


def _is_denoised(
    found: _Round, predictions: list[Array], squares: Array, filters: FilterSearch
) -> bool:
    if not any(own.bases or own.smoothing for own in found.filter.modes):
        return False
    pairs = zip(found.filter(filters.observed), predictions, strict=True)
    return sum(squared_norm(y - p) for y, p in pairs) < _DENOISED * squares.sum()


def _shares(found: _Round) -> dict[Candidate, float]:
    return {
        member._replace(output_ranks=ranks, smoothing=found.filter.smoothing): share * fraction
        for member, share in found.members.items()
        for ranks, fraction in found.filter.rank_shares().items()
    }


def _listed(
    found: _Round, squares: Array, settings: Settings, all_trials: bool = False
) -> dict[Candidate, Array]:
    """Candidates' squares by split: the average's, plus what their trial and their ranks change."""
    modes, base = found.filter.modes, squares.sum(axis=1)
    best_ranks = tuple(own.best_rank for own in modes)
    tuples = [*found.filter.rank_shares(), best_ranks]
    pairs = [
        (trial, ranks)
        for trial in (found.trials if all_trials else found.members)
        for ranks in tuples
    ]
    best = min(found.members, key=lambda member: found.trials[member].sum())
    for k, own in enumerate(modes):
        grid = [rank for rank in settings.space.ranks_of(k) if rank in own.changes]
        pairs += [(best, (*best_ranks[:k], rank, *best_ranks[k + 1 :])) for rank in grid]
    listed = {}
    for trial, ranks in dict.fromkeys(pairs):
        change = sum(own.changes.get(rank, 0.0) for own, rank in zip(modes, ranks, strict=True))
        candidate = trial._replace(output_ranks=ranks, smoothing=found.filter.smoothing)
        listed[candidate] = np.maximum(base + found.trials[trial] + change, 0)
    return listed


def _sketch(table: Table, transform: Filter | Array) -> Array:
    return _mixed(table, _sketching(table, transform))


def _mixed(table: Table, mixing: Array | None) -> Array:
    return table.rows.response if mixing is None else matmul(table.rows.response, mixing.T)


def _sketching(table: Table, transform: Filter | Array | None) -> Array | None:
    """A few rows M (m, n_entries) such that Y M' has about the squared errors of the transformed Y.

    They are its leading components (Halko, Martinsson and Tropp, 2011), and random mixes of the rest.
    """
    y, shape = table.rows.response, table.samples.shapes[-1]

    def transformed(rows: Array) -> Array:
        if isinstance(transform, Filter):  # which is symmetric, so it may act on these few rows
            return transform.apply(rows.reshape(-1, *shape), 0).reshape(rows.shape)
        return rows if transform is None else rows * transform

    if y.shape[1] <= _AXES + _MIXES:
        return None if transform is None else transformed(np.eye(y.shape[1]))
    signs = np.random.default_rng(0).uniform(-1, 1, (_AXES + _MIXES, y.shape[1]))
    image = orthonormalize(matmul(y, transformed(signs[:_AXES]).T))
    axes = orthonormalize(transformed(matmul(image.T, y)).T).T
    mixes = np.sign(signs[_AXES:]) / math.sqrt(_MIXES)
    return transformed(np.vstack([axes, mixes - matmul(matmul(mixes, axes.T), axes)]))
