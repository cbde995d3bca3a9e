"""The default search: the inputs' choices by plain ridge, and then filters on its predictions."""

from __future__ import annotations

import functools

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._linalg import squared_norm
from mtot._search.averaging import average_candidates
from mtot._search.ensemble import Ensemble
from mtot._search.inputs import InputSearch, Trial, changed, find_penalty
from mtot._search.outputs import FilterSearch
from mtot._search.rows import SplitSamples
from mtot._search.selection import Selection
from mtot._search.settings import Settings
from mtot._search.small_entries import are_unlike, does_harm, droppable_error, standardizing
from mtot._types import Array

_DENOISED = 0.4  # of the error: a filter that leaves the ridge less than this calls for a new round


def default_search(data: SplitSamples, settings: Settings) -> Selection:
    search = find_penalty(data, settings)
    designs, y = search.designs, search.designs.table.rows.response
    validation = designs.table.validation()
    filters = FilterSearch(designs.table, validation, settings)
    if not (is_exact := validation.is_exact(search.squares[search.best])):
        search.sweep()
    if is_exact or search.is_at_limit:
        search.try_precisely()
    result = _Round(search, filters, settings.average)

    # Where the filter takes out most of the noise, the inputs need less of a penalty.
    if not designs.precise and (outside := result.outside_filter()) is not None:
        denoise = result.filter
        del result  # its predictions are as large as the response
        inputs = changed(search.best.inputs, "smoothing", [c.smoothing for c in designs.widest])
        search = InputSearch(designs, next(denoise([y])), outside, Trial(inputs, search.best.alpha))
        search.sweep(with_ranks=False)
        result = _Round(search, filters, settings.average)

    squares = result.candidates()
    if settings.protects_small_entries and are_unlike(validation.variance):
        start = search.best if designs.precise else Trial(designs.widest, search.best.alpha)
        search = InputSearch(designs, y * standardizing(validation.variance), 0.0, start)
        baseline = validation.errors(Ensemble(designs, {search.best: 1.0}).predictions(validation))
        if does_harm(validation.by_entry(result.squares), baseline, validation.variance):
            search.squares = {search.best: search.squares[search.best]}  # the others' units differ
            result = _Round(search, filters, average=False)
            squares |= result.candidates()

    held_out = validation.held_out(result.predictions, data.subsample)
    tolerance = droppable_error(held_out.variance)
    fit = functools.partial(result.ensemble.fit, result.filter, data.whole, tolerance)
    return Selection(
        strategy="stepwise",
        squares=squares,
        split_weights=validation.entry_weights.sum(axis=1),
        weights={result.candidate(t): weight for t, weight in result.ensemble.members.items()},
        held_out=held_out,
        is_exact=validation.is_exact(result.squares),
        options=designs.settings.options,
        fit=None if designs.precise else fit,
    )


class _Round:
    """The average of an input search's trials, with a filter on its predictions."""

    def __init__(self, search: InputSearch, filters: FilterSearch, average: bool) -> None:
        self.trials, self.validation = search.squares, filters.validation
        members = average_candidates(self.trials, self.validation, average)
        self.ensemble = Ensemble(search.designs, members)
        self.predictions = predictions = self.ensemble.predictions(self.validation)
        is_exact = self.validation.is_exact(search.squares[search.best])
        self.filter = filters.identity if is_exact else filters.choose(predictions)
        for predicted, filtered in zip(predictions, self.filter(predictions), strict=True):
            predicted[...] = filtered  # in place, as they may be large
        self.squares = self.validation.squares(predictions)

    def outside_filter(self) -> Array | None:
        """By split, ||Y - F P||² - ||F (Y - P)||² for the filter F, if that is most of it."""
        if not any(mode.rank or mode.smoothing for mode in self.filter.modes):
            return None
        total = self.squares.sum(axis=1)
        observed = self.filter(test.observed for test in self.validation.sets)
        inside = [squared_norm(y - p) for y, p in zip(observed, self.predictions, strict=True)]
        return np.maximum(total - inside, 0) if sum(inside) < _DENOISED * total.sum() else None

    def candidate(self, trial: Trial) -> Candidate:
        ranks = tuple(mode.rank for mode in self.filter.modes)
        smoothing = tuple(mode.smoothing for mode in self.filter.modes)
        return Candidate(trial.inputs, ranks, smoothing, trial.alpha)

    def candidates(self) -> dict[Candidate, Array]:
        """Squared errors by split: the average's, plus what another trial or rank changes of it."""
        best, total = next(iter(self.ensemble.members)), self.squares.sum(axis=1)
        changes = {self.candidate(t): self.trials[t] - self.trials[best] for t in self.trials}
        ranks = (winner := self.candidate(best)).output_ranks
        for k, mode in enumerate(self.filter.modes):
            for rank, change in mode.changes.items():
                changes[winner._replace(output_ranks=(*ranks[:k], rank, *ranks[k + 1 :]))] = change
        return {candidate: np.maximum(total + changes[candidate], 0) for candidate in changes}
