"""The walk along the response's ranks and smoothing, and along the lasso penalties."""

from __future__ import annotations

import functools
from typing import TypeVar

from mtot._data.hyperparameters import Candidate
from mtot._search.screening import SmoothingScreen
from mtot._search.space import in_step
from mtot._search.walk import Walk, around

_Value = TypeVar("_Value")

_SMOOTHING_STRIDE = 2


class OutputWalk(Walk):
    def move_ranks(self) -> None:
        """Truncate all modes in step and then each alone, which one solve serves; restore some."""
        grids = self.space.output_ranks
        truncations = [[part for part in grid if any(part)] or grid for grid in grids]
        common = [sum(parts, ()) for parts in in_step(truncations, from_end=True)] or [()]
        found = self.least(self.best._replace(output_ranks=ranks) for ranks in common)
        for k, grid in enumerate(truncations):
            tuples = (_swap(found.output_ranks, k, part) for part in grid)
            found = self.least(found._replace(output_ranks=ranks) for ranks in tuples)
        for k, grid in enumerate(grids):
            if found.output_ranks[k : k + len(grid[0])] in grid[:3]:
                whole = found._replace(output_ranks=_swap(found.output_ranks, k, grid[0]))
                found = self.least([found, whole])
        self.offer([found])

    def move_smoothing(self) -> None:
        """Try what the screen finds for the best ranks, and for full rank."""
        if all(len(grid) == 1 for grid in self.space.smoothing):
            return
        whole = self.best._replace(output_ranks=self.space.plainest().output_ranks)
        for candidate in dict.fromkeys([self.best, whole]):
            self.move_to(self._smoothed(candidate))

    def _smoothed(self, candidate: Candidate) -> Candidate:
        """Stride along each mode's grid, for as long as that helps."""
        error = functools.cache(SmoothingScreen(self.scorer, candidate).error)
        best = self.space.plainest().smoothing
        for k, grid in enumerate(self.space.smoothing):
            for part in grid[1::_SMOOTHING_STRIDE]:
                if error(trial := _swap(best, k, part)) >= error(best):
                    break
                best = trial
            if (own := best[k : k + len(grid[0])]) != grid[0] or len(own) > 1:
                parts = around(grid, own, 1) if len(own) == 1 else grid
                best = min((_swap(best, k, part) for part in parts), key=error)
        return candidate._replace(smoothing=best)

    def move_to(self, centre: Candidate) -> None:
        """Try it with each of its ranks a few steps either way; one solve serves them."""
        found = [centre]
        for k, grid in enumerate(self.space.output_ranks):
            own = centre.output_ranks[k : k + len(grid[0])]
            for part in around(grid, own, 2):
                if list(map(bool, part)) == list(map(bool, own)):
                    found.append(centre._replace(output_ranks=_swap(centre.output_ranks, k, part)))
        self.offer(found)

    def move_sparsity(self) -> None:
        self.offer(self.best._replace(group_l1=value) for value in self.space.group_l1)
        self.offer(self.best._replace(l1=value) for value in self.space.l1)
        if self.best.is_sparse:
            self.offer(self.best._replace(alpha=alpha) for alpha in self.space.alpha[::3])


def _swap(values: tuple[_Value, ...], k: int, part: tuple[_Value, ...]) -> tuple[_Value, ...]:
    return (*values[:k], *part, *values[k + len(part) :])
