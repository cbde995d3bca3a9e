"""The arguments of `MTOTCV`, checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mtot._arguments import check_choice, check_flag
from mtot._data.hyperparameters import Options, check_options
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._search.space import Space, check_space

_SHARED_PARAMS = (
    "input_basis",
    "scale_inputs",
    "scale_output",
    "fit_intercept",
    "solver",
    "missing",
    "robust",
    "align",
    "tol",
    "max_iter",
)


@dataclass(frozen=True)
class Settings:
    space: Space
    options: Options
    shared: Mapping[str, Any]  # the arguments of `MTOT` that `options` stands for
    cv: Any
    strategy: str
    nonlinear: bool
    average: bool
    tries_scaling: bool
    protects_small_entries: bool
    tick: Callable[[], object]  # reports progress


def check_settings(
    params: Mapping[str, Any], schema: Schema, samples: Samples, tick: Callable[[], object]
) -> Settings:
    shared = {name: params[name] for name in _SHARED_PARAMS}
    if tries_scaling := isinstance(shared["scale_inputs"], str):
        check_choice(shared["scale_inputs"], "scale_inputs", ["auto"])
        shared["scale_inputs"] = False
    return Settings(
        options=check_options(shared, schema),
        shared=shared,
        strategy=check_choice(params["search"], "search", ("auto", "grid", "stepwise")),
        cv=params["cv"],
        nonlinear=check_flag(params["nonlinear"], "nonlinear"),
        average=check_flag(params["average"], "average"),
        tries_scaling=tries_scaling,
        # Otherwise the user has said how the entries are to be mixed.
        protects_small_entries=params["output_ranks"] is None
        or isinstance(params["smoothing"], str),
        space=check_space(params, schema, samples),
        tick=tick,
    )
