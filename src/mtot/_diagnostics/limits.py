"""From a level, to the multiples that set intervals and to the control limits."""

from __future__ import annotations

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.error_learning import without_wild
from mtot._diagnostics.quantiles import exceeded_with, tabulate
from mtot._model.model import Model
from mtot._model.term import RecentErrors
from mtot._types import Array

_FIT_IS_WORTH = 8  # runs


class Multiples(NamedTuple):
    """Of a standard deviation."""

    own: float  # for the model's errors
    normal: float  # for those of filling gaps


def interval_multiples(
    diagnostics: Diagnostics, model: Model, level: float, band: bool
) -> Multiples:
    uncertainty = diagnostics.uncertainty
    diagnostics.require_errors("an interval")
    if band:
        diagnostics.calibration("band=True")
    if diagnostics.deferred is None:
        own = uncertainty.student(level)
    else:
        own = diagnostics.errors.multiple(uncertainty, level, band)
    if recent := model.recent_errors:
        table = tabulate(recent.largest if band else recent.entries, sure_count=1)
        own = _blend(own**2, exceeded_with(table, 1 - level), recent) ** 0.5
    count = uncertainty.variance.size if band else 1
    return Multiples(own, NormalDist().inv_cdf(1 - (1 - level) / 2 / count))


def control_limits(
    diagnostics: Diagnostics, model: Model, level: float, with_residual: bool
) -> Array:
    """For T², each input's Q, any residual, and the doubt, which counts as part of T².

    Together they pass a usual sample at `level`.
    """
    monitor, has_predictive_variance = (
        diagnostics.calibration("diagnose").monitor,
        diagnostics.has_predictive_variance,
    )
    chance = 1 - level ** (1 / (monitor.n_checks + with_residual + has_predictive_variance))
    limits = [exceeded_with(monitor.held_t2, chance)]
    for subspace, held in zip(monitor.subspaces, monitor.held_q, strict=True):
        limits.append(subspace.floor + exceeded_with(held, chance))
    if with_residual:
        diagnostics.require_errors("the errors in y")
        limit = exceeded_with(diagnostics.errors.means, chance)
        if recent := model.recent_errors:
            lately = exceeded_with(tabulate(without_wild(recent.means)), chance)
            limit = _blend(limit, lately, recent)
        limits.append(max(limit, 1.0))
    return np.array(
        [*limits, diagnostics.errors.variance_limit(chance) if has_predictive_variance else np.inf]
    )


def recent_share(recent: RecentErrors | None) -> float:
    """In a geometric mean with what was known at fit, which is worth a few runs."""
    return recent.n_runs / (recent.n_runs + _FIT_IS_WORTH) if recent else 0.0


def _blend(at_fit: float, lately: float, recent: RecentErrors) -> float:
    share = recent_share(recent)
    return float(at_fit ** (1 - share) * (lately or 1e-6 * at_fit) ** share)
