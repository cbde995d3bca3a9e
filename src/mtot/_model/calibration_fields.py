"""A model's `Calibration`, as plain fields."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mtot._arguments import check_number
from mtot._model.array_fields import read_array, read_bases, read_scale
from mtot._model.fitted import FittedModel
from mtot._model.monitor import Monitor, Spread, Subspace
from mtot._model.quantiles import N_QUANTILES
from mtot._model.tucker_model import ranks_of
from mtot._model.uncertainty import Calibration, ErrorSizes
from mtot._types import Array, Shape


def calibration_fields(calibration: Calibration) -> dict[str, Any]:
    monitor = calibration.monitor
    subspaces = [
        {
            "mean": subspace.mean,
            "scale": subspace.scale,
            "bases": list(subspace.bases),
            "axes": subspace.axes.astype(np.float32),  # they were rounded to this when learned
            "floor": subspace.floor,
        }
        for subspace in monitor.subspaces
    ]
    errors = [
        {
            "entries": sizes.entries,
            "is_normal": sizes.is_normal,
            "largest": sizes.largest,
            "means": sizes.means,
            "caution": sizes.caution,
            "growth": [sizes.base, sizes.slope, sizes.edge],
        }
        for sizes in calibration.errors
    ]
    return {
        "subspaces": subspaces,
        "covariance": monitor.spread.covariance,
        "damping": monitor.spread.damping,
        "held_t2": monitor.held_t2,
        "held_q": monitor.held_q,
        "n_checks": monitor.n_checks,
        "errors": errors,
        "probes": calibration.probes,
    }


def read_calibration(tree: dict[str, Any], fitted: FittedModel) -> Calibration:
    shapes, entries = fitted.schema.shapes, tree["subspaces"]
    subspaces = tuple(_read_subspace(*pair) for pair in zip(entries, shapes, strict=True))
    sizes = tuple(subspace.axes.shape[1] for subspace in subspaces)
    spread = Spread(
        read_array(tree["covariance"], "covariance", (sum(sizes),) * 2),
        read_array(tree["damping"], "damping", (len(sizes),)),
        sizes,
    )
    spread.t2_by_input(np.zeros(sum(sizes)))  # this factors the covariance, which checks it
    held_q = _quantiles(tree["held_q"], len(sizes))
    if check_number(tree["n_checks"], "n_checks") < 1:
        raise ValueError("n_checks is below 1")
    monitor = Monitor(
        subspaces, spread, _quantiles(tree["held_t2"]), held_q, float(tree["n_checks"])
    )

    errors = tuple(map(_read_sizes, tree["errors"]))
    if fitted.has_intervals and len(errors) < 1 + (fitted.nonlinear is not None):
        raise ValueError("the sizes of the held-out errors are missing")
    probes = None
    if fitted.imputers is not None:
        count, pairs = len(tree["probes"][0]), zip(tree["probes"], shapes, strict=True)
        probes = tuple(read_array(rows, "probes", (count, *shape)) for rows, shape in pairs)
    return Calibration(monitor, errors, probes)


def _read_subspace(entry: dict[str, Any], shape: Shape) -> Subspace:
    bases = read_bases(entry["bases"], shape)
    return Subspace(
        read_array(entry["mean"], "a subspace's mean", shape, nan=True),
        read_scale(entry["scale"], shape),
        bases,
        read_array(entry["axes"], "a subspace's axes", (math.prod(ranks_of(shape, bases)), None)),
        check_number(entry["floor"], "a subspace's floor"),
    )


def _read_sizes(entry: dict[str, Any]) -> ErrorSizes:
    base, slope, edge = (check_number(value, "the errors' growth") for value in entry["growth"])
    entries, largest, means = (_quantiles(entry[name]) for name in ("entries", "largest", "means"))
    if (caution := check_number(entry["caution"], "caution")) < 1:
        raise ValueError("caution is below 1")
    return ErrorSizes(entries, bool(entry["is_normal"]), largest, means, base, slope, edge, caution)


def _quantiles(value: Any, *rows: int) -> Array:
    table = read_array(value, "a table of quantiles", (*rows, N_QUANTILES))
    if (table < 0).any():
        raise ValueError("a quantile is negative")
    return table
