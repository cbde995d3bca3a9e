"""The inputs' choices, by plain ridge: the penalty and scaling, then weights, smoothing and ranks.

All the inputs move in step, but for their weights, so neither their order nor their number matters.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mtot._data.hyperparameters import Candidate, InputChoices, Options, ScaleRule
from mtot._kernels import row_squares
from mtot._kernels.threads import parallel_map
from mtot._linalg import sketch_columns
from mtot._search.designs import Designs, weights_of
from mtot._search.grids import ALPHAS
from mtot._search.rows import SplitSamples
from mtot._search.settings import Settings
from mtot._search.space import in_step
from mtot._types import Array

_LEAST_RESOLVED = ALPHAS.index(1e-14)  # by a Gram matrix
_MOST_CHOICES = 3  # of the inputs, in an average. Each has Gram matrices or factors of its own
_COARSE = range(29, 8, -6)  # places in ALPHAS; inputs in unlike units leave plateaus between minima
_COMPONENTS, _PROBES = 12, 6  # of the sketch
_TIE = 1e-4  # of the error
_PLATEAU = 3e-3  # a rise of the error that does not end the search along a grid
_SCALING_GAIN = 0.95  # of the error. Scaling changes what `diagnose` watches too, so it must pay
_STD_RATIO = 5.0  # between two channels, at which their units may well differ


class Trial(NamedTuple):
    inputs: InputChoices
    alpha: float


class InputSearch:
    """A coordinate search for the least held-out error on a sketch of y, (n_rows, ...)."""

    def __init__(self, designs: Designs, y: Array, rest: Array | float, start: Trial) -> None:
        """`rest` is each split's error that y does not show, and no ridge changes."""
        self.designs, self.space, self.rest = designs, designs.settings.space, rest
        self.target = sketch_columns(y.reshape(len(y), -1), _COMPONENTS, _PROBES)
        self.squares: dict[Trial, Array] = {}  # by split
        self.best = self._descend(*start)

    @property
    def error(self) -> float:
        return self._error(self.best)

    @property
    def is_at_limit(self) -> bool:
        return self.best.alpha <= ALPHAS[_LEAST_RESOLVED + 1]

    def sweep(self, with_ranks: bool = True) -> None:
        """The weights go first too, or idle inputs would decide the smoothing for all."""
        self._try_weights()
        if "input_smoothing" in self.space.automatic:
            self._try_in_turn("smoothing", in_step(self.space.grids["input_smoothing"])[1:], -_TIE)
        if with_ranks and "input_ranks" in self.space.automatic:
            # The steps end alike, at 1. Fewer scores predict faster, so they win a near tie.
            rising = in_step([grid[::-1] for grid in self.space.grids["input_ranks"]])
            self._try_in_turn("ranks", rising[-2::-1], 10 * _TIE)
        self._try_weights()

    def try_precisely(self) -> None:
        """The best inputs again, at penalties that a Gram matrix may not resolve."""
        self.designs.make_precise(self.best.inputs)
        self.squares.clear()
        self.best = self._descend(*self.best)

    def _try_weights(self) -> None:
        """Two double steps of MacKay's (1992) fixed point for the evidence, on the log scale."""
        for _ in range(2 * ("input_weights" in self.space.automatic and len(self.best.inputs) > 1)):
            inputs, alpha = self.best
            weights = weights_of(inputs)
            weights *= self.designs.ridge(inputs).evidence_ratios(weights, alpha, self.target)
            weights /= weights.max() or 1
            weights = np.maximum(weights / (math.sqrt(np.mean(weights**2)) or 1), 1e-3)
            # Two digits are plenty, and then rounding errors cannot move the model.
            inputs = changed(inputs, "weight", [float(f"{weight:.2g}") for weight in weights])
            if Trial(inputs, alpha) in self.squares:
                break
            if self._error(trial := self._descend(inputs, alpha)) >= (1 - _TIE) * self.error:
                break
            self.best = trial

    def _try_in_turn(self, name: str, steps: Iterable[Sequence[Any]], slack: float) -> None:
        """Until a step is clearly worse. It wins with less than 1 + `slack` of the best error."""
        for values in steps:
            trial = self._descend(changed(self.best.inputs, name, values), self.best.alpha)
            if self._error(trial) < (1 + slack) * self.error:
                self.best = trial
            if self._error(trial) > (1 + _PLATEAU) * self.error:
                return

    def _descend(self, inputs: InputChoices, alpha: float) -> Trial:
        """These inputs, at the penalty that lies downhill from `alpha` along `ALPHAS`.

        An `alpha` of NaN starts from the best of a coarse grid.
        """
        if self.squares:
            self.designs.keep([inputs, *leading_choices(sorted(self.squares, key=self._error))])
        residuals = self.designs.residuals(inputs, self.target)
        starts, known = [span.start for span in self.designs.table.spans], {}
        # Choices that suit a lower penalty than the user allows would be shrunk away at theirs.
        allowed = bisect.bisect(ALPHAS, self.space.grids["alphas"][0][0]) - 1
        least = max(allowed, 0 if self.designs.precise else _LEAST_RESOLVED)

        def score(place: int) -> Array | None:
            self.designs.settings.tick()
            try:
                return np.add.reduceat(row_squares(residuals({ALPHAS[place]: 1.0})), starts)
            except np.linalg.LinAlgError:
                return None

        def errors(*places: int) -> list[float]:
            new = [i for i in places if i not in known and least <= i < len(ALPHAS)]
            for place, squares in zip(new, parallel_map(score, new), strict=True):
                if squares is not None:
                    self.squares[Trial(inputs, ALPHAS[place])] = squares + self.rest
                known[place] = self._error(Trial(inputs, ALPHAS[place]))
            return [known.get(place, math.inf) for place in places]

        if math.isnan(alpha):
            coarse = np.array(errors(*_COARSE))
            place = _COARSE[np.argmax(coarse <= coarse.min() * (1 + _TIE))]  # the highest of a tie
            moves = [-2, 2, -1, 1]
        else:
            place, moves = ALPHAS.index(alpha), [-1, 1]
        while math.isinf(errors(place, place + moves[0])[0]) and place + 1 < len(ALPHAS):
            place += 1
        for move in moves:
            while errors(place + move)[0] < (1 - _TIE) * known[place]:
                place += move
        return Trial(inputs, ALPHAS[place])

    def _error(self, trial: Trial) -> float:
        """The held-out sum of squares; infinite if a Gram matrix cannot resolve it."""
        return math.fsum(self.squares.get(trial, [math.inf]))


