"""The inputs' choices, by plain ridge: the penalty, then smoothing, ranks and the inputs' weights.

All the inputs move in step, but for their weights, so neither their order nor their number matters.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mtot._caching import Recent, cached
from mtot._compress.design import InputScores
from mtot._compress.footprint import count_scores
from mtot._compress.input_bases import Projector
from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._kernels import gram
from mtot._kernels.threads import parallel_map
from mtot._linalg import leading_eigenpairs, slices_of, squared_norm
from mtot._search.ridge import Member, TallRidge, WideRidge, ridge_on
from mtot._search.space import Space, in_step
from mtot._search.table import Table
from mtot._types import Array

# Inputs have unit total variance, so these run from what a Gram matrix resolves to the null model.
ALPHAS = [10 ** (half / 2) for half in range(-28, 7)]
_SCANNED = range(6, 27, 4)  # of these; inputs at unlike scales leave plateaus between the minima
_TIE = 1e-4  # of the error
_CLEARLY_WORSE = 1.003
_WEIGHT_STEPS = 2
_WORTH_A_THREAD = 100  # rows


class Designs:
    """A table's scores under each choice of ranks and smoothing, of which a few are kept."""

    def __init__(self, table: Table, projectors: Sequence[Projector], space: Space) -> None:
        self.table, self.projectors, self.space = table, projectors, space
        self.columns = slices_of([projector.size for projector in projectors])
        self._ridges: Recent[WideRidge | TallRidge] = Recent(3)

    def ridge(self, inputs: InputChoices) -> WideRidge | TallRidge:
        def make() -> WideRidge | TallRidge:
            is_cut = any(
                c.ranks != s.ranks[0] for c, s in zip(inputs, self.space.inputs, strict=True)
            )
            projectors = self.with_bases if is_cut else self.projectors
            scores = (self.table.rows.scores[:, columns] for columns in self.columns)
            blocks = (own.scores for own in map(InputScores, projectors, scores, inputs))
            sizes = (
                count_scores(c.ranks, p.ranks) for c, p in zip(inputs, projectors, strict=True)
            )
            return ridge_on(blocks, sum(sizes), self.table)

        return self._ridges.get(tuple(choice[:2] for choice in inputs), make)

    def predictions(self, shares: Mapping[Candidate, float]) -> list[Array]:
        """Each split's held-out predictions by an average of plain ridges."""
        groups: dict[WideRidge | TallRidge, list[Member]] = {}
        for (inputs, _, _, alpha, _, _), share in shares.items():
            groups.setdefault(self.ridge(inputs), []).append((share, _weights(inputs), alpha))
        parts = (ridge.predictions(own, self.table.rows.response) for ridge, own in groups.items())
        totals = next(parts)
        for part in parts:
            for total, more in zip(totals, part, strict=True):
                total += more
        return self.table.centred(totals)

    @cached
    def with_bases(self) -> list[Projector]:
        """The projectors, with HOSVD bases for the inputs that are whole but may be truncated."""
        found = []
        for projector, columns, grid in zip(
            self.projectors, self.columns, self.space.inputs, strict=True
        ):
            if len(grid.ranks) > 1 and not any(grid.ranks[0]):
                x = self.table.rows.scores[:, columns].reshape(-1, *projector.ranks)
                pairs = (
                    leading_eigenpairs(gram(x, k), r or 1) for k, r in enumerate(grid.ranks[1], 1)
                )
                projector = replace(projector, reserve=[vectors for _, vectors in pairs])
            found.append(projector)
        return found


