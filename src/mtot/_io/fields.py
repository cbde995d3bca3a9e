"""A fitted model as plain, versioned fields: what a model file or a pickle holds.

The keys are part of the file format. Most are spelled out, but those of `Record`, `Report` and
`Encoding` are their attribute names, which therefore must not be renamed.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mtot._align.aligner import Aligner
from mtot._arguments import check_count, check_flag, check_number
from mtot._control.drift import DriftTerm
from mtot._control.update import Updater
from mtot._diagnostics.deferred import Deferred
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.statistics import FitStatistics
from mtot._gp.report import Report
from mtot._gp.term import GPTerm
from mtot._io.fitted import Fitted
from mtot._io.schema_fields import read_schema, schema_fields
from mtot._io.upgrades import upgraded
from mtot._missing.imputer import Imputer
from mtot._model.array_fields import read_array, read_squares
from mtot._model.linear import LinearTerm
from mtot._model.model import Model
from mtot._search.record import Record
from mtot._types import Array, Shape
from mtot._version import __version__

# Raise this with any change to the fields, add a step to `upgrades.py`, and add fixtures.
FORMAT = 4
# The terms other than the linear one, by their keys in a file.
_TERMS: dict[str, type[GPTerm | DriftTerm]] = {"nonlinear": GPTerm, "drift": DriftTerm}


class RefusedError(ValueError):
    """The file may be intact, but this version cannot read it."""


def version_fields() -> dict[str, Any]:
    return {"format": FORMAT, "written_by": __version__}


def check_format(tree: dict[str, Any]) -> None:
    if check_count(tree["format"], "format") > FORMAT:
        raise RefusedError(
            f"the model's format {tree['format']} is newer than the format {FORMAT} of mtot "
            f"{__version__}: upgrade mtot"
        )


def to_fields(fitted: Fitted) -> dict[str, Any]:
    model, tree = fitted.model, fitted.model.linear.to_fields()
    for j, entry in enumerate(tree["inputs"]):
        entry |= {"imputer": None} if model.imputers is None else model.imputers[j].to_fields()
    for j, grid in fitted.aligner.grids.items() if fitted.aligner else ():
        tree["inputs"][j]["grid"] = grid.to_fields()
    statistics = fitted.statistics.get()
    terms = {name: term.to_fields() for name, term in model.terms.items()}
    return {
        **version_fields(),
        **tree,
        **schema_fields(fitted.schema, tree["inputs"]),
        **statistics.diagnostics.to_fields(),
        "terms": terms,
        "linear_share": model.linear_share,
        "loss_curve": statistics.loss_curve,
        "converged": fitted.converged,
        "shares": statistics.shares,
        "n_samples": fitted.n_samples,
        "r_squared": statistics.r_squared,
        "linear_r_squared": statistics.linear_r_squared,
        "variances": fitted.variances,
        "search": fitted.search and fitted.search._asdict(),
        "outliers": fitted.outliers and np.frombuffer(fitted.outliers, bool),
        "members": fitted.nonlinear and fitted.nonlinear._asdict(),
        "updater": fitted.updater and fitted.updater.to_fields(),
    }


def from_fields(tree: dict[str, Any]) -> Fitted:
    """Rebuild a model from the fields of this or an earlier format, checking every one."""
    check_format(tree)
    tree = upgraded(tree)
    model, updater = _read_model(tree), None
    if (tree["updater"] is not None) != ("drift" in model.terms):
        raise ValueError("the drift term or its updater is missing")
    if tree["updater"] is not None:
        updater = Updater.from_fields(tree["updater"], model.linear)
        model = replace(model, track_errors=updater.recent_errors)
    shapes = [mean.shape for mean in model.linear.means]
    schema = read_schema(tree, shapes, model.linear.output_mean.shape)
    n_samples, outliers = check_count(tree["n_samples"], "n_samples"), tree["outliers"]
    if outliers is not None and (outliers.dtype, outliers.shape) != (bool, (n_samples,)):
        raise ValueError("outliers is not a flag for each sample")
    statistics = FitStatistics(
        Diagnostics.from_fields(tree, model),
        read_array(tree["loss_curve"], "loss_curve", (None,)),
        read_array(tree["shares"], "shares", (len(shapes),)),
        *(
            None if tree[k] is None else check_number(tree[k], k)
            for k in ("r_squared", "linear_r_squared")
        ),
    )
    return Fitted(
        schema,
        model,
        Deferred.of(statistics),
        check_flag(tree["converged"], "converged"),
        n_samples,
        None if tree["variances"] is None else _read_variances(tree["variances"], shapes),
        None if tree["search"] is None else Record.from_fields(tree["search"], schema),
        None if tree["members"] is None else Report.from_fields(tree["members"], len(shapes)),
        None if outliers is None else outliers.tobytes(),
        Aligner.from_fields(tree["inputs"], shapes, model.imputers is not None),
        updater,
    )


def _read_model(tree: dict[str, Any]) -> Model:
    linear, imputers = LinearTerm.from_fields(tree), None
    if any(entry["imputer"] for entry in tree["inputs"]):
        inputs = zip(tree["inputs"], linear.means, strict=True)
        imputers = [Imputer.from_fields(entry, mean.shape) for entry, mean in inputs]
    terms: dict[str, Any] = {
        name: _TERMS[name].from_fields(entry) for name, entry in tree["terms"].items()
    }
    if not check_number(tree["linear_share"], "linear_share") <= 1:
        raise ValueError("linear_share is not between 0 and 1")
    if "drift" in terms:
        _check_masks(terms["drift"].as_linear.output_mean, linear.output_mean)
    if "nonlinear" in terms:
        trend = terms["nonlinear"].trend
        for pair in zip(
            (*trend.means, trend.output_mean), (*linear.means, linear.output_mean), strict=True
        ):
            _check_masks(*pair)
    elif tree["linear_share"] != 1:
        raise ValueError("the nonlinear term is missing")
    model = Model(linear, imputers, terms, float(tree["linear_share"]))
    _ = model.predictor  # compiling it checks the cores against the bases, and term against term
    return model


def _check_masks(mean: Array, linear_mean: Array) -> None:
    """A term must not ignore a position, or predict NaN at one, unless the linear term does."""
    if mean.shape != linear_mean.shape or (np.isnan(mean) > np.isnan(linear_mean)).any():
        raise ValueError("the terms mask different positions")


def _read_variances(values: list[Any], shapes: list[Shape]) -> list[Array]:
    pairs = zip(values, shapes, strict=True)
    return [
        read_squares(value, "an input's variances", (math.prod(shape),)) for value, shape in pairs
    ]
