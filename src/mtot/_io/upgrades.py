"""The fields of each earlier format, rewritten as those of the next."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from mtot._io.old_drift import split_drift
from mtot._search.record import ranks


def upgraded(tree: dict[str, Any]) -> dict[str, Any]:
    for step in (_from_format_1, _from_format_2, _from_format_3)[tree["format"] - 1 :]:
        tree = step(tree)
    return tree


def _from_format_1(tree: dict[str, Any]) -> dict[str, Any]:
    """Labels differ too, but `read_schema` converts those, as the baselines need that as well."""
    new = {"scale": None, "interpolation": ((), ()), "imputer_scale": None}
    inputs = [entry | new for entry in tree["inputs"]]
    return tree | {"inputs": inputs, "output_scale": None, "nonlinear": None, "calibration": None}


def _from_format_2(tree: dict[str, Any]) -> dict[str, Any]:
    nonlinear, calibration = tree["nonlinear"], tree["calibration"]
    if calibration is not None:
        new = {"by_level": None, "by_sample": None, "doubts": None}
        calibration = calibration | {"errors": [entry | new for entry in calibration["errors"]]}
    return tree | {
        "terms": {} if nonlinear is None else {"nonlinear": nonlinear | {"amplitude": None}},
        "linear_share": 1.0 if nonlinear is None else nonlinear["linear_share"],
        "linear_variance": None if nonlinear is None else nonlinear["linear_variance"],
        "members": None if tree["search"] is None else tree["search"].get("nonlinear"),
        "search": tree["search"] and _with_the_winner_first(tree["search"]),
        "calibration": calibration,
        "r_squared": None,
        "outliers": None,
        "variances": None,
    }


def _from_format_3(tree: dict[str, Any]) -> dict[str, Any]:
    """Format 3 had the degrees of freedom of the model alone, and the R² of its linear part."""
    inputs = [entry | {"grid": _grid_of_format_3(entry.get("grid"))} for entry in tree["inputs"]]
    terms, updater = dict(tree["terms"]), None
    if (nonlinear := terms.get("nonlinear")) is not None:
        terms["nonlinear"] = nonlinear | {
            "inputs": [entry | {"warp": None} for entry in nonlinear["inputs"]],
            "terms": [part | {"smooth": False} for part in nonlinear["terms"]],
        }
    if "drift" in terms:
        terms["drift"], updater = split_drift(terms["drift"])
    of_linear_part = {"linear_dof": tree["dof"], "linear_r_squared": tree["r_squared"]}
    new = {"inputs": inputs, "terms": terms, "updater": updater, "r_squared": _r_squared(tree)}
    if (calibration := tree["calibration"]) is not None:
        errors = [entry | {"copula": None} for entry in calibration["errors"]]
        calibration = calibration | {"errors": errors}
    return tree | of_linear_part | new | {"amplitude": 0.0, "calibration": calibration}


def _r_squared(tree: dict[str, Any]) -> float | None:
    """The whole model's, from the linear part's and the ratio of their error variances."""
    if tree["linear_variance"] is None or tree["r_squared"] is None:
        return cast("float | None", tree["r_squared"])
    ratio = np.nansum(tree["variance"]) / (np.nansum(tree["linear_variance"]) or 1.0)
    return max(1 - float((1 - tree["r_squared"]) * ratio), 0.0)


def _grid_of_format_3(grid: dict[str, Any] | None) -> dict[str, Any] | None:
    if grid is None:
        return None
    channels = grid["channels"] | {"dim": None, "ticks": None, "reads_ranges": False}
    return grid | {"channels": channels, "durations": None, "bridged": None}


def _with_the_winner_first(search: dict[str, Any]) -> dict[str, Any]:
    """Rank the winner first. Format 2 ranked rejected candidates of lower error above it."""
    best, results = search["best"], search["results"]
    errors, shared = results["mean_error"], results.keys() & best.keys()
    rows = [i for i in range(len(errors)) if all(results[k][i] == best[k] for k in shared)]
    rejected = (errors <= errors[rows[0]]) & (np.arange(len(errors)) != rows[0])
    if not (errors < errors[rows[0]]).any():
        return search
    return search | {"results": results | {"rank": ranks(errors, rejected)}}
