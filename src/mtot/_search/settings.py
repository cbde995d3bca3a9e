"""The arguments of `MTOTCV`, checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mtot._arguments import check_choice, check_flag
from mtot._data.hyperparameters import Levels, Options, check_options
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._search.grids import check_space
from mtot._search.space import Space

_SMALL_GRID, _LARGEST_GRID = 1000, 1_000_000
_FEWEST_LEVELS = 200  # fewer are sooner factored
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
    return Settings(
        options=replace(options, levels=_many_levels(schema, samples, space, options)),
        shared=shared,
        strategy=strategy,
        cv=params["cv"],
        nonlinear=check_flag(params["nonlinear"], "nonlinear"),
        average=check_flag(params["average"], "average"),
        tries_scaling=tries_scaling,
        # Otherwise the user has said how the entries are to be mixed.
        protects_small_entries=bool(space.automatic & {"output_ranks", "smoothing"}),
        space=space,
        tick=tick,
    )


def _many_levels(schema: Schema, samples: Samples, space: Space, options: Options) -> Levels | None:
    """The widest category, if it is most of the inputs' values, never missing, and stays whole."""
    j, columns = schema.widest_category
    others = sum(map(math.prod, schema.shapes)) - len(columns)
    if len(columns) < max(_FEWEST_LEVELS, others) or not samples.in_memory:
        return None
    grids = space.grids
    is_whole = grids["input_ranks"][j] == [(None,)] and isinstance(options.bases[j], str)
    is_ridge = options.solver == "hosvd" and grids["l1"] == grids["group_l1"] == [[0]]
    is_known = np.isfinite(samples.arrays[j][:, columns[0]]).all()
    is_sparse = is_whole and is_known and grids["input_smoothing"][j] == [(0,)]
    return Levels(j, columns) if is_sparse and is_ridge else None


def _is_default(space: Space, options: Options) -> bool:
    """Whether the penalty has been left to us, and every other grid too unless it is turned off."""
    for name in space.grids.keys() - space.automatic:
        values = {value for grid in space.grids[name] for value in grid}
        is_off = values == {1} if name == "input_weights" else not any(map(np.any, values))
        if name == "alphas" or not is_off:
            return False
    return options.solver == "hosvd" and all(basis == "hosvd" for basis in options.bases)
