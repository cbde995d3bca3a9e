"""What a search finds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

from mtot._data.hyperparameters import Candidate, Options
from mtot._fit.driver import LinearFit
from mtot._search.validation import HeldOut
from mtot._types import Array


class Selection(NamedTuple):
    strategy: str
    squares: Mapping[Candidate, Array]  # of all that were tried: the held-out sum on each split
    split_weights: Array  # of the values in those sums
    weights: Mapping[Candidate, float]  # the members of the average, and their weights
    held_out: HeldOut  # of that average
    is_exact: bool
    options: Options  # to fit it with
    fit: Callable[[], LinearFit] | None = None  # if the search has all that the final fit needs

    @property
    def winner(self) -> Candidate:
        return min(self.weights, key=lambda candidate: self.squares[candidate].sum())

    @property
    def error(self) -> float:
        """The winner's mean squared error on a held-out value."""
        return float(self.squares[self.winner].sum() / self.split_weights.sum())
