"""How far to trust the predictions for a block: their intervals, and the checks of `diagnose`."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mtot._data.blocks import Block
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.filled_inputs import allow_for_gaps
from mtot._diagnostics.monitor import Distances
from mtot._diagnostics.quantiles import exceeded_with
from mtot._model.model import Model
from mtot._types import Array


class Assessment(NamedTuple):
    """For each sample of a block. The variances are those of each entry's error."""

    inputs: list[Array]  # with their gaps filled
    distances: Distances | None  # if the model has been calibrated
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
    variance = _variance(model, diagnostics, inputs, distances)
    return Assessment(inputs, distances, predicted, variance, gap_variance)


def interval_block(
    model: Model, diagnostics: Diagnostics, level: float, band: bool, block: Block
) -> Array:
    """Of shape (n_samples, 2, ...): the lower bound, and the upper."""
    found, uncertainty = assess(model, diagnostics, block), diagnostics.uncertainty
    if diagnostics.deferred is None:
        own = uncertainty.student(level)
    else:
        own = diagnostics.errors.multiple(uncertainty, level, band)
    normal = NormalDist().inv_cdf(1 - (1 - level) / 2 / (uncertainty.variance.size if band else 1))
    centre = found.predicted
    width = np.sqrt(own**2 * found.variance + normal**2 * found.gap_variance).astype(centre.dtype)
    return np.stack([centre - width, centre + width], axis=1)


def control_limits(diagnostics: Diagnostics, level: float, with_residual: bool) -> Array:
    """For T², each input's Q and the residual: together they pass a usual sample at `level`."""
    monitor = diagnostics.calibration("diagnose").monitor
    chance = 1 - level ** (1 / (monitor.n_checks + with_residual))
    limits = [exceeded_with(monitor.held_t2, chance)]
    for subspace, held in zip(monitor.subspaces, monitor.held_q, strict=True):
        limits.append(subspace.floor + exceeded_with(held, chance))
    if with_residual:
        diagnostics.require_errors("the errors in y")
        limits.append(max(exceeded_with(diagnostics.errors.means, chance), 1.0))
    return np.array(limits)


def statistics_block(model: Model, diagnostics: Diagnostics, block: Block) -> Array:
    """In the order of `control_limits`; the residual's only if the block has the response."""
    found = assess(model, diagnostics, block)
    assert found.distances is not None
    columns = [found.distances.t2[:, None], found.distances.q]
    if len(block.arrays) > len(found.inputs):
        squares = standardized_residuals(model, block, found).reshape(len(columns[0]), -1) ** 2
        counts = np.sum(~np.isnan(squares), axis=1)
        columns.append((np.nansum(squares, axis=1) / np.where(counts, counts, np.nan))[:, None])
    return np.hstack(columns)


def diagnosis(keys: Sequence[str | int], statistics: Array, limits: Array) -> dict[str, Array]:
    names = ["t2", *(f"q_{key}" for key in keys), "residual"][: len(limits)]
    with np.errstate(all="ignore"):  # an input that was always zero has a limit of zero
        ratios = np.where(statistics == 0, 0.0, statistics / limits)
    unusual = np.asarray((ratios > 1).any(axis=1))
    cause = np.where(unusual, np.array(names)[np.nan_to_num(ratios).argmax(axis=1)], "")
    return dict(zip(names, ratios.T.copy(), strict=True)) | {"unusual": unusual, "cause": cause}


def standardized_residuals(model: Model, block: Block, found: Assessment) -> Array:
    y = block.arrays[len(found.inputs)]
    if not np.isfinite(y).all():
        block.reject(len(found.inputs), nan_allowed=model.imputers is not None)
    return np.asarray((y - found.predicted) / np.sqrt(found.variance + found.gap_variance))


def _variance(
    model: Model, diagnostics: Diagnostics, inputs: list[Array], distances: Distances | None
) -> Array:
    linear, own = diagnostics.uncertainties[0], diagnostics.uncertainty
    if own.leverage is not None:
        scores = np.hstack([model.linear.scores(j, x) for j, x in enumerate(inputs)])
        return np.asarray(np.multiply.outer(own.growth(scores), own.variance))
    if distances is None:
        return np.asarray(np.multiply.outer(np.ones(len(inputs[0])), own.variance))
    errors, novelty = diagnostics.errors, distances.novelty
    variance = np.multiply.outer(errors.base + errors.slope * novelty, own.variance)
    # Past the edge of the data, no residual vouches for the model. At twice that distance, it is
    # taken to miss by a further amount as large as all that the linear term leaves unexplained.
    beyond = np.maximum(np.sqrt(novelty / errors.edge) - 1, 0) ** 2
    return np.asarray(variance + np.multiply.outer(beyond, np.fmax(linear.variance, own.variance)))


def _gaps(model: Model, block: Block, j: int) -> Array | None:
    if model.imputers is None:
        return None
    gaps = np.isnan(block.arrays[j]) & ~np.isnan(model.linear.means[j])
    return gaps if gaps.any() else None
