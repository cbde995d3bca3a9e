"""Each entry's share in the checks of `diagnose`."""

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


def shares_of(found: Assessment, limits: Array) -> Array:
    monitor, checks = found.diagnostics.calibration().monitor, found.checks(limits)
    t2, parts, pulls = [], [], monitor.spread.pulls(found.distances.components)
    for subspace, x, gap, pull in zip(
        monitor.subspaces, found.inputs, found.missing, pulls, strict=True
    ):
        t2.append((subspace.centred(x) * subspace.expanded(pull)).reshape(len(x), -1))
        parts.append(np.where(gap is not None and gap, 0, subspace.split(x)[1] ** 2))
    if found.y is not None:
        parts.append(found.standardized_residuals() ** 2)
    shares = [_summing_to(*pair) for pair in zip(checks.T, [np.hstack(t2), *parts], strict=True)]
    return np.hstack([checks, *shares])


def by_entry(schema: Schema, values: Array, shapes: dict[str, Shape]) -> dict[str, Array]:
    """From the columns of `shares_of`. A categorical column gets the sum over its levels."""
    columns = slices_of(list(map(math.prod, shapes.values())))
    found = {
        name: values[:, own].reshape(len(values), *shape)
        for (name, shape), own in zip(shapes.items(), columns, strict=True)
    }
    for j, encoding in schema.encodings.items():
        starts = np.flatnonzero(np.diff(encoding.owners, prepend=-1))
        for name in f"t2_{schema.keys[j]}", f"q_{schema.keys[j]}":
            sums = np.add.reduceat(found[name], starts, axis=1)
            found[name] = sums[:, 0] if encoding.columns is None else sums
    report = diagnosis(schema.keys, found.pop("checks"))
    return found | {"unusual": report["unusual"], "cause": report["cause"]}


def _summing_to(totals: Array, parts: Array) -> Array:
    """Flat rows in proportion to `parts`; where those are all zero, the entries share alike."""
    parts = parts.reshape(len(totals), -1)
    parts = parts + (np.nansum(parts, axis=1, keepdims=True) == 0)
    with np.errstate(all="ignore"):  # a check is infinite if its limit is zero
        shares = parts * (totals / np.nansum(parts, axis=1))[:, None]
    return np.where(parts == 0, 0.0, shares)
