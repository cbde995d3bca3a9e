"""`invert`: the setup common to all the samples, and the loop over them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._control.goals import Goals
from mtot._control.inverter import Inverter
from mtot._control.naming import describe
from mtot._control.settings import Settings
from mtot._control.trust_region import TrustRegion, principal_moves
from mtot._data.arrays import FLOAT64
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._kernels import matmul
from mtot._linalg import EPS, numerical_rank, orthonormalize, thin_svd
from mtot._model.model import Model
from mtot._types import Array

# With more settings than this, only the combinations that move the response, the constraints or the
# principal scores are varied.
_MOST_FREE = 400


def best_settings(
    schema: Schema,
    model: Model,
    diagnostics: Diagnostics,
    variances: Sequence[Array] | None,
    n_trained: int,
    samples: Samples,
    settings: Settings,
    goals: Goals,
    confidence: float | None,
) -> dict[int, tuple[Array, Array]]:
    """By input, the places of its settings, and their values for each sample."""
    if confidence is not None:
        diagnostics.calibration("invert, unless level=None,")
    values, inverter, samples.dtype = np.empty(settings.low.shape), None, FLOAT64

    def inverter_at(sample: list[Array]) -> Inverter:
        stds = _setting_stds(schema, model, variances, sample, settings)
        directions = _directions(model, diagnostics, sample, settings, stds, confidence)

        def make() -> Inverter:
            trust_region, entries = None, settings.entries
            if confidence is not None and len(directions):
                trust_region = TrustRegion(
                    model, diagnostics, confidence, n_trained, entries, directions
                )
            return Inverter(settings, stds, directions, trust_region)

        return diagnostics.latest.get(
            "inverter", (settings, confidence, directions.tobytes()), make
        )

    for block in samples.blocks():
        inputs = [model.filled(block, j) for j in block.arrays]
        for k, i in enumerate(range(block.rows.start, block.rows.stop)):
            sample = [x[k : k + 1] for x in inputs]
            inverter = inverter or inverter_at(sample)
            values[i] = inverter.solve(model, i, sample, goals)
    changes = {}
    for (j, places), span in zip(settings.places.items(), settings.columns, strict=True):
        chosen = values[:, span]
        if samples.stored_single[j]:
            chosen = _rounded_within(chosen, settings.low[:, span], settings.high[:, span])
        changes[j] = places, chosen
    return changes


def _setting_stds(
    schema: Schema,
    model: Model,
    variances: Sequence[Array] | None,
    sample: list[Array],
    settings: Settings,
) -> Array:
    """The settings' standard deviations in training, (n_settings,).

    Formats 1 and 2 kept no variances: there it is 1 for each setting that has an effect.
    """
    if variances is None:
        effects = [term.by_entry(settings.entries)[0] for term in model.jacobians(sample)]
        stds = np.hstack(effects).any(axis=1).astype(float)
    else:
        stds = np.sqrt(np.concatenate([variances[j][flat] for j, flat in settings.entries.items()]))
    means = np.concatenate(
        [model.linear.means[j].take(flat) for j, flat in settings.entries.items()]
    )
    if not (has_varied := stds > 4 * EPS * np.abs(means) * (variances is not None)).all():
        places = [(j, place) for j, flat in settings.places.items() for place in flat.tolist()]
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
    confidence: float | None,
) -> Array:
    """A basis of the null space of the equality constraints: (n_directions, n_settings).

    Its rows are orthonormal in units of `stds`.
    """
    basis = np.eye(len(stds)) if len(stds) <= _MOST_FREE else None
    if basis is None:
        jacobians = model.jacobians(sample)
        effects = [term.by_entry(settings.entries)[0] * stds[:, None] for term in jacobians]
        parts = [*effects, settings.rows.T * stds[:, None]]
        if confidence is not None:
            parts.append(principal_moves(diagnostics, settings.entries) / stds[:, None])
        basis = _range_of(
            np.hstack([part / (np.abs(part).max(initial=0) or 1) for part in parts])
        ).T
    directions: Array = basis * stds
    is_fixed, equalities = settings.equalities
    if not (len(equalities) or is_fixed.any()):
        return directions
    normals = np.hstack([directions[:, is_fixed], matmul(directions, equalities.T)])
    constrained = _range_of(normals / (np.linalg.norm(normals, axis=0) + 1e-300))
    free = _complement(constrained)
    return np.asarray(matmul(free.T, directions) * ~is_fixed)


def _rounded_within(values: Array, low: Array, high: Array) -> Array:
    """Round to float32, towards the inside where rounding would cross a bound."""
    single = values.astype(np.float32)
    inwards = np.where(single < low, np.inf, np.where(single > high, -np.inf, single))
    return np.asarray(np.nextafter(single, inwards.astype(np.float32)))


def _range_of(matrix: Array) -> Array:
    """An orthonormal basis of the column space."""
    q, s, _ = thin_svd(matrix)
    return q[:, : numerical_rank(s, 1, 1e-11)]


def _complement(axes: Array) -> Array:
    """An orthonormal basis of the orthogonal complement of these orthonormal columns."""
    return orthonormalize(np.hstack([axes, np.eye(len(axes))]))[:, axes.shape[1] :]
