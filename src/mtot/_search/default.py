"""The default search: the inputs' choices by plain ridge, and then filters on its predictions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._linalg import squared_norm
from mtot._search.averaging import average_candidates
from mtot._search.designs import Designs
from mtot._search.filters import Filter
from mtot._search.inputs import InputSearch
from mtot._search.outputs import FilterSearch
from mtot._search.scaling import unlike_modes
from mtot._search.selection import Selection
from mtot._search.settings import Settings
from mtot._search.sketch import sketching_matrix
from mtot._search.small_entries import are_unlike, does_harm, standardizing
from mtot._search.table import SplitSamples
from mtot._types import Array

_SCALING_GAIN = 0.95  # of the error. Scaling changes what `diagnose` watches too, so it must pay
_DENOISED = 0.4  # of the error: a filter that leaves the ridge less than this calls for a new round


class _Ensemble(NamedTuple):
    """A weighted average of plain ridges, with a filter on its predictions."""

    members: Mapping[Candidate, float]
    trials: Mapping[Candidate, Array]  # all that were tried: their errors by split, less its own
    filter: Filter
    predictions: list[Array]  # held out, and filtered
    squares: Array  # their squared errors, (n_splits, n_entries)

    def weights(self) -> dict[Candidate, float]:
        """The Tucker models of which it is the average."""
        smoothing, by_ranks = self.filter.smoothing, self.filter.rank_weights()
        return {
            Candidate(member.inputs, ranks, smoothing, *member[3:]): weight * fraction
            for member, weight in self.members.items()
            for ranks, fraction in by_ranks.items()
        }

    def candidates(self) -> dict[Candidate, Array]:
        """Squared errors by split: the ensemble's, plus what one's trial and ranks change of it."""
        total, smoothing = self.squares.sum(axis=1), self.filter.smoothing
        best = min(self.members, key=lambda member: self.trials[member].sum())
        changes = self.filter.changes_by_ranks()
        pairs = [(trial, ranks) for ranks in self.filter.rank_weights() for trial in self.members]
        pairs += [(trial, next(iter(changes))) for trial in self.trials]
        pairs += [(best, ranks) for ranks in changes]
        squares = np.array([self.trials[trial] + changes[ranks] for trial, ranks in pairs])
        keys = (Candidate(trial.inputs, ranks, smoothing, *trial[3:]) for trial, ranks in pairs)
        return dict(zip(keys, np.maximum(total + squares, 0), strict=True))


def default_search(data: SplitSamples, settings: Settings) -> Selection:
    designs, search = _first_penalty(data, settings)
    table = search.designs.table
    filters, validation = FilterSearch(table, settings.space, settings.average), table.validation

    if not validation.totals.is_exact(search.squares[search.best]):
        search.try_smoothing().try_ranks().try_weights()
    ensemble = _ensemble(search, filters, settings.average)

    # Where the filter takes out most of the noise, the inputs need less of a penalty.
    if (outside := _outside_filter(ensemble, filters)) is not None:
        sketch = sketching_matrix(table.rows.response, ensemble.filter.flat)
        del ensemble  # its predictions are as large as the response
        denoised = search.retargeted(sketch, outside, search.unsmoothed())
        ensemble = _ensemble(denoised.try_smoothing().try_weights(), filters, settings.average)

    squares = admitted = ensemble.candidates()
    is_at_risk = settings.protects_small_entries and are_unlike(validation.variance)
    if is_at_risk and (fallback := _fallback(ensemble, search, filters, settings.average)):
        ensemble, admitted = fallback, fallback.candidates()

    predictions = ensemble.predictions
    if designs is not search.designs:  # intervals need the residuals of real samples
        predictions = ensemble.filter(designs.predictions(ensemble.members))
    return Selection(
        strategy="stepwise",
        squares=squares | admitted,
        admitted=list(admitted if settings.average else ensemble.weights()),
        weights=ensemble.weights(),
        totals=validation.totals,
        held_out=designs.table.validation.held_out(predictions, data.subsample),
        options=designs.settings.options,
        level_basis=designs.level_basis(ensemble.members),
    )


def _first_penalty(data: SplitSamples, settings: Settings) -> tuple[Designs, InputSearch]:
    """A search that has found the penalty for whole inputs, which are scaled if that helps."""
    designs = Designs.read(data, settings)
    compressed = designs.compressed()
    sketch = sketching_matrix(compressed.table.rows.response)

    def search_on(designs: Designs) -> InputSearch:
        return InputSearch(designs, sketch, designs.table.unreachable_squares).try_penalties()

    search = search_on(compressed)
    if settings.tries_scaling and any(rules := unlike_modes(data, settings.options)):
        options = replace(settings.options, scaled_inputs=rules)
        scaled = Designs.read(data, replace(settings, options=options))
        if (rival := search_on(scaled.compressed())).error < _SCALING_GAIN * search.error:
            return scaled, rival
    return designs, search


def _ensemble(
    search: InputSearch, filters: FilterSearch, average: bool, is_filtered: bool = True
) -> _Ensemble:
    validation, members = search.designs.table.validation, {search.best: 1.0}
    if average and not validation.totals.is_exact(search.squares[search.best]):
        members = average_candidates(search.squares, validation.n_held)
    predictions = search.designs.predictions(members)
    sketched = search.squares_of(predictions)
    trials = {trial: squares - sketched for trial, squares in search.squares.items()}
    chosen = filters.choose(predictions) if is_filtered else filters.identity
    for split, predicted in enumerate(predictions):  # in place, as they may be large
        predictions[split] = chosen.apply(predicted, split)
    return _Ensemble(members, trials, chosen, predictions, validation.squares(predictions))


def _outside_filter(ensemble: _Ensemble, filters: FilterSearch) -> Array | None:
    """By split, ||Y - F P||² - ||F (Y - P)||² for the filter F, if that is most of the error."""
    if not any(mode.bases or mode.smoothing for mode in ensemble.filter.modes):
        return None
    total = ensemble.squares.sum(axis=1)
    inside = [
        squared_norm(ensemble.filter.apply(filters.observed[split], split) - predicted)
        for split, predicted in enumerate(ensemble.predictions)
    ]
    return np.maximum(total - inside, 0) if sum(inside) < _DENOISED * total.sum() else None


def _fallback(
    ensemble: _Ensemble, search: InputSearch, filters: FilterSearch, average: bool
) -> _Ensemble | None:
    """If the ensemble harms small entries: the plain ridges, or the baseline if they do too."""
    table, validation = search.designs.table, search.designs.table.validation
    factors = standardizing(validation.variance)
    sketch = sketching_matrix(table.rows.response, lambda rows: rows * factors)
    standardized = search.retargeted(sketch, 0.0, search.start.inputs)
    baseline = _ensemble(standardized, filters, average=False, is_filtered=False)
    baseline = baseline._replace(trials={standardized.best: np.zeros(1)})  # others' units differ

    def harms(squares: Array) -> bool:
        errors, reference = map(validation.by_entry, (squares, baseline.squares))
        return does_harm(errors, reference, validation.variance)

    if not harms(validation.squares(ensemble.filter.lowest_ranks()(ensemble.predictions))):
        return None
    plain = _ensemble(search, filters, average, is_filtered=False)
    return baseline if harms(plain.squares) else plain
