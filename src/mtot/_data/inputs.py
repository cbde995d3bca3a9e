"""The forms that X may take, and the container that indexes several inputs by sample."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mtot._arguments import is_integer
from mtot._data.arrays import as_numeric, is_a, take_rows
from mtot._data.categories import has_categories
from mtot._data.labels import labels_of
from mtot._data.matching import in_one_row_order
from mtot._data.ragged import as_column, first_unequal, runs_in
from mtot._data.sample_axis import dataset_inputs, sample_index


class Inputs:
    """Several inputs that are indexed together, by sample.

    scikit-learn splits X by indexing it, which a list or dict of arrays does not survive.

    Parameters
    ----------
    X : array, list of arrays or dict of arrays
        Each of shape (n_samples, ...). Arrays are not copied. Within a dict, an input may also be
        runs of unequal length, as for the `align` of `MTOT`.

    Attributes
    ----------
    arrays : list
        The inputs, in order.
    names : tuple of str or None
        Their names, if X was a dict.
    shape : tuple
        ``(n_samples,)``.

    Examples
    --------
    >>> import numpy as np
    >>> from mtot import Inputs
    >>> X = Inputs({"image": np.zeros((10, 4, 5)), "dose": np.arange(10)})
    >>> X[[1, 3]]
    Inputs(2 samples: image (4, 5), dose ())
    >>> X[2:5]["dose"]
    array([2, 3, 4])
    """

    __module__ = "mtot"

    def __init__(self, X: Any) -> None:
        names, values, labels = split_inputs(X)
        values = in_one_row_order(values, labels)[0]
        arrays = list(map(_as_indexable, values, labels))
        self.shape = (count_samples(arrays, labels),)
        self.names: tuple[str, ...] | None = names
        # Labelled arrays stay as they are, so that their labels can still be checked.
        self.arrays: list[Any] = [
            value if labels_of(value) or is_a(value, "pandas", "Series") else array
            for value, array in zip(values, arrays, strict=True)
        ]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        """Select samples by position, slice or mask; or one input by its name."""
        if isinstance(key, str):
            return dict(zip(self.names or (), self.arrays, strict=False))[key]
        if isinstance(key, tuple):
            if len(key) != 2 or not (key[1] is Ellipsis or key[1] == slice(None)):
                raise IndexError("Inputs can be indexed only by sample")
            key = key[0]
        if not isinstance(key, slice):
            key = np.arange(len(self))[[key] if is_integer(key) else key]
        rows = [take_rows(array, key) for array in self.arrays]
        return Inputs(rows if self.names is None else dict(zip(self.names, rows, strict=True)))

    def __repr__(self) -> str:
        names = self.names or range(len(self.arrays))
        parts = (f"{name} {tuple(x.shape[1:])}" for name, x in zip(names, self.arrays, strict=True))
        return f"Inputs({len(self)} samples: {', '.join(parts)})"


def _as_indexable(value: Any, label: str) -> Any:
    """Give the input a shape and row indexing. Runs and categories are converted only at fit."""
    runs = runs_in(value)
    if runs and (first_unequal(runs) or labels_of(runs[0]) or sample_index(runs[0]) is not None):
        if (keys := sample_index(value)) is None:
            return as_column(runs)
        return sys.modules["pandas"].Series(as_column(runs), keys)
    if not has_categories(value):
        return as_numeric(value, label)
    if is_a(value, "pyarrow", "Array", "ChunkedArray"):
        return sys.modules["pyarrow"].table({"level": value})
    return value if hasattr(value, "shape") else np.array(value, dtype=object)


def split_inputs(
    X: Any, n_samples: int | None = None, fitted_names: Sequence[str] | None = None
) -> tuple[tuple[str, ...] | None, list[Any], list[str]]:
    """Return the inputs' names (None if they have none), values, and labels for messages.

    `n_samples` and `fitted_names` only help to find an xarray Dataset's sample dimension.
    """
    names = None
    if is_a(X, "xarray", "Dataset"):
        X = dataset_inputs(X, n_samples, fitted_names)
    if isinstance(X, Inputs):
        names, values = X.names, X.arrays
    elif isinstance(X, Mapping) and not hasattr(X, "toarray"):  # a sparse dok_array is a dict
        names, values = tuple(X), list(X.values())
        for name in names:
            if not isinstance(name, str):
                raise TypeError(f"the names of the inputs in X must be strings, got {name!r}")
    elif isinstance(X, list | tuple) and any(getattr(item, "shape", ()) for item in X):
        values = list(X)
    else:
        return None, [X], ["X"]
    if not values:
        raise ValueError("X holds no inputs")
    return names, values, [f"X[{key!r}]" for key in names or range(len(values))]


def count_samples(arrays: Sequence[Any], labels: Sequence[str]) -> int:
    """The sample count that all the arrays share."""
    shapes = [tuple(array.shape) for array in arrays]
    for shape, label in zip(shapes, labels, strict=True):
        if not shape:
            raise ValueError(f"{label} is a single value, but needs samples on axis 0")
    if len({shape[0] for shape in shapes}) == 1:
        return int(shapes[0][0])
    counts = ", ".join(f"{label} has {s[0]}" for label, s in zip(labels, shapes, strict=True))
    message = f"inconsistent numbers of samples on axis 0: {counts}."
    for count in shapes[-1][0], shapes[-1][-1]:
        if all(count in (shape[0], shape[-1]) for shape in shapes):
            moved = [label for label, s in zip(labels, shapes, strict=True) if s[0] != count]
            raise ValueError(
                f"{message} The samples of {', '.join(moved)} seem to be on the last axis, as "
                "MATLAB stores them: use np.moveaxis(array, -1, 0)."
            )
    if len(shapes) - 1 == shapes[-1][0] and len(set(shapes[:-1])) == 1:
        message += " A list of arrays is a list of inputs: if these are samples, np.stack them."
    raise ValueError(message)
