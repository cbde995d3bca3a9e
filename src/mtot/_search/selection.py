"""What a search finds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mtot._data.hyperparameters import Candidate, Options
from mtot._search.validation import HeldOut, Totals
from mtot._types import Array


class Selection(NamedTuple):
    strategy: str
    squares: Mapping[Candidate, Array]  # of all that were tried: the held-out sum on each split
    admitted: Sequence[Candidate]  # those that may win
    weights: Mapping[Candidate, float]  # the members of the average, and their weights
    totals: Totals
    held_out: HeldOut  # of that average
    options: Options  # to fit it with
    level_basis: Array | None = None  # for the input with many levels, that spans the model
    keeps_imputed: bool = False  # whether the response is fitted as its imputer filled it

    @property
    def winner(self) -> Candidate:
        return min(self.admitted, key=lambda candidate: self.squares[candidate].sum())

    @property
    def error(self) -> float:
        """The winner's mean squared error on a held-out value."""
        return float(self.squares[self.winner].sum() / self.totals.weights.sum())

    @property
    def is_exact(self) -> bool:
        return self.totals.is_exact(self.squares[self.winner])
