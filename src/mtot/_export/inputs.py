"""The graph's inputs, and what its user must know of each."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mtot._data.categories import Encoding
from mtot._data.schema import Schema
from mtot._export.graph import Graph
from mtot._io.fitted import Fitted


def input_names(schema: Schema) -> list[str]:
    if schema.names is None:
        return ["X"] if len(schema.shapes) == 1 else [f"X{j}" for j in schema.keys]
    if "" in schema.names:
        raise ValueError("an ONNX input cannot have an empty name: rename that input, and refit")
    return list(schema.names)


def features(graph: Graph, schema: Schema, j: int, name: str) -> str:
    """Declare input j, and encode any categories: (n_samples, n_features)."""
    shape, encoding = schema.given_shape(j), schema.encodings.get(j)
    x = graph.input(name, shape, encoding is not None and _is_text(encoding))
    x = graph.reshape(x, math.prod(shape))
    if encoding is None or not encoding.is_indicator.any():
        return x
    codes = [code for levels in encoding.levels for code in _codes(encoding, levels or ["0"])]
    columns = graph("Gather", x, encoding.owners.astype(np.int64), axis=1)
    dtype = object if _is_text(encoding) else float
    x = graph.as_doubles(graph("Equal", columns, np.array(codes, dtype)))
    # An unknown category matches none, and then all of the sample's features are NaN.
    n_matched = graph("MatMul", x, 1.0 * encoding.is_indicator[:, None])
    is_known = graph("Equal", n_matched, float(sum(map(bool, encoding.levels))))
    x = x if encoding.is_indicator.all() else graph("Where", encoding.is_indicator, x, columns)
    return graph("Where", is_known, x, np.nan)


def description(fitted: Fitted, j: int) -> dict[str, Any]:
    """The order of input j's labels, the codes of its categories, and the grid of its runs."""
    labels, encoding = fitted.schema.labels[j], fitted.schema.encodings.get(j)
    described: dict[str, Any] = {}
    if labels is not None:
        ticks = [None if ticks is None else ticks.tolist() for ticks in labels.ticks]
        described |= {"dims": labels.dims, "labels": ticks}
    if encoding is not None:
        described["categories"] = [
            levels and dict(zip(levels, _codes(encoding, levels), strict=True))
            for levels in encoding.levels
        ]
    if fitted.aligner and (grid := fitted.aligner.grids.get(j)):
        described["grid"] = {
            k: getattr(grid, k) for k in ("way", "steps", "end", "duration_factor")
        }
    return described


def _is_text(encoding: Encoding) -> bool:
    """A tensor has one type, so it is text only if every column is."""
    return all(levels and _own_numbers(levels) is None for levels in encoding.levels)


def _codes(encoding: Encoding, levels: Sequence[str]) -> Sequence[str | float]:
    """What stands for each category: its text, its own number, or else its position."""
    return levels if _is_text(encoding) else _own_numbers(levels) or range(len(levels))


def _own_numbers(levels: Sequence[str]) -> list[float] | None:
    """None unless all are distinct finite numbers, such as the tools 1, 2 and 10."""
    with contextlib.suppress(ValueError):
        numbers = list(map(float, levels))
        if len(set(filter(math.isfinite, numbers))) == len(levels):
            return numbers
    return None
