"""A fitted model as plain, versioned fields: what a model file or a pickle holds.

They are spelled out here, so that no refactoring can change them.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from mtot._arguments import check_count
from mtot._model.array_fields import read_array, read_bases, read_optional, read_scale
from mtot._model.calibration_fields import calibration_fields, read_calibration
from mtot._model.deferred import Deferred
from mtot._model.fitted import FittedModel
from mtot._model.imputer import Imputer
from mtot._model.nonlinear import MaternTerm, NonlinearPart
from mtot._model.schema_fields import read_schema, schema_fields
from mtot._model.tucker_model import TuckerModel
from mtot._model.uncertainty import Uncertainty
from mtot._types import Array, Shape
from mtot._version import __version__

# Raise this with any change to the fields, teach `from_fields` the old ones, and add fixtures.
FORMAT = 2


class RefusedError(ValueError):
    """The fields may be sound, but are not for this version to read."""


def version_fields() -> dict[str, Any]:
    return {"format": FORMAT, "written_by": __version__}


def check_format(tree: dict[str, Any]) -> None:
    if check_count(tree["format"], "format") > FORMAT:
        raise RefusedError(
            f"the model's format {tree['format']} is newer than the format {FORMAT} of mtot "
            f"{__version__}: upgrade mtot"
        )


def to_fields(fitted: FittedModel) -> dict[str, Any]:
    schema, imputers, tree = fitted.schema, fitted.imputers, _tucker_fields(fitted.tucker)
    for j, entry in enumerate(tree["inputs"]):
        entry["imputer"] = entry["interpolation"] = None
        if imputers is not None:
            entry["imputer"] = [imputers[j].mean, imputers[j].loadings]
            entry["interpolation"] = [imputers[j].smooth_modes, imputers[j].widths]
            entry["imputer_scale"] = imputers[j].scale
    return {
        **version_fields(),
        **tree,
        **schema_fields(schema, tree["inputs"]),
        "variance": fitted.uncertainty.variance,
        "leverage": fitted.uncertainty.leverage,
        "dof": fitted.uncertainty.dof,
        "loss_curve": fitted.loss_curve,
        "converged": fitted.converged,
        "shares": fitted.shares,
        "n_samples": fitted.n_samples,
        "search": fitted.search,
        "nonlinear": fitted.nonlinear and _nonlinear_fields(fitted.nonlinear),
        "calibration": fitted.calibration and calibration_fields(fitted.calibration.get()),
    }


def from_fields(tree: dict[str, Any]) -> FittedModel:
    """Rebuild a model from the fields of this or an earlier format, checking every one."""
    check_format(tree)
    inputs, model, imputers = tree["inputs"], _read_tucker(tree), None
    _ = model.predictor  # compiling it checks the cores against the bases
    shape = model.output_mean.shape
    if any(entry["imputer"] for entry in inputs):
        imputers = list(map(_read_imputer, inputs, model.means))
    if not 0 < tree["dof"] < math.inf:
        raise ValueError("dof is not positive")
    uncertainty = Uncertainty(
        read_array(tree["variance"], "variance", shape, nan=True),
        read_optional(tree["leverage"], "leverage", (len(model.mixing), None)),
        float(tree["dof"]),
    )
    fitted = FittedModel(
        read_schema(tree, [mean.shape for mean in model.means], shape),
        model,
        imputers,
        uncertainty,
        read_array(tree["loss_curve"], "loss_curve", (None,)),
        bool(tree["converged"]),
        read_array(tree["shares"], "shares", (len(inputs),)),
        check_count(tree["n_samples"], "n_samples"),
        None if tree["search"] is None else _check_search(tree["search"], len(inputs)),
        None if tree["format"] == 1 else _read_nonlinear(tree["nonlinear"], shape),
    )
    _ = fitted.predictor  # and this the nonlinear part against both
    if tree["format"] > 1 and tree["calibration"] is not None:
        calibration = read_calibration(tree["calibration"], fitted)
        fitted = replace(fitted, calibration=Deferred.of(calibration))
    return fitted


def _tucker_fields(model: TuckerModel) -> dict[str, Any]:
    parts = zip(model.means, model.input_bases, model.input_scales, strict=True)
    return {
        "inputs": [
            {"mean": mean, "bases": list(bases), "scale": scale} for mean, bases, scale in parts
        ],
        "mixing": model.mixing,
        "loadings": model.loadings,
        "output_bases": list(model.output_bases),
        "output_mean": model.output_mean,
        "output_scale": model.output_scale,
        "float32": model.single,
    }


def _read_tucker(tree: dict[str, Any]) -> TuckerModel:
    inputs = tree["inputs"]
    means = tuple(read_array(entry["mean"], "an input's mean", nan=True) for entry in inputs)
    output_mean = read_array(tree["output_mean"], "output_mean", nan=True)
    return TuckerModel(
        means,
        tuple(
            read_bases(entry["bases"], mean.shape)
            for entry, mean in zip(inputs, means, strict=True)
        ),
        read_array(tree["mixing"], "mixing", (None, None)),
        read_optional(tree["loadings"], "loadings", (None, None)),
        read_bases(tree["output_bases"], output_mean.shape),
        output_mean,
        bool(tree["float32"]),
        # Format 1 has no scales.
        tuple(read_scale(e.get("scale"), m.shape) for e, m in zip(inputs, means, strict=True)),
        read_scale(tree.get("output_scale"), output_mean.shape),
    )


def _nonlinear_fields(part: NonlinearPart) -> dict[str, Any]:
    terms = [{"axes": list(t.axes), "landmarks": t.landmarks, "duals": t.duals} for t in part.terms]
    linear = {"linear_share": part.linear_share, "linear_variance": part.linear_variance}
    return {**_tucker_fields(part.tucker), "terms": terms, **linear}


def _read_nonlinear(tree: dict[str, Any] | None, shape: Shape) -> NonlinearPart | None:
    if tree is None:
        return None
    if not 0 <= tree["linear_share"] <= 1:
        raise ValueError("linear_share is not between 0 and 1")
    terms = tuple(
        MaternTerm(
            tuple(read_array(axes, "axes", (None, None)) for axes in term["axes"]),
            read_array(term["landmarks"], "landmarks", (None, None)),
            read_array(term["duals"], "duals", (None, None)),
        )
        for term in tree["terms"]
    )
    variance = read_array(tree["linear_variance"], "linear_variance", shape, nan=True)
    return NonlinearPart(_read_tucker(tree), terms, float(tree["linear_share"]), variance)


def _read_imputer(entry: dict[str, Any], mean: Array) -> Imputer:
    modes, widths = entry.get("interpolation", ((), ()))  # format 1 has none
    if not set(modes) <= set(range(mean.ndim)) or not all(0 < w <= mean.size for w in widths):
        raise ValueError("an imputer's interpolation does not suit its input")
    return Imputer(
        read_array(entry["imputer"][0], "an imputer's mean", (mean.size,)),
        read_array(entry["imputer"][1], "an imputer's loadings", (mean.size, None)),
        tuple(modes),
        tuple(widths),
        read_scale(entry.get("imputer_scale"), mean.shape),
    )


def _check_search(search: dict[str, Any], n_inputs: int) -> dict[str, Any]:
    results = search["results"]
    read_array(results["mean_error"], "mean_error", (None,))
    if len(set(map(len, results.values()))) != 1:
        raise ValueError("the columns of cv_results_ differ in length")
    checked = {"search": str(search["search"]), "best": dict(search["best"]), "results": results}
    if (report := search.get("nonlinear")) is not None:
        members = [str(name) for name in report["members"]]
        checked["nonlinear"] = {
            "members": members,
            "errors": read_array(report["errors"], "the members' errors", (len(members),)),
            "shares": read_array(report["shares"], "the members' shares", (len(members),)),
            "uses": read_array(report["uses"], "the inputs' uses", (n_inputs,)),
        }
    return checked
