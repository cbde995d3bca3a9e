"""The names and labels of the training data, as plain fields."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtot._arguments import check_choice, check_count, check_flag
from mtot._data.categories import Encoding
from mtot._data.labelling import check_form
from mtot._data.labels import Labels
from mtot._data.schema import Schema
from mtot._types import Shape


def schema_fields(schema: Schema, inputs: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The schema's fields. Each input's labels and categories are added to its `inputs` entry."""
    entries = []
    for j, entry in enumerate(inputs):
        encoding = schema.encodings.get(j)
        categories = encoding and vars(encoding)
        entries.append(
            entry | {"labels": _label_fields(schema.labels[j]), "categories": categories}
        )
    return {
        "names": schema.names,
        "inputs": entries,
        "output_labels": _label_fields(schema.output_labels),
        "output_form": schema.output_form,
    }


def read_schema(tree: dict[str, Any], shapes: Sequence[Shape], output_shape: Shape) -> Schema:
    names = None if tree["names"] is None else _text(tree["names"])
    if names is not None and not len(names) == len(set(names)) == len(shapes):
        raise ValueError("the names do not match the inputs")
    if tree["format"] == 1:
        labels = [_format_1_labels(entry["columns"]) for entry in tree["inputs"]]
        return Schema(names, tuple(shapes), tuple(labels), output_shape, None, {}, None)
    labels, encodings = [], {}
    for j, (entry, shape) in enumerate(zip(tree["inputs"], shapes, strict=True)):
        if entry["categories"] is not None:
            encodings[j] = _read_encoding(entry["categories"], shape)
            shape = () if encodings[j].columns is None else (len(encodings[j].levels),)
        labels.append(_read_labels(entry["labels"], shape))
    output_labels = _read_labels(tree["output_labels"], output_shape)
    form = None if tree["output_form"] is None else check_form(tree["output_form"], output_shape)
    return Schema(names, tuple(shapes), tuple(labels), output_shape, output_labels, encodings, form)


def _label_fields(labels: Labels | None) -> dict[str, Any] | None:
    if labels is None:
        return None
    ticks = [t if t is None or t.dtype.kind != "U" else t.tolist() for t in labels.ticks]
    return {"kind": labels.kind, "dims": labels.dims, "ticks": ticks, "are_text": labels.are_text}


def _read_encoding(entry: dict[str, Any], shape: Shape) -> Encoding:
    encoding = Encoding(
        None if entry["columns"] is None else _text(entry["columns"]),
        tuple(None if levels is None else _text(levels) for levels in entry["levels"]),
        tuple(check_count(k, "a column of times", 0) for k in entry.get("times", ())),
    )
    n_columns = 1 if encoding.columns is None else len(encoding.columns)
    if encoding.owners.shape != shape or len(encoding.levels) != n_columns or () in encoding.levels:
        raise ValueError(f"the categories do not suit shape {shape}")
    return encoding


def _read_labels(entry: dict[str, Any] | None, shape: Shape) -> Labels | None:
    if entry is None:
        return None
    dims = None if entry["dims"] is None else _text(entry["dims"])
    ticks = [np.array(_text(t)) if isinstance(t, list) else t for t in entry["ticks"]]
    if len(ticks) != len(shape) or (dims is not None and len(dims) != len(shape)):
        raise ValueError(f"the labels do not suit shape {shape}")
    if any(t is not None and t.shape != (size,) for t, size in zip(ticks, shape, strict=True)):
        raise ValueError(f"the labels do not suit shape {shape}")
    if dims is None and (len(ticks) != 1 or ticks[0] is None):
        raise ValueError("a table has no columns")
    kind = check_choice(entry["kind"], "the labels' kind", ("pandas", "xarray", "table"))
    return Labels(kind, dims, tuple(ticks), check_flag(entry.get("are_text", True), "are_text"))


def _format_1_labels(columns: Any) -> Labels | None:
    """Format 1 has a DataFrame's columns, or a DataArray's dimensions behind a prefix."""
    if columns is None:
        return None
    if all(name.startswith("dimension ") for name in _text(columns)):
        dims = tuple(name.removeprefix("dimension ") for name in columns)
        return Labels("xarray", dims, (None,) * len(dims))
    return Labels("pandas", None, (np.array(columns),))


def _text(names: Any) -> tuple[str, ...]:
    if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
        raise ValueError("names are not text")
    return tuple(names)
