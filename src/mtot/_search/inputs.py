"""The inputs' choices, by plain ridge: the penalty, then smoothing, ranks and the inputs' weights.

All the inputs move in step, but for their weights, so neither their order nor their number matters.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._kernels import matmul
from mtot._kernels.threads import parallel_map
from mtot._linalg import squared_norm
from mtot._search.designs import Designs, weights_of
from mtot._search.space import in_step
from mtot._types import Array

# Inputs have unit total variance, so these run from what a Gram matrix resolves to the null model.
ALPHAS = [10 ** (half / 2) for half in range(-28, 7)]
_COARSE = range(26, 5, -4)  # of these; inputs in unlike units leave plateaus between the minima
_TIE = 1e-4  # of the error
_PLATEAU = 3e-3  # a rise of the error that does not end the search along a grid
_WEIGHT_STEPS = 2
_WORTH_A_THREAD = 100  # rows


class InputSearch:
    """A coordinate search for the least held-out error of Y S', with S a sketching matrix."""

    def __init__(self, designs: Designs, sketch: Array, rest: Array | float) -> None:
        """`rest` is each split's error that the target does not show, and no ridge changes."""
        self.designs, self.space, self.sketch, self.rest = designs, designs.space, sketch, rest
        self.target = matmul(designs.table.rows.response, sketch.T)
        self.start = self.best = designs.space.plainest().as_ridge()
        self.squares: dict[Candidate, Array] = {}  # of each trial, by split
        self._errors: dict[InputChoices, dict[int, float]] = {}  # their sums, by place in ALPHAS

    @property
    def error(self) -> float:
        return self._error_of(self.best)

    def squares_of(self, predictions: Sequence[Array]) -> Array:
        """By split, the error that this search would give to these held-out predictions."""
        squares = []
        for held, predicted in zip(self.designs.table.validation.sets, predictions, strict=True):
            residuals = (predicted - held.observed).reshape(len(predicted), -1)
            squares.append(squared_norm(matmul(residuals, self.sketch.T)))
        return np.asarray(np.array(squares) + self.rest)

    def try_penalties(self) -> InputSearch:
        """For the plainest inputs: a coarse grid, and then downhill in ever shorter steps."""
        inputs = self.start.inputs
        errors = np.array(self._score(inputs, _COARSE))
        place = _COARSE[np.argmax(errors <= errors.min() * (1 + _TIE))]  # the highest of a tie
        self.best = self._best_penalty(inputs, self._best_penalty(inputs, place, (-2, 2)))
        return self

    def try_smoothing(self) -> InputSearch:
        if "input_smoothing" in self.space.automatic:
            steps = in_step([grid.smoothing for grid in self.space.inputs])
            self._try_in_turn("smoothing", steps[1:], -_TIE)
        return self

    def try_ranks(self) -> InputSearch:
        """Fewer scores predict faster, so they win a near tie."""
        if "input_ranks" in self.space.automatic:
            steps = in_step([grid.ranks for grid in self.space.inputs], from_end=True)
            self._try_in_turn("ranks", steps[1:], 10 * _TIE)
        return self

    def try_weights(self) -> InputSearch:
        if "input_weights" in self.space.automatic and len(self.space.inputs) > 1:
            for _ in range(_WEIGHT_STEPS):
                if not self._accept(self._best_penalty(self._reweighted(), self.best), -_TIE):
                    break
        return self

    def retargeted(self, sketch: Array, rest: Array | float, inputs: InputChoices) -> InputSearch:
        """A search with another sketch, at the best penalty for these inputs."""
        search = InputSearch(self.designs, sketch, rest)
        search.best = search._best_penalty(inputs, self.best)
        return search

    def unsmoothed(self) -> InputChoices:
        return _changed(self.best, "smoothing", [choice.smoothing for choice in self.start.inputs])

    def _try_in_turn(self, name: str, steps: Iterable[Sequence[Any]], slack: float) -> None:
        """Each step takes over more of the penalty's work, so a higher penalty is not tried."""
        for values in steps:
            trial = self._best_penalty(_changed(self.best, name, values), self.best, (-1,))
            self._accept(trial, slack)
            if self._error_of(trial) > (1 + _PLATEAU) * self.error:
                return

    def _accept(self, trial: Candidate, slack: float) -> bool:
        if wins := self._error_of(trial) < (1 + slack) * self.error:
            self.best = trial
        return wins

    def _best_penalty(
        self, inputs: InputChoices, start: Candidate | int, moves: Sequence[int] = (-1, 1)
    ) -> Candidate:
        """These inputs, at the penalty that lies downhill from `start` by each move in turn."""
        place = start if isinstance(start, int) else ALPHAS.index(start.alpha)
        error, _ = self._score(inputs, [place, place + moves[0]])
        while math.isinf(error) and place + 1 < len(ALPHAS):
            place += 1
            [error] = self._score(inputs, [place])
        for move in moves:
            while (neighbour := self._score(inputs, [place + move])[0]) < (1 - _TIE) * error:
                place, error = place + move, neighbour
        return self.start._replace(inputs=inputs, alpha=ALPHAS[place])

    def _reweighted(self) -> InputChoices:
        """Twice the step of MacKay's (1992) fixed point for the evidence, on the log scale."""
        inputs, weights = self.best.inputs, weights_of(self.best.inputs)
        ratios = self.designs.ridge(inputs).evidence_ratios(weights, self.best.alpha, self.target)
        weights = weights * ratios / (ratios.max() or 1)
        weights = np.maximum(weights / (math.sqrt(np.mean(weights**2)) or 1), 1e-3)
        # Two digits are plenty, and then rounding errors cannot move the model.
        return _changed(self.best, "weight", [float(f"{weight:.2g}") for weight in weights])

    def _error_of(self, trial: Candidate) -> float:
        return self._errors[trial.inputs][ALPHAS.index(trial.alpha)]

    def _score(self, inputs: InputChoices, places: Sequence[int]) -> list[float]:
        """The held-out sum of squares at each place in `ALPHAS`; infinite if it is not resolved."""
        errors = self._errors.setdefault(inputs, {})
        if new := [place for place in places if place not in errors and 0 <= place < len(ALPHAS)]:
            held_out_squares = self.designs.ridge(inputs).scorer(weights_of(inputs), self.target)

            def score(place: int) -> Array | None:
                self.designs.settings.tick()
                try:
                    return held_out_squares(ALPHAS[place])
                except np.linalg.LinAlgError:
                    return None

            each = parallel_map if len(self.target) >= _WORTH_A_THREAD else map
            for place, squares in zip(new, each(score, new), strict=True):
                errors[place] = math.inf
                if squares is not None:
                    trial = self.start._replace(inputs=inputs, alpha=ALPHAS[place])
                    self.squares[trial] = squares + self.rest
                    errors[place] = math.fsum(self.squares[trial])
        return [errors.get(place, math.inf) for place in places]


def _changed(trial: Candidate, name: str, values: Sequence[Any]) -> InputChoices:
    """The trial's inputs, each with a new value of one field."""
    pairs = zip(trial.inputs, values, strict=True)
    return tuple(choice._replace(**{name: value}) for choice, value in pairs)
