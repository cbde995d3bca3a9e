"""How far to trust the predictions for a block: their intervals, and the checks of `diagnose`."""

from __future__ import annotations

from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mtot._data.blocks import Block
from mtot._linalg import column_squares
from mtot._model.fitted import FittedModel
from mtot._model.monitor import Distances
from mtot._model.on_blocks import checked_input, predict_block, predict_finite
from mtot._model.quantiles import exceeded_with
from mtot._model.uncertainty import Calibration
from mtot._types import Array

_ALLOWANCE = 3.0  # standard deviations of a distance that the filling of gaps is allowed to cause


class Assessment(NamedTuple):
    """For each sample of a block. The variances are those of each entry's error."""

    inputs: list[Array]  # with their gaps filled
    gaps: list[Array | None]
    distances: Distances
    predicted: Array
    variance: Array
    gap_variance: Array | float  # which the filling adds


def assess(fitted: FittedModel, block: Block) -> Assessment:
    calibration, n_inputs = fitted.require_calibration("this"), len(fitted.schema.shapes)
    inputs = [checked_input(fitted, block, j) for j in range(n_inputs)]
    gaps = [_gaps(fitted, block, j) for j in range(n_inputs)]
    predicted = predict_finite(fitted, inputs)
    distances = calibration.monitor.distances(inputs, gaps)
    gap_variance = np.zeros(predicted.shape) if any(gap is not None for gap in gaps) else 0.0
    for rows, own_gaps in _by_pattern(gaps):
        assert isinstance(gap_variance, np.ndarray)
        errors = _filling_errors(fitted, calibration, own_gaps)
        _discount(distances, rows, calibration, errors, own_gaps)
        # A linear model's errors do not depend on the sample.
        for alike in [rows] if fitted.nonlinear is None else rows[:, None]:
            gap_variance[alike] = _effect(fitted, [x[alike[:1]] for x in inputs], errors)
    variance = _variance(fitted, inputs, distances.novelty)
    return Assessment(inputs, gaps, distances, predicted, variance, gap_variance)


def interval_block(fitted: FittedModel, block: Block, level: float, band: bool) -> Array:
    """Of shape (n_samples, 2, ...): the lower bound, and the upper."""
    uncertainty = fitted.uncertainty
    if fitted.calibration is None:  # a model of format 1, or of very few samples
        centre, variance = predict_block(fitted, block), uncertainty.variance
        if uncertainty.leverage is not None:
            growth = _leverage(fitted, [checked_input(fitted, block, j) for j in block.arrays])
            variance = np.multiply.outer(growth, variance)
        width = uncertainty.student(level) * np.sqrt(variance)
    else:
        found = assess(fitted, block)
        own = fitted.error_sizes.multiple(uncertainty, level, band)
        normal = NormalDist().inv_cdf(
            1 - (1 - level) / 2 / (uncertainty.variance.size if band else 1)
        )
        centre = found.predicted
        width = np.sqrt(own**2 * found.variance + normal**2 * found.gap_variance)
    width = np.asarray(width, centre.dtype)
    return np.stack([centre - width, centre + width], axis=1)


def control_limits(fitted: FittedModel, level: float, with_residual: bool) -> Array:
    """For T², each input's Q and the residual: together they pass a usual sample at `level`."""
    monitor = fitted.require_calibration("diagnose").monitor
    chance = 1 - level ** (1 / (monitor.n_checks + with_residual))
    limits = [exceeded_with(monitor.held_t2, chance)]
    for subspace, held in zip(monitor.subspaces, monitor.held_q, strict=True):
        limits.append(subspace.floor + exceeded_with(held, chance))
    if with_residual:
        fitted.require_errors("the errors in y")
        limits.append(max(exceeded_with(fitted.error_sizes.means, chance), 1.0))
    return np.array(limits)


def diagnosis(fitted: FittedModel, statistics: Array, limits: Array) -> dict[str, Array]:
    names = ["t2", *(f"q_{key}" for key in fitted.schema.keys), "residual"][: len(limits)]
    with np.errstate(all="ignore"):  # an input that was always zero has a limit of zero
        ratios = np.where(statistics == 0, 0.0, statistics / limits)
    unusual = np.asarray((ratios > 1).any(axis=1))
    cause = np.where(unusual, np.array(names)[np.nan_to_num(ratios).argmax(axis=1)], "")
    return dict(zip(names, ratios.T.copy(), strict=True)) | {"unusual": unusual, "cause": cause}


