"""How far to trust the predictions for a block: their intervals, and the checks of `diagnose`."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple, TypeVar, cast

import numpy as np

from mtot._data.blocks import Block
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.error_learning import PAST_THE_EDGE, without_wild
from mtot._diagnostics.filled_inputs import allow_for_gaps
from mtot._diagnostics.monitor import Distances
from mtot._diagnostics.noise import noise_features
from mtot._diagnostics.quantiles import exceeded_with, tabulate
from mtot._diagnostics.uncertainty import ErrorQuantiles
from mtot._model.model import Model, RecentErrors
from mtot._types import Array

_Size = TypeVar("_Size", float, Array)

_FIT_IS_WORTH = 8  # runs


class Assessment(NamedTuple):
    """For each sample of a block. The variances are those of each entry's error."""

    inputs: list[Array]  # with their gaps filled
    distances: Distances | None  # if the model has been calibrated
    doubts: Array | None  # if the model has any
    predicted: Array
    variance: Array
    gap_variance: Array | float  # which the filling adds


def assess(model: Model, diagnostics: Diagnostics, block: Block) -> Assessment:
    inputs = [model.filled(block, j) for j in range(len(model.linear.means))]
    predicted, distances = model.predict(inputs), None
    gap_variance: Array | float = 0.0
    if diagnostics.deferred is not None:
        calibration = diagnostics.calibration()
        gaps = [_gaps(model, block, j) for j in range(len(inputs))]
        distances = calibration.monitor.distances(inputs, gaps)
        gap_variance = allow_for_gaps(model, calibration, inputs, gaps, distances)
    has_doubts = (
        distances is not None
        and diagnostics.has_intervals
        and diagnostics.errors.doubts is not None
    )
    doubts = model.doubt(inputs) if has_doubts else None
    found = Assessment(
        inputs, distances, doubts, predicted, diagnostics.uncertainty.variance, gap_variance
    )
    return found._replace(variance=_variance(model, diagnostics, found))


def interval_block(
    model: Model, diagnostics: Diagnostics, level: float, band: bool, block: Block
) -> Array:
    """Of shape (n_samples, 2, ...): the lower bound, and the upper."""
    found, uncertainty = assess(model, diagnostics, block), diagnostics.uncertainty
    if diagnostics.deferred is None:
        own = uncertainty.student(level)
    else:
        own = diagnostics.errors.multiple(uncertainty, level, band)
    if recent := model.recent_errors:
        table = tabulate(recent.largest if band else recent.entries, sure_count=1)
        own = _blend(own**2, exceeded_with(table, 1 - level), recent) ** 0.5
    normal = NormalDist().inv_cdf(1 - (1 - level) / 2 / (uncertainty.variance.size if band else 1))
    centre = found.predicted
    width = np.sqrt(own**2 * found.variance + normal**2 * found.gap_variance).astype(centre.dtype)
    return np.stack([centre - width, centre + width], axis=1)


def control_limits(
    model: Model, diagnostics: Diagnostics, level: float, with_residual: bool
) -> Array:
    """For T², each input's Q, any residual, and the doubt, which counts as part of T².

    Together they pass a usual sample at `level`.
    """
    monitor = diagnostics.calibration("diagnose").monitor
    has_doubts = diagnostics.has_intervals and diagnostics.errors.doubts is not None
    chance = 1 - level ** (1 / (monitor.n_checks + with_residual + has_doubts))
    limits = [exceeded_with(monitor.held_t2, chance)]
    for subspace, held in zip(monitor.subspaces, monitor.held_q, strict=True):
        limits.append(subspace.floor + exceeded_with(held, chance))
    if with_residual:
        diagnostics.require_errors("the errors in y")
        limit = exceeded_with(diagnostics.errors.means, chance)
        if recent := model.recent_errors:
            limit = _blend(
                limit, exceeded_with(tabulate(without_wild(recent.means)), chance), recent
            )
        limits.append(max(limit, 1.0))
    return np.array([*limits, diagnostics.errors.doubt_limit(chance) if has_doubts else np.inf])


def checks_block(model: Model, diagnostics: Diagnostics, limits: Array, block: Block) -> Array:
    return checks_of(model, block, assess(model, diagnostics, block), limits)


