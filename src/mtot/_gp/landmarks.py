"""The samples that nonlinear members hold in memory.

They are the landmarks, the rows on which held-out errors are measured, and, the first few of them,
those from which the hyperparameters are learned. Only sums are taken over all the other samples.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mtot._caching import cached
from mtot._compress.input_bases import Projector, learn_projectors
from mtot._compress.scores import unit_scores
from mtot._data.hyperparameters import InputChoices, Options
from mtot._data.schema import Schema
from mtot._data.splits import Splits
from mtot._data.subsample import blocks_of, first_holders, in_priority
from mtot._fit.driver import LinearFit
from mtot._gp.components import Components
from mtot._gp.features import Covariance
from mtot._gp.objective import Target, expected_at_missing
from mtot._gp.settings import find_settings
from mtot._gp.warps import Warp, WarpFamily, warped
from mtot._kernels import matmul
from mtot._machine import check_memory
from mtot._search.rows import Rows
from mtot._search.table import Table
from mtot._types import Array

# An exact process on the most costs about as much as an approximate one on the usual number.
MOST_LANDMARKS, _USUAL_LANDMARKS = 3000, 2000
_LEARNING_ROWS = (200, 600)  # the first brings the hyperparameters near, at a 27th of the cost
_COPIES = 6  # of their responses, that the work needs at once


class View(NamedTuple):
    components: Components
    points: Array  # of the landmarks


class Landmarks:
    def __init__(
        self,
        schema: Schema,
        linear: LinearFit,
        splits: Splits,
        choices: InputChoices,
        options: Options,
    ) -> None:
        """The samples are the linear fit's, so any missing responses hold its predictions."""
        self.samples, subset = linear.samples, linear.subset
        self.fit_intercept, self.choices = options.fit_intercept, choices
        self.shape = self.samples.shapes[-1]
        # A sample of average weight has unit noise.
        count = np.count_nonzero(subset.weights)
        self.weights = subset.weights * count
        self.splits = splits.joined()._replace(weights=self.weights)
        [self.projectors] = learn_projectors(self.samples, [subset], [choices], options)
        self.response_shift = subset.moments[-1].mean * options.fit_intercept

        order = in_priority(self.weights, self.splits.held)
        self.are_all = len(order) <= MOST_LANDMARKS
        self.rows = np.sort(order if self.are_all else order[:_USUAL_LANDMARKS])
        most = min(len(order), _LEARNING_ROWS[-1])
        counts = [count for count in _LEARNING_ROWS if 1.5 * count <= most]
        self.learning = [np.flatnonzero(np.isin(self.rows, order[:n])) for n in (*counts, most)]
        n, size = len(self.rows), len(self.response_shift)
        check_memory(
            8 * _COPIES * n * (size + min(n, size)),
            f"the nonlinear members' work on {n:,} responses",
            "Fit them to a coarser response, or to fewer samples.",
        )
        self.warps: dict[int, Warp] = {}
        self.scores, self.response = self.read(self.rows)
        self.are_settings = find_settings(schema, self.projectors, self.scores)

    def read(self, rows: Array) -> tuple[list[Array], Array]:
        """These samples' scores, and their flat responses less the shift."""
        convert = functools.partial(_scores_and_response, self.scorer, self.response_shift)
        *scores, response = self.samples.take(rows, range(len(self.samples.arrays)), convert)
        return scores, response

    @property
    def scorer(self) -> Callable[[Sequence[Array]], list[Array]]:
        """From inputs to their scores, through the warps. Dask may send it to other processes."""
        return functools.partial(_warped_scores, self.projectors, self.warps)

    def warp_family(self) -> WarpFamily:
        use = np.flatnonzero(self.are_settings).tolist()
        arrays = self.samples.take(self.rows, use) if use else []
        flat = {j: x.reshape(len(x), -1).astype(float) for j, x in zip(use, arrays, strict=True)}
        return WarpFamily(flat, self.weights[self.rows])

    def warp(self, family: WarpFamily, strengths: Array) -> None:
        """Apply these warps from now on."""
        self.warps = family.warps(strengths)
        for j, warp in self.warps.items():
            x = warp.compiled(family.inputs[j]).reshape(-1, *self.projectors[j].shape)
            [self.scores[j]] = unit_scores([self.projectors[j]], [x])

    @property
    def is_wide(self) -> bool:
        """Whether members predict the weights of the landmarks' responses, as these are fewer."""
        return self.is_exact and len(self.response) < self.response.shape[1]

    @property
    def is_exact(self) -> bool:
        return self.are_all and bool(self.splits.train.max() == 1)

    @cached
    def table(self) -> Table:
        """Their responses, for the members' held-out errors. Any refilling must come first."""
        sqrt_weights = np.sqrt(self.weights[self.rows])
        response = self.response
        if abs(sqrt_weights - 1).max() > 1e-12:
            response = response * sqrt_weights[:, None]
        rows = Rows(sqrt_weights, (), response, self.rows, np.zeros(response.shape[1]))
        return Table(rows, self.rows, self.samples, self.splits, self.fit_intercept)

    def predictions(self, held_out: Iterable[Array]) -> Iterator[Array]:
        """A member's held-out predictions, weighted and centred as that table's responses are."""
        for split, predicted in enumerate(held_out):
            predicted = predicted * self.table.rows.intercept[self.table.held[split], None]
            yield self.table.centred(
                matmul(predicted, self.response) if self.is_wide else predicted, split
            )

    def view(self, choices: InputChoices) -> View:
        weights = self.weights[self.rows]
        sqrt_weights = np.sqrt(weights / weights.sum())[:, None]
        components = Components(
            self.projectors, [z * sqrt_weights for z in self.scores], choices, self.are_settings
        )
        return View(components, components.points(self.scores))

    def target(self, learning: Array) -> Target:
        """Each learning row is held out with the first split that holds it, if any does."""
        rows = self.rows[learning]
        blocks = blocks_of(first_holders(self.splits.held[:, rows]))
        response = self.response if len(rows) == len(self.rows) else self.response[learning]
        return Target.of(response, self.weights[rows], blocks, self.fit_intercept)

    def refill(self, components: Components, covariance: Covariance) -> None:
        """Fill the missing responses with their expectation under this covariance.

        That leaves them out of the fit. It is done for as many samples at once as are landmarks.
        """
        missing, used = self.samples.missing_response, np.flatnonzero(self.weights)
        assert missing is not None
        expected = np.zeros((len(missing), missing[0].size))
        count = math.ceil(len(used) / MOST_LANDMARKS)
        for rows in (used[i::count] for i in range(count)):
            scores, y = self.read(rows)
            matrix = covariance.matrix(components.points(scores))
            is_missing = missing[rows].reshape(y.shape)
            expected[rows] = expected_at_missing(
                matrix, self.weights[rows], y, is_missing, self.fit_intercept
            )
        self.samples = self.samples.refilled(
            (expected + self.response_shift).reshape(missing.shape)
        )
        self.scores, self.response = self.read(self.rows)


def _warped_scores(
    projectors: Sequence[Projector], warps: Mapping[int, Warp], inputs: Sequence[Array]
) -> list[Array]:
    return unit_scores(projectors, warped(warps, inputs))


def _scores_and_response(
    scorer: Callable[[Sequence[Array]], list[Array]], shift: Array, arrays: list[Array]
) -> list[Array]:
    *inputs, y = arrays
    return [*scorer(inputs), y.reshape(len(y), -1) - shift]
