"""From a space of candidates and a scorer, to a winner and the shares of an average."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from mtot._arguments import check_choice, check_flag
from mtot._data.hyperparameters import Candidate
from mtot._search.averaging import MOST_DRAWS, averaging_shares
from mtot._search.errors import Scorer
from mtot._search.small_entries import harmless_shares
from mtot._search.space import Space
from mtot._search.stepwise import StepwiseSearch
from mtot._types import Array

_SMALL_GRID, _LARGEST_GRID = 1000, 1_000_000


@dataclass(frozen=True)
class Selector:
    """The arguments of `MTOTCV` that say how to choose."""

    strategy: str
    average: bool
    protects_small_entries: bool

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> Selector:
        return cls(
            check_choice(params["search"], "search", ("auto", "grid", "stepwise")),
            check_flag(params["average"], "average"),
            # Otherwise the user has said how the entries are to be mixed.
            params["output_ranks"] is None or isinstance(params["smoothing"], str),
        )

    def select(self, space: Space, scorer: Scorer, most_draws: int = MOST_DRAWS) -> Selection:
        strategy, priors = self._search(space, scorer)

        def choose(admitted: list[Candidate]) -> dict[Candidate, float]:
            if self.average:
                return averaging_shares(scorer, admitted, space.plainest(), priors, most_draws)
            return {scorer.ranked(admitted)[0]: 1.0}

        if self.protects_small_entries:
            admitted, shares = harmless_shares(scorer, space, choose)
        else:
            admitted, shares = list(scorer.errors), choose(list(scorer.errors))
        winner = scorer.ranked(admitted)[0]
        return Selection(
            strategy, winner, scorer.errors[winner], scorer.entry_errors({winner: 1.0}), shares
        )

    def _search(self, space: Space, scorer: Scorer) -> tuple[str, dict[Candidate, float]]:
        """The search that ran, and each candidate's prior weight."""
        size = space.size()
        if self.strategy == "stepwise" or (self.strategy == "auto" and size > _SMALL_GRID):
            return "stepwise", StepwiseSearch(space, scorer).run()
        if size > _LARGEST_GRID:
            raise ValueError(
                f"search='grid' would try {size:,} candidates: give fewer, or use 'auto'"
            )
        scorer.score(space.grid())
        return "grid", dict.fromkeys(scorer.errors, 1.0)


class Selection(NamedTuple):
    strategy: str
    winner: Candidate
    error: float  # the winner's, on held-out entries
    entry_errors: Array
    shares: dict[Candidate, float]