def statistics_block(fitted: FittedModel, block: Block) -> Array:
    """In the order of `control_limits`; the residual's only if the block has the response."""
    found = assess(fitted, block)
    columns = [found.distances.t2[:, None], found.distances.q]
    if len(block.arrays) > len(found.inputs):
        squares = (
            standardized_residuals(fitted, block, found).reshape(len(found.predicted), -1) ** 2
        )
        counts = np.sum(~np.isnan(squares), axis=1)
        columns.append((np.nansum(squares, axis=1) / np.where(counts, counts, np.nan))[:, None])
    return np.hstack(columns)


def standardized_residuals(fitted: FittedModel, block: Block, found: Assessment) -> Array:
    y = block.arrays[len(found.inputs)]
    if not np.isfinite(y).all():
        block.reject(len(found.inputs), nan_allowed=fitted.imputers is not None)
    return np.asarray((y - found.predicted) / np.sqrt(found.variance + found.gap_variance))


def _variance(fitted: FittedModel, inputs: list[Array], novelty: Array) -> Array:
    uncertainty = fitted.uncertainty
    if uncertainty.leverage is not None:
        return np.asarray(np.multiply.outer(_leverage(fitted, inputs), uncertainty.variance))
    sizes = fitted.error_sizes
    variance = np.multiply.outer(sizes.base + sizes.slope * novelty, uncertainty.variance)
    # Past the edge of the data, no residual vouches for the model. At twice that distance, it is
    # taken to miss by a further amount as large as all that the linear part leaves unexplained.
    beyond = np.maximum(np.sqrt(novelty / sizes.edge) - 1, 0) ** 2
    linear = uncertainty.variance if fitted.nonlinear is None else fitted.nonlinear.linear_variance
    return np.asarray(variance + np.multiply.outer(beyond, np.fmax(linear, uncertainty.variance)))


def _leverage(fitted: FittedModel, inputs: list[Array]) -> Array:
    scores = np.hstack([fitted.tucker.scores(j, x) for j, x in enumerate(inputs)])
    return fitted.uncertainty.growth(scores)


def _gaps(fitted: FittedModel, block: Block, j: int) -> Array | None:
    if fitted.imputers is None:
        return None
    gaps = np.isnan(block.arrays[j]) & ~np.isnan(fitted.tucker.means[j])
    return gaps if gaps.any() else None


def _by_pattern(gaps: list[Array | None]) -> Iterator[tuple[Array, list[Array | None]]]:
    """The samples that have each pattern of gaps, and that pattern."""
    flat = [gap.reshape(len(gap), -1) for gap in gaps if gap is not None]
    rows: dict[bytes, list[int]] = {}
    for row, pattern in enumerate(np.hstack(flat) if flat else ()):
        if pattern.any():
            rows.setdefault(np.packbits(pattern).tobytes(), []).append(row)
    for alike in rows.values():
        yield np.array(alike), [gap if gap is None else gap[alike[0]] for gap in gaps]


def _filling_errors(
    fitted: FittedModel, calibration: Calibration, gaps: list[Array | None]
) -> list[Array]:
    """What the imputers get wrong in the probes: rows whose products are the errors' covariance."""
    assert fitted.imputers is not None
    assert calibration.probes is not None
    errors = []
    for imputer, probes, mean, gap in zip(
        fitted.imputers, calibration.probes, fitted.tucker.means, gaps, strict=True
    ):
        if gap is None or not gap.any():
            errors.append(np.zeros(probes.shape))
            continue
        samples = np.nan_to_num(mean) + np.concatenate([probes, np.zeros((1, *mean.shape))])
        missed = samples - imputer.fill(np.where(gap, np.nan, samples))
        errors.append(missed[:-1] - missed[-1])
    return errors


def _effect(fitted: FittedModel, sample: list[Array], errors: list[Array]) -> Array:
    """The variance that such errors in a sample's inputs add to its prediction."""
    shifted = [np.concatenate([x + e, x]) for x, e in zip(sample, errors, strict=True)]
    predicted = predict_finite(fitted, shifted)
    return column_squares(predicted[:-1] - predicted[-1]).reshape(predicted.shape[1:])


def _discount(
    distances: Distances,
    rows: Array,
    calibration: Calibration,
    errors: list[Array],
    gaps: list[Array | None],
) -> None:
    """Take off these samples' distances as much as the errors of filling could have caused."""
    monitor = calibration.monitor
    shifted = [s.mean + error for s, error in zip(monitor.subspaces, errors, strict=True)]
    for values, caused in zip(distances, monitor.distances(shifted, gaps), strict=True):
        allowance = _ALLOWANCE * np.sqrt(caused.sum(axis=0))
        values[rows] = np.maximum(np.sqrt(values[rows]) - allowance, 0) ** 2
