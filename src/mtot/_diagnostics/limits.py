"""From a confidence level, to the critical values of intervals and to the control limits."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.error_learning import drop_outliers
from mtot._diagnostics.quantiles import exceeded_with, tabulate
from mtot._model.model import Model
from mtot._model.term import RecentErrors
from mtot._types import Array

_PRIOR_RUNS = 8  # the weight of the training set's quantiles, in runs seen by `update`


class Multiples(NamedTuple):
    """Critical values, in standard deviations."""

    model: float  # for the model's errors
    imputation: float  # for imputation errors, which are taken as normal


def interval_multiples(
    diagnostics: Diagnostics, model: Model, confidence: float, band: bool
) -> Multiples:
    """For one entry, or for a simultaneous `band`, whose normal quantile is Bonferroni's."""
    uncertainty = diagnostics.uncertainty
    diagnostics.require_errors("an interval")
    if band:
        diagnostics.calibration("band=True")
    if diagnostics.deferred is None:
        multiple = uncertainty.student(confidence)
    else:
        multiple = diagnostics.errors.multiple(uncertainty, confidence, band)
    if recent := model.recent_errors:
        table = tabulate(recent.largest if band else recent.entries, sure_count=1)
        multiple = _blend(multiple**2, exceeded_with(table, 1 - confidence), recent) ** 0.5
    count = uncertainty.variance.size if band else 1
    return Multiples(multiple, NormalDist().inv_cdf(1 - (1 - confidence) / 2 / count))


def control_limits(
    diagnostics: Diagnostics, model: Model, confidence: float, with_residual: bool
) -> Array:
    """Limits for T², each input's Q, any residual, and last the predictive variance.

    An in-control sample passes them all with probability `confidence`. By Šidák's rule each has a
    false alarm rate of ``1 - confidence^(1 / k)``, for k effectively independent checks.
    """
    monitor = diagnostics.calibration("diagnose").monitor
    has_predictive_variance = diagnostics.has_predictive_variance
    alarm_rate = 1 - confidence ** (
        1 / (monitor.n_checks + with_residual + has_predictive_variance)
    )
    limits = [exceeded_with(monitor.held_t2, alarm_rate)]
    for subspace, quantiles in zip(monitor.subspaces, monitor.held_q, strict=True):
        limits.append(subspace.floor + exceeded_with(quantiles, alarm_rate))
    if with_residual:
        diagnostics.require_errors("the errors in y")
        limit = exceeded_with(diagnostics.errors.means, alarm_rate)
        if recent := model.recent_errors:
            recent_limit = exceeded_with(tabulate(drop_outliers(recent.means)), alarm_rate)
            limit = _blend(limit, recent_limit, recent)
        limits.append(max(limit, 1.0))
    return np.array(
        [
            *limits,
            diagnostics.errors.variance_limit(alarm_rate) if has_predictive_variance else np.inf,
        ]
    )


def recent_weight(recent: RecentErrors | None) -> float:
    """The weight of the recent errors, in a geometric mean with those at fit."""
    return recent.n_runs / (recent.n_runs + _PRIOR_RUNS) if recent else 0.0


def _blend(at_fit: float, from_recent: float, recent: RecentErrors) -> float:
    weight = recent_weight(recent)
    at_fit = at_fit or from_recent  # a fit without any error says nothing of their distribution
    return float(at_fit ** (1 - weight) * (from_recent or 1e-6 * at_fit) ** weight)
