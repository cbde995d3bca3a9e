"""From a model file to an estimator."""

from __future__ import annotations

import os
from typing import IO

from mtot._arguments import check_count
from mtot._estimators.mtot import MTOT
from mtot._estimators.mtotcv import MTOTCV
from mtot._io.model_file import explaining_damage, opened, read_model
from mtot._kernels.threads import AtMost


def load(path: str | os.PathLike[str] | IO[bytes], *, max_bytes: int = 4 << 30) -> MTOT | MTOTCV:
    """Read a model that `save` wrote, in this or any earlier release. No code in the file is run.

    Parameters
    ----------
    path : str, path or binary file
        The file. An open one is read from its present position, and left open.
    max_bytes : int, default=4 << 30
        Refuse a file whose contents would take more memory than this, 4 GiB by default, before
        they are read. The model's use on a few samples then takes no more than a few times that.

    Returns
    -------
    MTOT or MTOTCV
        Its predictions are bit for bit those of the saved model.

    Raises
    ------
    ValueError
        If the file is truncated, inconsistent, too large, not a model, or from a newer format.

    See Also
    --------
    MTOT.save : Writes such a file.

    Examples
    --------
    >>> import tempfile
    >>> import mtot
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mtot.MTOT(alpha=0.5).fit([1, 2, 3], [2, 4, 6]).save(f"{folder}/model.npz")
    ...     mtot.load(f"{folder}/model.npz")
    MTOT(alpha=0.5)
    """
    check_count(max_bytes, "max_bytes")
    with opened(path, max_bytes) as file, explaining_damage(path):
        class_name, params, fitted = read_model(file, max_bytes)
        is_search = {"MTOT": False, "MTOTCV": True}[class_name]
        if is_search and fitted.search is None:
            raise ValueError("the results of the search are missing")
        estimator = MTOTCV(**params) if is_search else MTOT(**params)
        if estimator.n_threads is not None:  # the one parameter that a fitted model uses
            estimator.n_threads = AtMost(check_count(estimator.n_threads, "n_threads"))
    estimator._fitted = fitted
    return estimator
