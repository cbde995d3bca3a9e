"""Checks of the arrays among a model's fields."""

from __future__ import annotations

from typing import Any

import numpy as np

from mtot._types import Array, Bases, Shape


def read_bases(bases: list[Any], shape: Shape) -> Bases:
    if len(bases) != len(shape):
        raise ValueError(f"{len(bases)} bases do not suit shape {shape}")
    return [read_optional(b, "a basis", (size, None)) for b, size in zip(bases, shape, strict=True)]


def read_optional(value: Any, name: str, shape: tuple[int | None, ...]) -> Array | None:
    return None if value is None else read_array(value, name, shape)


def read_array(
    value: Any, name: str, shape: tuple[int | None, ...] | None = None, nan: bool = False
) -> Array:
    """A non-empty array of finite floats; None in `shape` stands for any size."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f" or not value.size:
        raise ValueError(f"{name} is not an array of floats")
    if shape is not None and (
        value.ndim != len(shape)
        or any(size not in (None, actual) for size, actual in zip(shape, value.shape, strict=True))
    ):
        raise ValueError(f"{name} has shape {value.shape}, not {shape}")
    if np.isinf(value).any() or (not nan and np.isnan(value).any()):
        raise ValueError(f"{name} is not finite")
    return value


def read_squares(value: Any, name: str, shape: tuple[int | None, ...], nan: bool = False) -> Array:
    array = read_array(value, name, shape, nan)
    if (array < 0).any():
        raise ValueError(f"{name} is negative")
    return array


def read_scale(value: Any, shape: Shape) -> Array | None:
    scale = read_optional(value, "a scale", shape)
    if scale is not None and (scale <= 0).any():
        raise ValueError("a scale is not positive")
    return scale
