"""Gaps in the response, filled with a fit's own predictions: an EM iteration."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from mtot._compress.moments import Subset, measure
from mtot._data.hyperparameters import Candidate, InputChoice, InputChoices, Options
from mtot._data.samples import Samples
from mtot._fit.driver import LinearFit, fit_linear
from mtot._missing.filling import fill_missing
from mtot._solve.convergence import has_settled
from mtot._types import Array

_FOLD_ITERATIONS = 10


def fit_observed(
    samples: Samples,
    subset: Subset,
    shares: Mapping[Candidate, float],
    options: Options,
    tolerance: float = 0.0,
) -> LinearFit:
    """`fit_linear`, then refill the gaps and fit again, until that gains nothing.

    A filled entry then has no residual, so the loss settles at that of the observed ones.
    """
    fit = fit_linear(samples, subset, shares, options, tolerance)
    if samples.missing_response is None:
        return fit
    losses, resolution = [fit.losses[-1]], next(iter(fit.members.values())).problem.resolution
    while len(losses) < options.max_iter:
        predicted = fit.term.predict(samples.arrays[:-1])
        assert predicted is not None
        samples = samples.refilled(predicted)
        [response] = measure(samples, [subset.weights], [len(samples.arrays) - 1])
        subset = subset._replace(moments=subset.moments[:-1] + response.moments)
        fit = fit_linear(samples, subset, shares, options, tolerance, start=fit)
        losses.append(fit.losses[-1])
        if has_settled(losses[-1], losses[-2] - losses[-1], options.tol, resolution):
            return replace(fit, losses=losses)
    return replace(fit, losses=losses, converged=False)


def fill_for_fold(
    samples: Samples, train: Array, widest: InputChoices, options: Options
) -> Samples:
    """The samples with all their gaps filled from one training side alone.

    An EM iteration for every candidate would cost too much, so all share one fill of the response:
    that of least squares on the widest scores, stopped early.
    """
    samples, _ = fill_missing(samples, train, options)
    if samples.missing_response is None:
        return samples
    inputs = tuple(InputChoice(choice.ranks, (0.0,) * len(choice.ranks)) for choice in widest)
    n_modes = len(samples.shapes[-1])
    least_squares = Candidate(inputs, (None,) * n_modes, (0.0,) * n_modes)
    options = replace(options, solver="joint", max_iter=_FOLD_ITERATIONS)
    [subset] = measure(samples, [train])
    return fit_observed(samples, subset, {least_squares: 1.0}, options).samples
