"""The fields of each earlier format, rewritten as those of the next."""

from __future__ import annotations

from typing import Any


def upgraded(tree: dict[str, Any]) -> dict[str, Any]:
    for step in (_from_format_1, _from_format_2)[tree["format"] - 1 :]:
        tree = step(tree)
    return tree


def _from_format_1(tree: dict[str, Any]) -> dict[str, Any]:
    """Its labels differ too, but baselines share those, so `read_schema` knows both kinds."""
    new = {"scale": None, "interpolation": ((), ()), "imputer_scale": None}
    inputs = [entry | new for entry in tree["inputs"]]
    return tree | {"inputs": inputs, "output_scale": None, "nonlinear": None, "calibration": None}


def _from_format_2(tree: dict[str, Any]) -> dict[str, Any]:
    nonlinear = tree["nonlinear"]
    return tree | {
        "terms": {} if nonlinear is None else {"nonlinear": nonlinear},
        "linear_share": 1.0 if nonlinear is None else nonlinear["linear_share"],
        "linear_variance": None if nonlinear is None else nonlinear["linear_variance"],
        "members": None if tree["search"] is None else tree["search"].get("nonlinear"),
    }
