"""Each entry's contribution to the checks of `diagnose`."""

from __future__ import annotations

import math

import numpy as np

from mtot._data.schema import Schema
from mtot._diagnostics.assessment import Assessment, diagnosis
from mtot._linalg import slices_of
from mtot._types import Array, Shape


def shapes_of_shares(schema: Schema, with_residual: bool) -> dict[str, Shape]:
    """In the order of the columns of `shares_of`, which begins with the checks themselves."""
    inputs = list(zip(schema.keys, schema.shapes, strict=True))
    shapes = {f"{check}_{key}": shape for check in ("t2", "q") for key, shape in inputs}
    shapes |= {"residual": schema.output_shape} if with_residual else {}
    return {"checks": (1 + len(inputs) + with_residual,), **shapes}


def shares_of(assessment: Assessment, limits: Array) -> Array:
    """The checks, then each entry's contribution to them: (n_samples, n_columns).

    With components z = P'x of covariance C, entry e contributes ``x_e (P C⁻¹ z)_e`` to T², and its
    squared residual to the other checks. Each group is scaled to sum to its check.
    """
    monitor, checks = assessment.diagnostics.calibration().monitor, assessment.checks(limits)
    t2, parts, gradients = [], [], monitor.covariance.t2_gradients(assessment.distances.components)
    for subspace, x, mask, gradient in zip(
        monitor.subspaces, assessment.inputs, assessment.missing, gradients, strict=True
    ):
        t2.append((subspace.centred(x) * subspace.expanded(gradient)).reshape(len(x), -1))
        parts.append(np.where(mask is not None and mask, 0, subspace.split(x)[1] ** 2))
    if assessment.y is not None:
        parts.append(assessment.standardized_residuals() ** 2)
    contributions = [
        _summing_to(*pair) for pair in zip(checks.T, [np.hstack(t2), *parts], strict=True)
    ]
    return np.hstack([checks, *contributions])


def by_entry(schema: Schema, values: Array, shapes: dict[str, Shape]) -> dict[str, Array]:
    """From the columns of `shares_of`. A categorical column gets the sum over its categories."""
    columns = slices_of(list(map(math.prod, shapes.values())))
    contributions = {
        name: values[:, span].reshape(len(values), *shape)
        for (name, shape), span in zip(shapes.items(), columns, strict=True)
    }
    for j, encoding in schema.encodings.items():
        starts = np.flatnonzero(np.diff(encoding.owners, prepend=-1))
        for name in f"t2_{schema.keys[j]}", f"q_{schema.keys[j]}":
            sums = np.add.reduceat(contributions[name], starts, axis=1)
            contributions[name] = sums[:, 0] if encoding.columns is None else sums
    report = diagnosis(schema.keys, contributions.pop("checks"))
    return contributions | {"unusual": report["unusual"], "cause": report["cause"]}


def _summing_to(totals: Array, parts: Array) -> Array:
    """Rescale each flattened row of `parts` to sum to its total; a row of zeros splits evenly."""
    parts = parts.reshape(len(totals), -1)
    parts = parts + (np.nansum(parts, axis=1, keepdims=True) == 0)
    with np.errstate(all="ignore"):  # a check is infinite if its limit is zero
        scaled = parts * (totals / np.nansum(parts, axis=1))[:, None]
    return np.where(parts == 0, 0.0, scaled)
