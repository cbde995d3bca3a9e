"""From a space of candidates and a scorer, to a winner and the shares of an average."""

from __future__ import annotations

from typing import NamedTuple

from mtot._data.hyperparameters import Candidate
from mtot._search.averaging import DRAWS, average_candidates
from mtot._search.scorer import Scorer
from mtot._search.settings import Settings
from mtot._search.small_entries import harmless_shares
from mtot._search.space import Space
from mtot._search.stepwise import search_stepwise

_SMALL_GRID, _LARGEST_GRID = 1000, 1_000_000


class Selection(NamedTuple):
    admitted: list[Candidate]  # that may win, least error first
    error: float  # the winner's, on a held-out entry
    is_exact: bool
    shares: dict[Candidate, float]

    @property
    def winner(self) -> Candidate:
        return self.admitted[0]


def explore(space: Space, scorer: Scorer, strategy: str) -> str:
    """Score candidates, and return the strategy that ran."""
    size = space.size()
    most = len(space.alpha) if space.is_automatic else _SMALL_GRID
    if strategy == "stepwise" or (strategy == "auto" and size > most):
        search_stepwise(space, scorer)
        return "stepwise"
    if size > _LARGEST_GRID:
        raise ValueError(f"search='grid' would try {size:,} candidates: give fewer, or use 'auto'")
    scorer.score(space.grid())
    return "grid"


def select(space: Space, scorer: Scorer, settings: Settings, draws: int = DRAWS) -> Selection:
    """Choose among the candidates that have been scored."""

    def choose(admitted: list[Candidate]) -> dict[Candidate, float]:
        order = scorer.ranked(admitted)
        if settings.average and not scorer.is_exact(order[0]):
            return average_candidates(order, scorer.leads(order[0], order), draws)
        return {order[0]: 1.0}

    if settings.protects_small_entries:
        admitted, shares = harmless_shares(scorer, space, choose)
    else:
        admitted, shares = list(scorer.errors), choose(list(scorer.errors))
    order = scorer.ranked(admitted)
    return Selection(order, scorer.errors[order[0]], scorer.is_exact(order[0]), shares)
