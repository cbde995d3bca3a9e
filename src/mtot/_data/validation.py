"""The one path from a user's X, y and weights to checked samples.

Values are not read here. NaN and inf are caught in the first pass over the data.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from mtot._data.arrays import as_finite, as_numeric, is_dask
from mtot._data.categories import learn_encoding
from mtot._data.inputs import count_samples, split_inputs
from mtot._data.labelling import form_of
from mtot._data.labels import labels_of
from mtot._data.matching import in_row_order, matched
from mtot._data.ragged import refuse_if_unequal
from mtot._data.sample_axis import check_samples_come_first
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._data.sources import open_samples
from mtot._data.tables import index_columns, unwrapped
from mtot._exceptions import warn
from mtot._types import Array, Shape


def response_shape(y: Any) -> Shape:
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None")
    return tuple(y.shape if hasattr(y, "shape") else as_numeric(y, "y").shape)


def check_training_data(X: Any, y: Any) -> tuple[Schema, Samples]:
    """The samples hold the inputs, then the response."""
    n = next(iter(response_shape(y)), None)
    names, values, labels = split_inputs(X, n_samples=n)
    labels = [*labels, "y"]
    check_samples_come_first([*values, y], labels)
    (*values, y), index = matched([*values, y], labels, [None] * len(labels))
    for value, label in zip([*values, y], labels, strict=True):
        if columns := index_columns(value):
            warn(f"{label} has the index of a pandas frame, {columns}, which is taken as data")
    arrays, encodings = list(values), {}
    for j, (value, label) in enumerate(zip(values, labels, strict=False)):
        if (encoding := learn_encoding(value, label)) is not None:
            arrays[j], encodings[j] = encoding.encode(value, label, False), encoding
    samples = _open([*arrays, y], labels)
    samples.index = index
    *shapes, output_shape = samples.shapes
    input_labels = tuple(map(labels_of, values))
    schema = Schema(
        names, tuple(shapes), input_labels, output_shape, labels_of(y), encodings, form_of(y)
    )
    return schema, samples


def check_new_data(
    schema: Schema, X: Any, owner: str, *response: Any, imputes: bool = False
) -> Samples:
    """The samples hold the inputs in their fitted order, then the response if one is given."""
    if plain := schema.plain(X, *response):
        labels = ["X"] if plain[0] is X else [f"X[{key!r}]" for key in schema.keys]
        return Samples(plain, labels + ["y"] * len(response))
    names, values, labels = split_inputs(X, fitted_names=schema.names)
    if schema.names is not None and names is not None:
        if set(names) != set(schema.names):
            lacks = [name for name in schema.names if name not in names]
            extra = [name for name in names if name not in schema.names]
            raise ValueError(f"X's names differ from those at fit: missing {lacks}, unseen {extra}")
        order = [names.index(name) for name in schema.names]
        values, labels = [values[j] for j in order], [labels[j] for j in order]
    elif schema.names is not None:
        raise ValueError(f"X must be a dict with the names {list(schema.names)}, as it was at fit")
    elif names is not None:
        raise ValueError(f"X has the names {list(names)}, but the inputs had no names at fit")
    if len(values) != len(schema.shapes):
        if len(schema.shapes) == 1:
            refuse_if_unequal(X, "X")
        raise ValueError(f"X has {len(values)} input(s), but had {len(schema.shapes)} at fit")
    labels, known = [*labels, *["y"] * len(response)], [*schema.labels, schema.output_labels]
    values, index = matched([*values, *response], labels, known[: len(labels)])
    arrays = list(values)
    for j, encoding in schema.encodings.items():
        arrays[j] = encoding.encode(values[j], labels[j], unseen_is_missing=imputes)
    arrays = list(map(as_numeric, arrays, labels))
    for array, label, shape in zip(
        arrays, labels, [*schema.shapes, schema.output_shape], strict=False
    ):
        _check_shape(tuple(array.shape), shape, label, owner)
    samples = _open(arrays, labels, may_be_empty=not any(x.shape[0] for x in arrays))
    samples.index = index
    return samples


def check_paired(truth: Any, y_pred: Any, name: str) -> tuple[Any, Any, Any]:
    """A response, its prediction in the same order, and the labels of their samples."""
    known = [None, labels_of(unwrapped(truth))]
    (truth, y_pred), index = matched([truth, y_pred], [name, "y_pred"], known, f"of {name}")
    return truth, y_pred, index


def check_sample_weight(sample_weight: Any, n_samples: int, index: Any = None) -> Array:
    """`index` has the labels of the samples, if any."""
    if not n_samples:
        raise ValueError("X has no samples")
    if sample_weight is None:
        return np.ones(n_samples)
    sample_weight = in_row_order(sample_weight, index, "sample_weight")
    weights = as_finite(sample_weight, "sample_weight").astype(np.float64)
    if weights.shape not in ((), (n_samples,)):
        raise ValueError(f"sample_weight must have shape ({n_samples},), got {weights.shape}")
    if (weights < 0).any():
        raise ValueError("sample_weight must not be negative")
    if not weights.any():
        raise ValueError("sample_weight is all zero: at least one weight must be non-zero")
    return weights * np.ones(n_samples)


def check_out(out: Any, samples: Samples, shape: Shape) -> None:
    if out is None:
        return
    if not all(hasattr(out, name) for name in ("shape", "dtype", "__setitem__")) or is_dask(out):
        raise TypeError(f"out must be a NumPy, HDF5 or Zarr array, got {type(out).__name__}")
    if tuple(out.shape) != (samples.n, *shape):
        raise ValueError(f"out has shape {out.shape}, but must have shape {(samples.n, *shape)}")
    if np.dtype(out.dtype).kind != "f":
        raise TypeError(f"out must hold floats, got dtype {out.dtype}")
    if isinstance(out, np.ndarray) and not out.flags.writeable:
        raise ValueError("out is read-only")


def _open(values: list[Any], labels: list[str], may_be_empty: bool = False) -> Samples:
    if may_be_empty:
        return Samples([np.empty(x.shape, x.dtype) for x in values], labels)
    arrays = list(map(as_numeric, values, labels))
    for array, label in zip(arrays, labels, strict=True):
        shape = tuple(array.shape)
        if shape[:1] == (0,):
            raise ValueError(f"{label} has no samples: its shape is {shape}")
        if 0 in shape:
            raise ValueError(
                f"{label} has 0 feature(s) (shape={shape}) while a minimum of 1 is required."
            )
    count_samples(arrays, labels)
    return open_samples(arrays, labels)


def _check_shape(shape: Shape, expected: Shape, label: str, owner: str) -> None:
    if shape and shape[1:] == expected:
        return
    wanted = f"({', '.join(['n_samples', *map(str, expected)])}{'' if expected else ','})"
    message = f"{label} has shape {shape}, but must have shape {wanted}, as at fit."
    if shape == expected:
        message += " The sample axis is missing. Reshape your data: one sample is array[None]."
    elif shape[:-1] == expected and expected:
        message += " The samples seem to be on the last axis: use np.moveaxis(array, -1, 0)."
    elif len(shape) == 2 and len(expected) == 1 and label != "y":
        message += (
            f" {label} has {shape[1]} features, but {owner} is expecting {expected[0]} features "
            "as input."
        )
    raise ValueError(message)
