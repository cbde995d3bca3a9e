"""The choice between reading samples in this process and leaving that to Dask."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mtot._data.arrays import is_dask
from mtot._data.samples import Samples


def open_samples(arrays: Sequence[Any], labels: Sequence[str]) -> Samples:
    if any(not isinstance(array, np.ndarray) and is_dask(array) for array in arrays):
        from mtot._data.dask_samples import DaskSamples

        return DaskSamples(arrays, labels)
    return Samples(arrays, labels)
