"""Every search but the default: each candidate is fitted on each fold, as a refit would be."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._kernels import sum_all
from mtot._kernels.threads import parallel_map
from mtot._search.averaging import average_candidates
from mtot._search.folds import Fold, Refill, build_folds
from mtot._search.rows import SplitSamples
from mtot._search.selection import Selection
from mtot._search.settings import Settings
from mtot._search.small_entries import are_unlike, does_harm, standardizing
from mtot._search.space import Point, Space, candidate_at
from mtot._search.stepwise import search_stepwise
from mtot._search.validation import Validation
from mtot._types import Array


class ExactSearch:
    """It scores each candidate once, and remembers the result."""

    def __init__(self, data: SplitSamples, settings: Settings, refill: Refill | None) -> None:
        self.settings, self.subsample = settings, data.subsample
        self.folds = build_folds(data, settings.space.envelope(), settings.options, refill)
        self.validation = Validation([f.validation_set for f in self.folds], data.splits.n_held)
        self.space = self._clipped(settings.space)
        self.squares: dict[Candidate, Array] = {}  # by split

    def run(self, start: Point) -> Selection:
        """Over the whole grid, or else stepwise, from the plainest point but for `start`."""
        validation, is_grid = self.validation, self.settings.strategy == "grid"
        if is_grid:
            self.errors(self.space.points())
        else:
            search_stepwise(self.space, self.errors, {**self.space.start(), **start})
        if self.settings.protects_small_entries and are_unlike(validation.variance):
            weights = self._harmless_average()
        else:
            weights = self._average(self.squares)
        return Selection(
            strategy="grid" if is_grid else "stepwise",
            squares=self.squares,
            split_weights=validation.entry_weights.sum(axis=1),
            weights=weights,
            held_out=validation.held_out(self._predictions(weights), self.subsample),
            is_exact=validation.is_exact(self.squares[next(iter(weights))]),
            options=self.settings.options,
        )

    def errors(self, points: Iterable[Point]) -> list[float]:
        """Their held-out sums of squares."""
        candidates = list(map(candidate_at, points))

        def on_fold(fold: Fold) -> dict[Candidate, float]:
            squares: dict[Candidate, float] = {}
            for same, predicted in self._fits(fold, new, self.settings.tick):
                squares |= dict.fromkeys(same, sum_all(fold.validation_set.squares(predicted)))
            return squares

        if new := [c for c in dict.fromkeys(candidates) if c not in self.squares]:
            by_fold = parallel_map(on_fold, self.folds)
            self.squares |= {c: np.array([squares[c] for squares in by_fold]) for c in new}
        return [sum_all(self.squares[candidate]) for candidate in candidates]

    def _predictions(self, weights: Mapping[Candidate, float]) -> list[Array]:
        """Each split's held-out predictions by an average."""

        def on_fold(fold: Fold) -> Array:
            total = np.zeros(fold.validation_set.observed.shape)
            for same, predicted in self._fits(fold, weights, lambda: None):
                total += sum(weights[candidate] for candidate in same) * predicted
            return total

        return parallel_map(on_fold, self.folds)

    def _fits(
        self, fold: Fold, candidates: Iterable[Candidate], tick: Callable[[], object]
    ) -> Iterator[tuple[list[Candidate], Array]]:
        groups: dict[InputChoices, list[Candidate]] = {}
        for candidate in candidates:
            groups.setdefault(candidate.inputs, []).append(candidate)
        for group in groups.values():
            tick()
            yield from fold.predictions(group, self.settings.options)

    def _average(self, candidates: Iterable[Candidate]) -> dict[Candidate, float]:
        squares = {candidate: self.squares[candidate] for candidate in candidates}
        return average_candidates(squares, self.validation, self.settings.average)

    def _harmless_average(self) -> dict[Candidate, float]:
        """Of all candidates, of those without filters, or the baseline: the first to do no harm."""
        validation, start = self.validation, self.space.start()

        def by_entry(candidate: Candidate) -> Array:
            return validation.errors(self._predictions({candidate: 1.0}))

        [alphas], factors = self.space.grids["alphas"], standardizing(validation.variance) ** 2
        ridges = [{**start, "alphas": [alpha]} for alpha in alphas[:: len(alphas) // 12 + 1]]
        point = min(ridges, key=lambda ridge: np.nansum(by_entry(candidate_at(ridge)) * factors))
        self.errors([point])
        reference = by_entry(baseline := candidate_at(point))
        for admitted in self.squares, [c for c in self.squares if c[1:3] == baseline[1:3]]:
            weights = self._average(admitted)
            if not any(does_harm(by_entry(c), reference, validation.variance) for c in weights):
                return weights
        return {baseline: 1.0}

    def _clipped(self, space: Space) -> Space:
        """Without input ranks that exceed the numerical rank on every fold."""
        grids: list[Sequence[object]] = []
        for j, grid in enumerate(space.grids["input_ranks"]):
            most = np.max([f.request.projectors[j].most_ranks() for f in self.folds], axis=0)
            clipped = (tuple(r and min(r, int(most[k])) for k, r in enumerate(t)) for t in grid)
            grids.append(list(dict.fromkeys(clipped)))
        return space._replace(grids={**space.grids, "input_ranks": grids})
