"""Missing values in the response, imputed with the fit's predictions: an EM iteration."""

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

# Of EM for least squares, for the imputation that a fold's candidates share.
_FOLD_ITERATIONS, _FOLD_TOLERANCE = 30, 1e-2


def fit_observed(
    samples: Samples,
    subset: Subset,
    ensemble_weights: Mapping[Candidate, float],
    options: Options,
    tolerance: float = 0.0,
) -> LinearFit:
    """Alternate `fit_linear` and imputing the response by its predictions, until convergence.

    An imputed entry then has no residual, so this minimizes the loss of the observed entries. Plain
    EM crawls where most values are missing, so the predictions are extrapolated with Nesterov's
    momentum, which restarts if the loss rises (O'Donoghue and Candès, 2015).
    """
    fit = fit_linear(samples, subset, ensemble_weights, options, tolerance)
    if samples.missing_response is None:
        return fit
    losses, resolution = [fit.losses[-1]], next(iter(fit.members.values())).problem.resolution
    previous: Array | float = 0.0
    age = 0  # steps since a restart
    while len(losses) < options.max_iter:
        predicted = fit.term.predict(samples.arrays[:-1])
        assert predicted is not None
        momentum = max(age - 1, 0) / (age + 2)
        refilled = samples.refilled(predicted + momentum * (predicted - previous))
        [response] = measure(refilled, [subset.weights], [len(samples.arrays) - 1])
        subset = subset._replace(moments=subset.moments[:-1] + response.moments)
        trial = fit_linear(refilled, subset, ensemble_weights, options, tolerance, start=fit)
        is_settled = has_settled(
            trial.losses[-1], losses[-1] - trial.losses[-1], options.tol, resolution
        )
        if momentum and trial.losses[-1] > losses[-1]:
            age = 0
            continue
        fit, previous, age = trial, predicted, 0 if is_settled else age + 1
        losses.append(fit.losses[-1])
        if is_settled and not momentum:
            return replace(fit, losses=losses)
    return replace(fit, losses=losses, converged=False)


def fill_for_fold(
    samples: Samples, train: Array, widest: InputChoices, options: Options
) -> Samples:
    """Impute all the samples, using one training set alone. `train` is its sample weights."""
    return fill_response(fill_missing(samples, train, options)[0], train, widest, options)


def fill_response(
    samples: Samples, train: Array, widest: InputChoices, options: Options
) -> Samples:
    """Impute the response for a search, from inputs that are already filled.

    EM for every candidate would cost too much, so all share one imputation: that of least squares
    on the widest scores, stopped early. A candidate's CV error is then close to that of a refit,
    but not equal to it.
    """
    if samples.missing_response is None:
        return samples
    inputs = tuple(InputChoice(choice.ranks, (0.0,) * len(choice.ranks)) for choice in widest)
    n_modes = len(samples.shapes[-1])
    least_squares = Candidate(inputs, (None,) * n_modes, (0.0,) * n_modes)
    options = replace(options, solver="joint", max_iter=_FOLD_ITERATIONS, tol=_FOLD_TOLERANCE)
    [subset] = measure(samples, [train])
    return fit_observed(samples, subset, {least_squares: 1.0}, options).samples
