"""Pickles of format 1, which named private classes in modules that have since moved.

Each of those names now leads to a stand-in that only holds its values. These are turned into the
fields of format 1, and then read like those of any model file.
"""

from __future__ import annotations

import sys
from collections import namedtuple
from types import ModuleType, SimpleNamespace
from typing import Any

_STAND_INS = {
    "mtot._regressor.State": SimpleNamespace,
    "mtot._validation.Schema": SimpleNamespace,
    "mtot._fit.Fit": namedtuple(
        "Fit", "model imputers uncertainty loss_curve converged shares n_samples"
    ),
    "mtot._model.Model": namedtuple(
        "Model", "means input_bases mixing loadings output_bases output_mean float32"
    ),
    "mtot._impute.Imputer": namedtuple("Imputer", "mean loadings"),
    "mtot._uncertainty.Uncertainty": namedtuple("Uncertainty", "variance leverage dof"),
    "mtot.baselines._State": namedtuple("_State", "schema model choice"),
    "mtot.baselines._LinearMap": namedtuple("_LinearMap", "x_mean left right y_mean converged"),
}


def register_names() -> None:
    """Let pickle find the stand-ins under the names that it asks for."""
    for path, stand_in in _STAND_INS.items():
        module, _, name = path.rpartition(".")
        setattr(sys.modules.setdefault(module, ModuleType(module)), name, stand_in)


def without_stand_ins(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's pickled attributes, with stand-ins replaced by fields."""
    if "_state" not in state:
        return state
    state = dict(state)
    old = state.pop("_state")
    tree = _regressor_fields(old) if hasattr(old, "fit") else _baseline_fields(old)
    return state | {"_fitted": {"format": 1, "names": old.schema.names} | tree}


def _regressor_fields(old: Any) -> dict[str, Any]:
    fit, model = old.fit, old.fit.model
    imputers = fit.imputers or [None] * len(model.means)
    inputs = [
        {"mean": mean, "bases": bases, "columns": columns, "imputer": imputer}
        for mean, bases, columns, imputer in zip(
            model.means, model.input_bases, old.schema.columns, imputers, strict=True
        )
    ]
    rest = {"inputs": inputs, "search": old.search}
    return {**fit._asdict(), **model._asdict(), **fit.uncertainty._asdict(), **rest}


def _baseline_fields(old: Any) -> dict[str, Any]:
    inputs = [
        {"shape": shape, "columns": columns}
        for shape, columns in zip(old.schema.shapes, old.schema.columns, strict=True)
    ]
    return {**old.model._asdict(), "inputs": inputs, "choice": old.choice}
