"""The samples that nonlinear members hold in memory.

They are the landmarks, the rows on which held-out errors are measured, and, the first few of them,
those from which the hyperparameters are learned. Only sums are taken over all the other samples.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from mtot._compress.components import Components
from mtot._compress.features import Covariance, unit_scores
from mtot._compress.input_bases import Projector, learn_projectors
from mtot._compress.moments import measure
from mtot._data.hyperparameters import InputChoices, Options
from mtot._data.samples import Samples
from mtot._fit.imputation import has_gaps
from mtot._fit.witnesses import MOST_BLOCKS, Witnesses, blocks_of, first_holders, in_priority
from mtot._model.fitted import FittedModel
from mtot._search.splits import Splits
from mtot._solve.covariance_learning import Target, expected_at_gaps
from mtot._types import Array

MOST_LANDMARKS = 2000
_MOST_LEARNING_ROWS = 600


class Landmarks:
    def __init__(
        self,
        samples: Samples,
        weights: Array,
        splits: Splits,
        choices: InputChoices,
        linear: FittedModel,
        options: Options,
        witnesses: Witnesses,
    ) -> None:
        self.witnesses = witnesses
        self.options, self.choices, self.shape = options, choices, samples.shapes[-1]
        self.samples, self.missing = _filled(samples, linear)
        # A sample of average weight has unit noise.
        unit = weights.sum() / np.count_nonzero(weights)
        self.weights = weights / unit
        self.splits = Splits(*(side / unit for side in splits.at_most(MOST_BLOCKS)))

        shares = (weights / weights.sum())[None]
        [moments] = measure(self.samples, shares)
        [self.projectors] = learn_projectors(self.samples, shares, [moments], [choices], options)
        self.response_shift = moments[-1].mean * options.fit_intercept

        order = in_priority(self.weights, self.splits.held)
        self.rows = np.sort(order[:MOST_LANDMARKS])
        self.learning = np.flatnonzero(np.isin(self.rows, order[:_MOST_LEARNING_ROWS]))
        self.are_all = len(self.rows) == len(order)
        self.scores, self.response = self.read(self.rows)

    def read(self, rows: Array) -> tuple[list[Array], Array]:
        """These samples' scores, and their flat responses less the shift."""
        convert = functools.partial(_scores_and_response, self.projectors, self.response_shift)
        *scores, response = self.samples.take(rows, range(len(self.samples.arrays)), convert)
        return scores, response

    def components(self, choices: InputChoices) -> Components:
        weights = self.weights[self.rows]
        roots = np.sqrt(weights / weights.sum())[:, None]
        return Components(self.projectors, [z * roots for z in self.scores], choices)

    def target(self) -> Target:
        """Each learning row is held out with the first split that holds it, if any does."""
        rows = self.rows[self.learning]
        blocks = blocks_of(first_holders(self.splits.held[:, rows]))
        response = self.response[self.learning]
        return Target.of(response, self.weights[rows], blocks, self.options.fit_intercept)

    def refill(self, components: Components, covariance: Covariance) -> None:
        """Fill the response's gaps with their expectation under this covariance.

        That leaves them out of the fit. It is done for as many samples at once as are landmarks.
        """
        assert self.missing is not None
        *inputs, y = self.samples.arrays
        y, used = y.copy(), np.flatnonzero(self.weights)
        count = math.ceil(len(used) / MOST_LANDMARKS)
        for rows in (used[i::count] for i in range(count)):
            scores, response = self.read(rows)
            matrix = covariance.matrix(components.points(scores))
            gaps = self.missing[rows].reshape(response.shape)
            filled = expected_at_gaps(
                matrix, self.weights[rows], response, gaps, self.options.fit_intercept
            )
            y[rows] = np.where(
                self.missing[rows], (filled + self.response_shift).reshape(-1, *self.shape), y[rows]
            )
        self.samples = self.samples.replaced([*inputs, y])
        self.scores, self.response = self.read(self.rows)


def _filled(samples: Samples, linear: FittedModel) -> tuple[Samples, Array | None]:
    """The samples with their gaps filled by the linear model, and where the response had any."""
    if linear.imputers is None or not has_gaps(samples):
        return samples, None
    *inputs, y = (np.asarray(array, samples.dtype, "C") for array in samples.arrays)
    inputs = [imputer.fill(x) for imputer, x in zip(linear.imputers, inputs, strict=True)]
    missing, predicted = np.isnan(y), linear.predict(inputs)
    assert predicted is not None
    filled = samples.replaced([*inputs, np.where(missing, np.nan_to_num(predicted), y)])
    return filled, missing if missing.any() else None


def _scores_and_response(
    projectors: Sequence[Projector], shift: Array, arrays: list[Array]
) -> list[Array]:
    *inputs, y = arrays
    return [*unit_scores(projectors, inputs), y.reshape(len(y), -1) - shift]
