"""Every search but the default: each candidate is fitted on each fold, as a refit would be."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices, Options
from mtot._kernels import sum_all
from mtot._kernels.threads import parallel_map, stop_if_abandoned
from mtot._search.averaging import average_candidates
from mtot._search.folds import Fold, Refill, build_folds
from mtot._search.selection import Selection
from mtot._search.settings import Settings
from mtot._search.small_entries import are_unlike, does_harm, standardizing
from mtot._search.space import Space
from mtot._search.stepwise import search_stepwise
from mtot._search.table import SplitSamples
from mtot._search.validation import Validation
from mtot._solve.nested import family_of
from mtot._types import Array


class Scorer:
    """Scores each candidate once, and remembers the result."""

    def __init__(
        self, folds: Sequence[Fold], n_held: float, options: Options, tick: Callable[[], object]
    ) -> None:
        self.folds, self.options, self.tick = folds, options, tick
        self.validation = Validation([fold.validation_set for fold in folds], n_held)
        self.squares: dict[Candidate, Array] = {}  # by split

    def errors(self, candidates: Iterable[Candidate]) -> list[float]:
        """Their held-out sums of squares."""
        candidates = list(candidates)
        new = [
            candidate for candidate in dict.fromkeys(candidates) if candidate not in self.squares
        ]

        def on_fold(fold: Fold) -> dict[Candidate, float]:
            fold_squares: dict[Candidate, float] = {}
            for same, predicted in self._fits(fold, new, self.tick):
                fold_squares |= dict.fromkeys(same, sum_all(fold.validation_set.squares(predicted)))
            return fold_squares

        by_fold = parallel_map(on_fold, self.folds) if new else []
        self.squares |= {c: np.array([fold_squares[c] for fold_squares in by_fold]) for c in new}
        return [sum_all(self.squares[candidate]) for candidate in candidates]

    def predictions(self, weights: Mapping[Candidate, float]) -> list[Array]:
        """Each split's held-out predictions by an average."""

        def on_fold(fold: Fold) -> Array:
            total = np.zeros(fold.validation_set.observed.shape)
            for same, predicted in self._fits(fold, weights, lambda: None):
                total += sum(map(weights.__getitem__, same)) * predicted
            return total

        return parallel_map(on_fold, self.folds)

    def entry_errors(self, candidate: Candidate) -> Array:
        return self.validation.by_entry(self.validation.squares(self.predictions({candidate: 1.0})))

    def _fits(
        self, fold: Fold, candidates: Iterable[Candidate], tick: Callable[[], object]
    ) -> Iterator[tuple[list[Candidate], Array]]:
        """One SVD serves those with the same inputs, and one HOSVD all their output ranks."""
        groups: dict[InputChoices, dict[Candidate, list[Candidate]]] = {}
        for candidate in candidates:
            families = groups.setdefault(candidate.inputs, {})
            families.setdefault(family_of(candidate), []).append(candidate)
        for families in groups.values():
            tick()
            least_alpha = min(family.alpha for family in families)
            for family in families.values():
                stop_if_abandoned()
                for positions, predicted in fold.predictions(family, least_alpha, self.options):
                    yield [family[i] for i in positions], predicted


def exact_search(
    data: SplitSamples, settings: Settings, refill: Refill | None, start: Candidate | None
) -> Selection:
    """Stepwise from `start`, or without one over the whole grid."""
    folds = build_folds(data, settings.space.envelope(), settings.options, refill)
    scorer = Scorer(folds, data.splits.n_held, settings.options, settings.tick)
    space = settings.space.clipped([fold.projectors for fold in folds])
    validation = scorer.validation
    if start is None:
        scorer.errors(space.grid())
    else:
        search_stepwise(space, scorer.errors, start._replace(inputs=space.plainest().inputs))

    def choose(admitted: Sequence[Candidate]) -> dict[Candidate, float]:
        winner = min(admitted, key=lambda candidate: scorer.squares[candidate].sum())
        if not settings.average or validation.totals.is_exact(scorer.squares[winner]):
            return {winner: 1.0}
        return average_candidates({c: scorer.squares[c] for c in admitted}, validation.n_held)

    admitted = list(scorer.squares)
    variance = validation.variance
    if settings.protects_small_entries and are_unlike(variance):
        admitted = _harmless(scorer, space, variance, choose)
    weights = choose(admitted)
    held_out = validation.held_out(scorer.predictions(weights), data.subsample)
    strategy = "grid" if start is None else "stepwise"
    return Selection(
        strategy, scorer.squares, admitted, weights, validation.totals, held_out, settings.options
    )


def _harmless(
    scorer: Scorer,
    space: Space,
    variance: Array,
    choose: Callable[[Sequence[Candidate]], Iterable[Candidate]],
) -> list[Candidate]:
    """All the candidates, or those without filters, or the baseline: the first to harm no entry."""
    plainest, factors = space.plainest(), standardizing(variance) ** 2
    ridges = [
        plainest._replace(alpha=alpha) for alpha in space.alpha[:: len(space.alpha) // 12 + 1]
    ]
    errors = dict(zip(ridges, map(scorer.entry_errors, ridges), strict=True))
    baseline = min(ridges, key=lambda ridge: np.nansum(errors[ridge] * factors))
    scorer.errors([baseline])
    unfiltered = [c for c in scorer.squares if c[1:3] == plainest[1:3]]
    for admitted in list(scorer.squares), unfiltered:
        members = map(scorer.entry_errors, choose(admitted))
        if not any(does_harm(member, errors[baseline], variance) for member in members):
            return admitted
    return [baseline]
