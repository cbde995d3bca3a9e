"""`invert`: what all the samples share, and the loop over them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._control.goals import Goals
from mtot._control.inverter import Inverter
from mtot._control.naming import describe
from mtot._control.settings import Settings
from mtot._control.trust_region import TrustRegion, usual_moves
from mtot._data.arrays import FLOAT64
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._kernels import matmul
from mtot._linalg import EPS, numerical_rank, orthonormalize, thin_svd
from mtot._model.model import Model
from mtot._types import Array

_MOST_FREE = 400  # of more settings, only the combinations that matter are moved


def best_settings(
    schema: Schema,
    model: Model,
    diagnostics: Diagnostics,
    variances: Sequence[Array] | None,
    n_trained: int,
    samples: Samples,
    settings: Settings,
    goals: Goals,
    level: float | None,
) -> dict[int, tuple[Array, Array]]:
    """By input, the places of its settings, and their values for each sample."""
    if level is not None:
        diagnostics.calibration("invert, unless level=None,")
    values, inverter, samples.dtype = np.empty(settings.low.shape), None, FLOAT64

    def inverter_at(sample: list[Array]) -> Inverter:
        stds = _spreads(schema, model, variances, sample, settings)
        directions = _directions(model, diagnostics, sample, settings, stds, level)

        def make() -> Inverter:
            caution, entries = None, settings.entries
            if level is not None and len(directions):
                caution = TrustRegion(model, diagnostics, level, n_trained, entries, directions)
            return Inverter(settings, stds, directions, caution)

        return diagnostics.latest.get("inverter", (settings, level, directions.tobytes()), make)

    for block in samples.blocks():
        inputs = [model.filled(block, j) for j in block.arrays]
        for k, i in enumerate(range(block.rows.start, block.rows.stop)):
            sample = [x[k : k + 1] for x in inputs]
            inverter = inverter or inverter_at(sample)
            values[i] = inverter.solve(model, i, sample, goals)
    changes = {}
    for (j, places), own in zip(settings.places.items(), settings.columns, strict=True):
        found = values[:, own]
        if samples.stored_single[j]:
            found = _rounded_within(found, settings.low[:, own], settings.high[:, own])
        changes[j] = places, found
    return changes


def _spreads(
    schema: Schema,
    model: Model,
    variances: Sequence[Array] | None,
    sample: list[Array],
    settings: Settings,
) -> Array:
    """The settings' deviations in training. Formats 1 and 2 show only which have no effect."""
    if variances is None:
        effects = [term.by_entry(settings.entries)[0] for term in model.jacobians(sample)]
        stds = np.hstack(effects).any(axis=1).astype(float)
    else:
        stds = np.sqrt(np.concatenate([variances[j][own] for j, own in settings.entries.items()]))
    means = np.concatenate([model.linear.means[j].take(own) for j, own in settings.entries.items()])
    if not (has_varied := stds > 4 * EPS * np.abs(means) * (variances is not None)).all():
        places = [(j, place) for j, own in settings.places.items() for place in own.tolist()]
        j, place = places[has_varied.argmin()]
        raise ValueError(
            f"{describe(schema, j, place)} never varied in training, so the model knows nothing of "
            "its effect: leave it out of vary"
        )
    return np.asarray(stds)


def _directions(
    model: Model,
    diagnostics: Diagnostics,
    sample: list[Array],
    settings: Settings,
    stds: Array,
    level: float | None,
) -> Array:
    """Rows along which to move, orthonormal in units of `stds`. None disturbs an equality."""
    basis = np.eye(len(stds)) if len(stds) <= _MOST_FREE else None
    if basis is None:
        jacobians = model.jacobians(sample)
        effects = [term.by_entry(settings.entries)[0] * stds[:, None] for term in jacobians]
        parts = [*effects, settings.rows.T * stds[:, None]]
        if level is not None:
            parts.append(usual_moves(diagnostics, settings.entries) / stds[:, None])
        basis = _range_of(
            np.hstack([part / (np.abs(part).max(initial=0) or 1) for part in parts])
        ).T
    directions: Array = basis * stds
    is_fixed, equalities = settings.equalities
    if not (len(equalities) or is_fixed.any()):
        return directions
    normals = np.hstack([directions[:, is_fixed], matmul(directions, equalities.T)])
    disturbing = _range_of(normals / (np.linalg.norm(normals, axis=0) + 1e-300))
    free = _complement(disturbing)
    return np.asarray(matmul(free.T, directions) * ~is_fixed)


def _rounded_within(values: Array, low: Array, high: Array) -> Array:
    single = values.astype(np.float32)
    inwards = np.where(single < low, np.inf, np.where(single > high, -np.inf, single))
    return np.asarray(np.nextafter(single, inwards.astype(np.float32)))


def _range_of(matrix: Array) -> Array:
    q, s, _ = thin_svd(matrix)
    return q[:, : numerical_rank(s, 1, 1e-11)]


def _complement(axes: Array) -> Array:
    return orthonormalize(np.hstack([axes, np.eye(len(axes))]))[:, axes.shape[1] :]