def find_penalty(data: SplitSamples, settings: Settings) -> InputSearch:
    """A search that has found the penalty for whole inputs, which are scaled if that helps."""

    def search_with(options: Options) -> InputSearch:
        designs = Designs(data, replace(settings, options=options))
        y, rest = designs.table.rows.response, designs.table.rests.sum(axis=1)
        return InputSearch(designs, y, rest, Trial(designs.widest, math.nan))

    search = search_with(settings.options)
    if settings.tries_scaling and any(rules := unlike_modes(data, settings.options)):
        scaled = search_with(replace(settings.options, scaled_inputs=rules))
        return scaled if scaled.error < _SCALING_GAIN * search.error else search
    return search


def unlike_modes(data: SplitSamples, options: Options) -> tuple[ScaleRule, ...]:
    """For each input, the mode whose channels' standard deviations differ most, if clearly."""
    rules: list[ScaleRule] = []
    for j, basis in enumerate(options.bases):
        moments, shape = data.whole.moments[j], data.samples.shapes[j]
        varies = ~moments.are_constant(data.samples.stored_single[j])
        best, largest, variance = None, _STD_RATIO**2, (moments.squares * varies).reshape(shape)
        for mode in range(len(shape)) if isinstance(basis, str) and variance.any() else ():
            channels = variance.sum(axis=tuple(k for k in range(len(shape)) if k != mode))
            if (ratio := channels.max() / channels[channels > 0].min()) > largest:
                best, largest = (mode,), ratio
        rules.append(best)
    return tuple(rules)


def leading_choices(best_first: Iterable[Trial | Candidate]) -> list[InputChoices]:
    return list(dict.fromkeys(trial.inputs for trial in best_first))[:_MOST_CHOICES]


def changed(inputs: InputChoices, name: str, values: Sequence[Any]) -> InputChoices:
    """The inputs, each with a new value of one field."""
    pairs = zip(inputs, values, strict=True)
    return tuple(choice._replace(**{name: value}) for choice, value in pairs)