def checks_of(model: Model, block: Block, found: Assessment, limits: Array) -> Array:
    """Each check over its limit; the residual's only if the block has the response."""
    assert found.distances is not None
    columns = [found.distances.t2[:, None], found.distances.q]
    if len(block.arrays) > len(found.inputs):
        squares = standardized_residuals(model, block, found).reshape(len(columns[0]), -1) ** 2
        counts = np.sum(~np.isnan(squares), axis=1)
        columns.append((np.nansum(squares, axis=1) / np.where(counts, counts, np.nan))[:, None])
    statistics = np.hstack(columns)
    with np.errstate(all="ignore"):  # an input that was always zero has a limit of zero
        ratios = np.where(statistics == 0, 0.0, statistics / limits[:-1])
    if found.doubts is not None:  # a filled gap may well lie in a hole
        is_whole = ~np.broadcast_to(found.gap_variance, found.predicted.shape).reshape(
            len(ratios), -1
        ).any(axis=1)
        ratios[:, 0] = np.maximum(ratios[:, 0], is_whole * found.doubts / limits[-1])
    return ratios


def diagnosis(keys: Sequence[str | int], ratios: Array) -> dict[str, Array]:
    names = ["t2", *(f"q_{key}" for key in keys), "residual"][: ratios.shape[1]]
    unusual = np.asarray((ratios > 1).any(axis=1))
    cause = np.where(unusual, np.array(names)[np.nan_to_num(ratios).argmax(axis=1)], "")
    return dict(zip(names, ratios.T.copy(), strict=True)) | {"unusual": unusual, "cause": cause}


def standardized_residuals(model: Model, block: Block, found: Assessment) -> Array:
    y = block.arrays[len(found.inputs)]
    if not np.isfinite(y).all():
        block.reject(len(found.inputs), nan_allowed=model.imputers is not None)
    return np.asarray((y - found.predicted) / np.sqrt(found.variance + found.gap_variance))


def _variance(model: Model, diagnostics: Diagnostics, found: Assessment) -> Array:
    linear, own, distances = diagnostics.uncertainties[0], diagnostics.uncertainty, found.distances
    # What follows the noise, and what follows the distance from the training data.
    noise, far = (
        np.multiply.outer(np.ones(len(found.predicted)), own.variance),
        np.ones(len(found.predicted)),
    )
    beyond: Array | float = 0.0
    if own.leverage is not None:
        far = own.growth(
            np.hstack([model.linear.scores(*pair) for pair in enumerate(found.inputs)])
        )
    if distances is not None and diagnostics.has_intervals:
        noise = _noise(diagnostics.errors, own.variance, found)
        if own.leverage is None:
            errors = diagnostics.errors
            far = errors.base + errors.slope * distances.novelty
            # Past the edge of the data, no residual vouches for the model. At twice that distance,
            # it is taken to miss by a further amount as large as all that the linear term leaves.
            excess = np.maximum(np.sqrt(distances.novelty / errors.edge) - 1, 0)
            beyond = np.multiply.outer(excess**2, np.fmax(linear.variance, own.variance))
    variance = (noise.T * far).T + beyond
    if recent := model.recent_errors:  # which say more than the distance from older data does
        variance = _blend(variance, (noise.T * recent.growth(found.inputs)).T, recent)
    return np.asarray(variance)


def _noise(errors: ErrorQuantiles, variance: Array, found: Assessment) -> Array:
    assert found.distances is not None
    growth = np.ones(len(found.predicted))
    if errors.by_sample is not None:
        growth = errors.by_sample.factors(noise_features(found.distances.components, found.doubts))
    if found.doubts is not None:  # in a hole, which no held-out sample has seen
        excess = np.maximum(found.doubts - errors.doubt_limit(PAST_THE_EDGE), 0)
        growth *= 1 + excess / errors.doubt_limit(0.5)
    noise = np.multiply.outer(growth, variance)
    if errors.by_level is not None:
        noise *= errors.by_level.factors(found.predicted, variance)
    return np.asarray(noise)


def _blend(at_fit: _Size, lately: _Size, recent: RecentErrors) -> _Size:
    """A geometric mean, in which what was known at fit is worth a few runs."""
    share = recent.n_runs / (recent.n_runs + _FIT_IS_WORTH)
    return cast(_Size, at_fit ** (1 - share) * (lately + 1e-6 * at_fit * (lately == 0)) ** share)


def _gaps(model: Model, block: Block, j: int) -> Array | None:
    if model.imputers is None:
        return None
    gaps = np.isnan(block.arrays[j]) & ~np.isnan(model.linear.means[j])
    return gaps if gaps.any() else None
