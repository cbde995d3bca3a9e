"""Minimising an `Objective`: from where, on how many rows, and again without each test set."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from mtot._gp.descent import Point, descend
from mtot._gp.objective import LOG_SCALE, Objective
from mtot._types import Array

# Starting values of the log signal-to-noise ratio, from almost no signal to almost no noise.
_LOG_SIGNALS = (-2.0, 1.0, 4.0, 8.0, 12.0)
_LOG_FINE_SCALES = (2.5, 5.5)  # log squared scales of the restarts at far shorter length scales
_SMOOTH_CHANGES = (0.0, 1.0, 2.0, 3.0)  # of the log squared scale
# The common logs of a restart with little noise, which is tried below this log amplitude.
_INTERPOLATING, _CLEAR = (-2.0, 5.0, LOG_SCALE), 8.0
_TOLERANCE = 3e-3  # stop once a step promises to lower the error by under 0.3%
_EVIDENT = 5.0  # a gain in log likelihood, which chance gives once in a thousand
_FIRST_STEP = 0.3  # the initial inverse Hessian is this times the identity


def learn(objectives: Sequence[Objective]) -> Point:
    """Minimise objectives on more and more rows, each from the last one's optimum and curvature."""
    first, last = objectives[0], objectives[-1]
    best = _isotropic(first, _LOG_SIGNALS[0], _LOG_SIGNALS[0], LOG_SCALE)
    for log in _LOG_SIGNALS[1:]:
        if (other := _isotropic(first, log, log, LOG_SCALE)).value >= best.value:
            break
        best = other
    best = descended(first, best)
    # Among many idle settings all may look like noise, unless the process is made to interpolate.
    if (
        first.components.is_setting.all()
        and first.recipe.by_likelihood
        and best.unknowns[1] < _CLEAR
    ):
        other = descended(first, _isotropic(first, *_INTERPOLATING))
        best = min(best, other, key=lambda point: point.value)
    while restart := _with_another_setting(first, best):
        best = descended(first, restart)
    for fewer, more in itertools.pairwise(objectives):
        inverse_hessian = best.inverse_hessian * len(fewer.rows) / len(more.rows)
        best = descended(more, best._replace(inverse_hessian=inverse_hessian))
    # At the usual length scale a fast oscillation looks like noise, which is a local optimum. So
    # restart if a far shorter length scale beats the result.
    for log in _LOG_FINE_SCALES if last.recipe.by_likelihood else ():
        if (other := _isotropic(last, *_LOG_SIGNALS[:2], log)).value < best.value:
            best = descended(last, other)
    # Given a length scale for each of many settings, it can also interpolate mere noise. So it
    # must beat a line with that much noise by one nat a setting, as in Akaike's criterion.
    if last.recipe.by_likelihood and best.unknowns[1] >= _CLEAR:
        logs = best.unknowns[0] - best.unknowns[1] + np.arange(3)
        line = min((_isotropic(last, log, -2.0, LOG_SCALE) for log in logs), key=lambda p: p.value)
        if line.value < best.value + _EVIDENT + last.components.is_setting.sum():
            best = descended(last, line)
    return best


def learn_from(objective: Objective, optimum: Point) -> Point:
    """From a Matérn covariance's optimum to a Gaussian one's, whose length scales are shorter."""
    direction, trials = np.r_[0, -2, 1, np.zeros(len(optimum.unknowns) - 3)], []
    for change in _SMOOTH_CHANGES:
        unknowns = (optimum.unknowns + change * direction).clip(*objective.bounds)
        trials.append(optimum._replace(unknowns=unknowns, value=objective.value(unknowns)))
    return descended(objective, min(trials, key=lambda point: point.value))


def evident_strengths(objective: Objective, unknowns: Array, value: float) -> Array:
    """The warps' strengths at an optimum; but zero where straightening one costs little.

    Where there is little noise, every column would otherwise get a slight warp that fits it.
    """
    strengths = unknowns[objective.n_factors :].copy()
    for k in np.flatnonzero(strengths):
        straight = unknowns * (np.arange(len(unknowns)) != objective.n_factors + k)
        strengths[k] *= objective.value(straight) > value + _EVIDENT
    return strengths


def descended(objective: Objective, start: Point) -> Point:
    # The criterion is n / 2 times a log error, so this tolerance is relative to the error.
    return descend(objective, start, objective.bounds, _TOLERANCE * len(objective.rows) / 2)


def _with_another_setting(objective: Objective, point: Point) -> Point | None:
    """A step of forward selection: the best setting to switch on, if that is evidently better.

    A setting that has faded out has no gradient left, so descent never finds a curved effect of it.
    """
    if not (objective.recipe.by_likelihood and objective.components.is_setting.all()):
        return None
    trials = [
        point._replace(unknowns=unknowns, value=objective.value(unknowns))
        for unknowns in objective.switched_on(point.unknowns)
    ]
    best = min(trials, key=lambda trial: trial.value, default=point)
    return best if best.value < point.value - _EVIDENT else None


def _isotropic(objective: Objective, *common: float) -> Point:
    unknowns = np.zeros(len(objective.bounds[0]))
    unknowns[:3] = common
    return Point(unknowns, objective.value(unknowns), _FIRST_STEP * np.eye(len(unknowns)))
