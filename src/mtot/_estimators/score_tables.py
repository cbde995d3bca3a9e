"""The result of `transform` as a table with named columns, for scikit-learn's `set_output`."""

from __future__ import annotations

import importlib
import sys
from typing import Any

import numpy as np

from mtot._arguments import check_choice
from mtot._io.fitted import Fitted
from mtot._types import Array

CONTAINERS = ("default", "pandas", "polars")


def score_names(fitted: Fitted, owner: str) -> Array:
    """Name each score by its input, and its index in each mode or its column and category."""
    prefixes = fitted.schema.names or [f"{owner}{j}" for j in range(len(fitted.schema.shapes))]
    names = []
    for j, (prefix, ranks) in enumerate(
        zip(prefixes, fitted.model.linear.input_ranks, strict=True)
    ):
        if j in fitted.schema.encodings and fitted.model.linear.input_bases[j][0] is None:
            names += [f"{prefix}_{name}" for name in fitted.schema.encodings[j].names]
        else:
            names += ["_".join(map(str, [prefix, *index])) for index in np.ndindex(*ranks)]
    return np.array(names, dtype=object)


def configured_container() -> str:
    """What scikit-learn's global setting asks for, if the program has imported it."""
    sklearn = sys.modules.get("sklearn")
    return "default" if sklearn is None else str(sklearn.get_config()["transform_output"])


def as_table(scores: Any, names: Array, container: str, index: Any) -> Any:
    library = importlib.import_module(check_choice(container, "transform_output", CONTAINERS))
    if container == "polars":
        return library.DataFrame(np.asarray(scores), schema=list(names), orient="row")
    return library.DataFrame(np.asarray(scores), index=index, columns=names)
