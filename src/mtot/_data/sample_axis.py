"""Find the sample dimension of labelled data, and the labels along it."""

from __future__ import annotations

import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mtot._data.arrays import is_a
from mtot._data.tables import index_columns
from mtot._exceptions import warn
from mtot._types import Array

_SPATIAL_DIMS = set("x y z lat lon latitude longitude level lev depth height".split())  # noqa: SIM905
_SAMPLE_DIMS = set("sample observation obs case subject trial run batch member".split())  # noqa: SIM905


class Indexed(np.ndarray):
    """An array that carries the sample labels of the runs that it was made from."""

    sample_labels: Any = None


def with_index(array: Array, index: Any) -> Array:
    if index is None:
        return array
    indexed = array.view(Indexed)
    indexed.sample_labels = index
    return indexed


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
        is_named = first == "time" or is_sample_dim(x, first)
        return is_shared, len(x) == n_samples, is_named, first not in later, x.size

    dim = max(fitted or variables.values(), key=plausibility).dims[0]
    return {name: x.transpose(dim, ...) for name, x in variables.items() if dim in x.dims}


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
        if is_sample_dim(x, x.dims[0]):
            continue
        for dim in x.dims[1:]:
            # A curve over time is an ordinary input, so the name "time" alone says little.
            if dim in leading or has_dates(x, dim) or (dim == "time" and first in _SPATIAL_DIMS):
                warn(
                    f"{label} has the dimensions {x.dims}, so its samples are taken along "
                    f"{x.dims[0]!r}. If they run along {dim!r}, use .transpose({dim!r}, ...); "
                    f"if not, rename {x.dims[0]!r} to 'sample' to say so"
                )
                return


def sample_index(value: Any) -> Any:
    """The labels of an array's samples, as a pandas index; None if it has none."""
    if isinstance(value, np.ndarray):
        return getattr(value, "sample_labels", None)
    if is_a(value, "pandas", "DataFrame", "Series"):
        return value.index
    if isinstance(value, Mapping) and "pandas" in sys.modules:  # of runs
        return sys.modules["pandas"].Index(list(value))
    if is_a(value, "xarray", "DataArray") and value.ndim:
        return pandas_index(value, value.dims[0])
    if (columns := index_columns(value)) and "pandas" in sys.modules:
        return value.select(columns).to_pandas().index
    return None


def pandas_index(array: Any, name: Any) -> Any:
    """A coordinate's pandas index, or None. `.indexes` fails if any index is not pandas'."""
    index = array.xindexes.get(name)
    return index.index if is_a(index, "xarray.indexes", "PandasIndex") else None


def is_sample_dim(array: Any, dim: Any) -> bool:
    name = str(dim).lower()
    return name in _SAMPLE_DIMS or name.removesuffix("s") in _SAMPLE_DIMS or has_dates(array, dim)


def has_dates(array: Any, dim: Any) -> bool:
    index = pandas_index(array, dim)
    return is_a(index, "pandas", "DatetimeIndex", "PeriodIndex") or is_a(
        index, "xarray", "CFTimeIndex"
    )


def _are_date_bounds(name: Any, variable: Any) -> bool:
    return variable.dtype.kind in "MO" and str(name).endswith(("_bnds", "_bounds"))
