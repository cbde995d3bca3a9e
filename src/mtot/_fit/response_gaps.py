"""Gaps in the response, filled with the fit's own predictions: an EM iteration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mtot._data.hyperparameters import Candidate, Options
from mtot._data.samples import Samples
from mtot._fit.imputation import Completed
from mtot._fit.regression import Regression, SolvedResponse
from mtot._solve.solver import has_settled
from mtot._types import Array


def refill_until_settled(
    regression: Regression, solved: SolvedResponse, missing: Array
) -> SolvedResponse:
    """Fill the gaps with their predictions and solve again, until that gains nothing.

    A filled entry then has no residual, so the loss settles at that of the observed ones.
    """
    options, samples, losses = regression.options, solved.samples, [solved.losses[-1]]
    *inputs, y = (np.asarray(array, samples.dtype, "C") for array in samples.arrays)
    resolution = solved.members[0].problem.resolution
    while len(losses) < options.max_iter:
        predicted = solved.model.predict(inputs)
        assert predicted is not None
        y = np.where(missing, predicted, y)
        solved = regression.solve_again(y, solved)
        losses.append(solved.losses[-1])
        if has_settled(losses[-1], losses[-2] - losses[-1], options.tol, resolution):
            return replace(solved, losses=losses)
    return replace(solved, losses=losses, converged=False)


def refilled(completed: Completed, weights: Array, pilot: Candidate, options: Options) -> Samples:
    """The samples with the response's gaps filled by a pilot fit to its observed entries."""
    if completed.missing is None:
        return completed.samples
    regression = Regression(completed.samples, weights / weights.sum(), {pilot: 1.0}, options)
    return refill_until_settled(regression, regression.solve(), completed.missing).samples
