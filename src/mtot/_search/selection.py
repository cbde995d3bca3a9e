"""From a space of candidates and a scorer, to a winner and the shares of an average."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import check_choice, check_flag
from mtot._data.hyperparameters import Candidate
from mtot._fit.error_sizes import Residuals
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
        residuals = scorer.residuals({winner: 1.0})
        entry_errors = scorer.mean_squares(residuals)
        of_witnesses = _of_witnesses(scorer, winner, residuals)
        return Selection(
            strategy, winner, scorer.errors[winner], entry_errors, of_witnesses, shares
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
    residuals: Residuals  # the winner's
    shares: dict[Candidate, float]


def _of_witnesses(scorer: Scorer, winner: Candidate, residuals: list[Array]) -> Residuals:
    """Each witness's residual, from the first fold that holds it out."""
    pairs = [(f, own) for f, own in zip(scorer.folds, residuals, strict=True) if f.witnesses]
    if (other := scorer.on_witnesses(winner.inputs)) is not None:
        pairs += zip(other.folds, other.residuals({winner: 1.0}), strict=True)
    positions, values = [np.empty(0, int)], [np.empty((0, scorer.folds[0].held.rest.size))]
    for fold, own in pairs:
        assert fold.witnesses is not None
        own = own if fold.counted is None else np.where(fold.counted, own, np.nan)
        values.append(own.reshape(len(own), -1)[fold.witnesses.rows] / fold.witnesses.roots)
        positions.append(fold.witnesses.positions)
    distinct, first = np.unique(np.concatenate(positions), return_index=True)
    return Residuals(distinct, np.concatenate(values)[first])
