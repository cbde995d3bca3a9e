"""Find the sample dimension of labelled data, and check the order of its samples."""

from __future__ import annotations

import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mtot._data.arrays import is_a
from mtot._exceptions import warn

_SPATIAL_DIMS = {
    "x",
    "y",
    "z",
    "lat",
    "lon",
    "latitude",
    "longitude",
    "level",
    "lev",
    "depth",
    "height",
}
_SAMPLE_DIMS = {
    "sample",
    "observation",
    "obs",
    "case",
    "subject",
    "trial",
    "run",
    "batch",
    "member",
}


def dataset_inputs(
    dataset: Any, n_samples: int | None, fitted_names: Collection[str] | None
) -> dict[Any, Any]:
    """The variables that have the sample dimension, with that one first.

    It is a dimension that some variable starts with, and that all the fitted inputs have: by
    preference one of the right length, then one named like samples or time, then one that follows
    no other, and then that of the largest variable.
    """
    variables = {name: x for name, x in dataset.items() if x.ndim and not _are_date_bounds(name, x)}
    if not variables:
        return {}
    fitted = [variables[name] for name in fitted_names or () if name in variables]
    later = {dim for x in variables.values() for dim in x.dims[1:]}

    def plausibility(x: Any) -> tuple[int, ...]:
        first = x.dims[0]
        is_shared = all(first in other.dims for other in fitted)
        is_named = first == "time" or _is_sample_dim(x, first)
        return is_shared, len(x) == n_samples, is_named, first not in later, x.size

    dim = max(fitted or variables.values(), key=plausibility).dims[0]
    return {name: x.transpose(dim, ...) for name, x in variables.items() if dim in x.dims}


def check_sample_order(values: Sequence[Any], labels: Sequence[str]) -> None:
    """Warn if two arrays carry the same sample labels in different orders."""
    earlier: list[tuple[Any, str]] = []
    for value, label in zip(values, labels, strict=True):
        index = sample_index(value)
        if index is None or any(index.equals(other) for other, _ in earlier):
            continue
        for other, other_label in earlier:
            # `equals` is False for the same labels in another dtype or time zone.
            if (
                index.nlevels == other.nlevels
                and set(index) == set(other)
                and list(index) != list(other)
            ):
                warn(
                    f"{label} has the sample labels of {other_label} in another order, but rows "
                    "are matched by position: reorder it, or pass plain arrays"
                )
                return
        earlier.append((index, label))


def check_samples_come_first(values: Sequence[Any], labels: Sequence[str]) -> None:
    """Warn if a DataArray's samples plainly run along a later dimension."""
    arrays = [
        (x, label)
        for x, label in zip(values, labels, strict=True)
        if is_a(x, "xarray", "DataArray") and x.ndim
    ]
    leading = {x.dims[0] for x, _ in arrays}
    for x, label in arrays:
        first = str(x.dims[0]).lower()
        if _is_sample_dim(x, x.dims[0]):
            continue
        for dim in x.dims[1:]:
            # A curve over time is an ordinary input, so the name "time" alone says little.
            if dim in leading or _has_dates(x, dim) or (dim == "time" and first in _SPATIAL_DIMS):
                warn(
                    f"{label} has the dimensions {x.dims}, so its samples are taken along "
                    f"{x.dims[0]!r}. If they run along {dim!r}, use .transpose({dim!r}, ...); "
                    f"if not, rename {x.dims[0]!r} to 'sample' to say so"
                )
                return


def sample_index(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return None
    if is_a(value, "pandas", "DataFrame", "Series"):
        return value.index
    if isinstance(value, Mapping) and "pandas" in sys.modules:  # of runs
        return sys.modules["pandas"].Index(list(value))
    if is_a(value, "xarray", "DataArray") and value.ndim:
        return pandas_index(value, value.dims[0])
    return None


def pandas_index(array: Any, name: Any) -> Any:
    """A coordinate's pandas index, or None. `.indexes` fails if any index is not pandas'."""
    index = array.xindexes.get(name)
    return index.index if is_a(index, "xarray.indexes", "PandasIndex") else None


def _is_sample_dim(array: Any, dim: Any) -> bool:
    name = str(dim).lower()
    return name in _SAMPLE_DIMS or name.removesuffix("s") in _SAMPLE_DIMS or _has_dates(array, dim)


def _has_dates(array: Any, dim: Any) -> bool:
    index = pandas_index(array, dim)
    return is_a(index, "pandas", "DatetimeIndex", "PeriodIndex") or is_a(
        index, "xarray", "CFTimeIndex"
    )


def _are_date_bounds(name: Any, variable: Any) -> bool:
    return variable.dtype.kind in "MO" and str(name).endswith(("_bnds", "_bounds"))
