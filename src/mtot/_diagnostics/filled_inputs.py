"""What the filling of an input's gaps does to a prediction's error, and to its distances.

The stored probes stand for the inputs' covariance. They are given a sample's gaps and filled, and
what the imputer gets wrong in them is put through the model and the monitor.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mtot._diagnostics.diagnostics import Calibration
from mtot._diagnostics.monitor import Distances
from mtot._linalg import column_squares
from mtot._model.model import Model
from mtot._types import Array

_ALLOWANCE = 3.0  # standard deviations of a distance that the filling of gaps is allowed to cause


def allow_for_gaps(
    model: Model,
    calibration: Calibration,
    inputs: list[Array],
    gaps: list[Array | None],
    distances: Distances,
) -> Array | float:
    """Lower the distances in place, and return the variance that is added at each entry."""
    if all(gap is None for gap in gaps):
        return 0.0
    variance = np.zeros((len(inputs[0]), *model.linear.output_mean.shape))
    for rows, own_gaps in _by_pattern(gaps):
        errors = _filling_errors(model, calibration, own_gaps)
        _discount(distances, rows, calibration, errors, own_gaps)
        # A linear model's errors do not depend on the sample.
        for alike in rows[:, None] if model.linear_terms is None else [rows]:
            variance[alike] = _effect(model, [x[alike[:1]] for x in inputs], errors)
    return variance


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
    model: Model, calibration: Calibration, gaps: list[Array | None]
) -> list[Array]:
    """What the imputers get wrong in the probes: rows whose products are the errors' covariance."""
    assert model.imputers is not None
    assert calibration.probes is not None
    errors = []
    for imputer, probes, mean, gap in zip(
        model.imputers, calibration.probes, model.linear.means, gaps, strict=True
    ):
        if gap is None or not gap.any():
            errors.append(np.zeros(probes.shape))
            continue
        samples = np.nan_to_num(mean) + np.concatenate([probes, np.zeros((1, *mean.shape))])
        missed = samples - imputer.fill(np.where(gap, np.nan, samples))
        errors.append(missed[:-1] - missed[-1])
    return errors


def _effect(model: Model, sample: list[Array], errors: list[Array]) -> Array:
    """The variance that such errors in a sample's inputs add to its prediction."""
    shifted = [np.concatenate([x + e, x]) for x, e in zip(sample, errors, strict=True)]
    predicted = model.predict(shifted)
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
    for values, caused in zip(distances[1:], monitor.distances(shifted, gaps)[1:], strict=True):
        allowance = _ALLOWANCE * np.sqrt(caused.sum(axis=0))
        values[rows] = np.maximum(np.sqrt(values[rows]) - allowance, 0) ** 2
