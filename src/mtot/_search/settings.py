"""The arguments of `MTOTCV`, checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._arguments import check_choice, check_flag
from mtot._data.hyperparameters import Options, check_options
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._search.grids import check_space
from mtot._search.levels import Levels
from mtot._search.space import Space

_SMALL_GRID, _LARGEST_GRID = 1000, 1_000_000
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
    strategy: str  # "default", "grid" or "stepwise"
    nonlinear: bool
    average: bool
    tries_scaling: bool
    protects_small_entries: bool
    levels: Levels | None  # a category that the default search keeps sparse
    tick: Callable[[], object]  # reports progress


def check_settings(
    params: Mapping[str, Any], schema: Schema, samples: Samples, tick: Callable[[], object]
) -> Settings:
    shared = {name: params[name] for name in _SHARED_PARAMS}
    if tries_scaling := isinstance(shared["scale_inputs"], str):
        check_choice(shared["scale_inputs"], "scale_inputs", ["auto"])
        shared["scale_inputs"] = False
    options, space = check_options(shared, schema), check_space(params, schema, samples)
    strategy = check_choice(params["search"], "search", ("auto", "grid", "stepwise"))
    if strategy == "auto":
        strategy = "grid" if space.size() <= _SMALL_GRID else "stepwise"
        strategy = "default" if _is_default(space, options) else strategy
    elif strategy == "grid" and (size := space.size()) > _LARGEST_GRID:
        raise ValueError(f"search='grid' would try {size:,} candidates: give fewer, or use 'auto'")
    levels = Levels.of(schema, samples) if strategy == "default" else None
    if levels and len(space.grids["input_ranks"][levels.input]) > 1:  # a truncation would mix them
        levels = None
    return Settings(
        options=options,
        shared=shared,
        strategy=strategy,
        cv=params["cv"],
        nonlinear=check_flag(params["nonlinear"], "nonlinear"),
        average=check_flag(params["average"], "average"),
        tries_scaling=tries_scaling,
        # Otherwise the user has said how the entries are to be mixed.
        protects_small_entries=bool(space.automatic & {"output_ranks", "smoothing"}),
        levels=levels,
        space=space,
        tick=tick,
    )


def _is_default(space: Space, options: Options) -> bool:
    """Whether the penalty has been left to us, and every other grid too unless it is turned off."""
    for name in space.grids.keys() - space.automatic:
        values = {value for grid in space.grids[name] for value in grid}
        is_off = values == {1} if name == "input_weights" else not any(map(np.any, values))
        if name == "alphas" or not is_off:
            return False
    return options.solver == "hosvd" and all(basis == "hosvd" for basis in options.bases)