class InputSearch:
    """A coordinate search for one target (n_rows, m), which stands for the response."""

    def __init__(self, designs: Designs, target: Array, tick: Callable[[], object]) -> None:
        self.designs, self.target, self.tick = designs, target, tick
        self.start = self.best = designs.space.plainest().as_ridge()
        self.squares: dict[Candidate, Array] = {}  # of each trial, by split
        self.errors: dict[Candidate, float] = {}  # their sums; infinite if it was not resolved

    @property
    def error(self) -> float:
        return self.errors[self.best]

    def scan(self) -> None:
        """Find the penalty for the plainest inputs, in long strides and then in short ones."""
        inputs = self.start.inputs
        errors = self._errors(inputs, _SCANNED[::-1])
        step = next(
            s for s, e in zip(_SCANNED[::-1], errors, strict=True) if e <= min(errors) * (1 + _TIE)
        )
        self.best = self._descend(inputs, step, (-2, 2))
        self.best = self.descend(inputs)

    def run(self) -> None:
        """From the best so far, try whatever has been left to the search."""
        space = self.designs.space
        if "input_smoothing" in space.automatic:
            self._walk("smoothing", in_step([own.smoothing for own in space.inputs])[1:], -_TIE)
        if "input_ranks" in space.automatic:  # fewer scores predict faster, so they win a near tie
            self._walk("ranks", in_step([own.ranks for own in space.inputs], True)[1:], 10 * _TIE)
        if "input_weights" in space.automatic and len(space.inputs) > 1:
            for _ in range(_WEIGHT_STEPS):
                if not self._offer(self.descend(self._reweighted()), -_TIE):
                    break

    def descend(self, inputs: InputChoices, moves: Sequence[int] = (-1, 1)) -> Candidate:
        """These inputs at the best penalty that lies downhill from the best one so far."""
        return self._descend(inputs, ALPHAS.index(self.best.alpha), moves)

    def _descend(self, inputs: InputChoices, step: int, moves: Sequence[int]) -> Candidate:
        error, _ = self._errors(inputs, [step, step + moves[0]])
        while math.isinf(error) and step + 1 < len(ALPHAS):
            [error] = self._errors(inputs, [step := step + 1])
        for move in moves:
            while (other := self._errors(inputs, [step + move])[0]) < (1 - _TIE) * error:
                step, error = step + move, other
        return self.start._replace(inputs=inputs, alpha=ALPHAS[step])

    def _walk(self, name: str, steps: Iterable[Sequence[Any]], slack: float) -> None:
        """Each step takes over more of the penalty's work, so a higher one is not tried."""
        for values in steps:
            pairs = zip(self.best.inputs, values, strict=True)
            inputs = tuple(choice._replace(**{name: value}) for choice, value in pairs)
            found = self.descend(inputs, (-1,))
            if not self._offer(found, slack) and self.errors[found] > _CLEARLY_WORSE * self.error:
                return

    def _offer(self, candidate: Candidate, slack: float) -> bool:
        if wins := self.errors[candidate] < (1 + slack) * self.error:
            self.best = candidate
        return wins

    def _reweighted(self) -> InputChoices:
        """Twice the step of MacKay's (1992) fixed point for the evidence, on the log scale."""
        inputs, weights = self.best.inputs, _weights(self.best.inputs)
        ratios = self.designs.ridge(inputs).evidence_ratios(weights, self.best.alpha, self.target)
        weights = weights * ratios / (ratios.max() or 1)
        weights = np.maximum(weights / (math.sqrt(np.mean(weights**2)) or 1), 1e-3)
        # Two digits are plenty, and then rounding errors cannot move the model.
        pairs = zip(inputs, weights, strict=True)
        return tuple(choice._replace(weight=float(f"{weight:.2g}")) for choice, weight in pairs)

    def _errors(self, inputs: InputChoices, steps: Sequence[int]) -> list[float]:
        """The held-out sum of squares at each of these places in `ALPHAS`."""
        alphas = [ALPHAS[step] if 0 <= step < len(ALPHAS) else math.nan for step in steps]
        trials = [self.start._replace(inputs=inputs, alpha=alpha) for alpha in alphas]
        if new := [trial for trial in trials if trial.alpha > 0 and trial not in self.errors]:
            residuals = self.designs.ridge(inputs).scorer(_weights(inputs), self.target)

            def score(trial: Candidate) -> Array | None:
                self.tick()
                with contextlib.suppress(np.linalg.LinAlgError):
                    return np.array(list(map(squared_norm, residuals(trial.alpha))))
                return None

            each = parallel_map if len(self.target) >= _WORTH_A_THREAD else map
            for trial, squares in zip(new, each(score, new), strict=True):
                self.errors[trial] = math.inf
                if squares is not None:
                    self.squares[trial] = squares + self._rests
                    self.errors[trial] = float(self.squares[trial].sum())
        return [self.errors.get(trial, math.inf) for trial in trials]

    @cached
    def _rests(self) -> Array:
        return np.asarray(self.designs.table.rests.sum(axis=1))


def _weights(inputs: InputChoices) -> Array:
    return np.array([choice.weight for choice in inputs])
