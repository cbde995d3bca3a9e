"""The model file. Its fields are spelled out here, so that no refactoring can change them."""

from __future__ import annotations

import math
import os
import zipfile
import zlib
from tokenize import TokenError
from typing import IO, Any

import numpy as np

import mtot
from mtot import _archive
from mtot._checks import check_count
from mtot._fit import Fit
from mtot._impute import Imputer
from mtot._model import Model
from mtot._mtot import MTOT
from mtot._mtotcv import MTOTCV
from mtot._regressor import Regressor, State
from mtot._types import Array, Bases, Shape
from mtot._uncertainty import Uncertainty
from mtot._validation import Schema

# Raise this with any change to the fields, teach `_read` the old ones, and add a fixture.
FORMAT = 1

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class _RefusedError(ValueError):
    """The file is sound, but not for this version to open."""


def save(estimator: Regressor, path: str | os.PathLike[str]) -> None:
    state: State = estimator._fitted_state()
    schema, fit, model = state.schema, state.fit, state.fit.model
    kind = MTOTCV if isinstance(estimator, MTOTCV) else MTOT
    inputs: list[dict[str, Any]] = [
        {
            "mean": model.means[j],
            "bases": list(model.input_bases[j]),
            "columns": schema.columns[j],
            "imputer": fit.imputers and [fit.imputers[j].mean, fit.imputers[j].loadings],
        }
        for j in range(len(schema.shapes))
    ]
    tree = {
        "format": FORMAT,
        "written_by": mtot.__version__,
        "class": kind.__name__,
        "params": {name: getattr(estimator, name) for name in kind().get_params()},
        "names": schema.names,
        "inputs": inputs,
        "mixing": model.mixing,
        "loadings": model.loadings,
        "output_bases": list(model.output_bases),
        "output_mean": model.output_mean,
        "float32": model.single,
        "variance": fit.uncertainty.variance,
        "leverage": fit.uncertainty.leverage,
        "dof": fit.uncertainty.dof,
        "loss_curve": fit.loss_curve,
        "converged": fit.converged,
        "shares": fit.shares,
        "n_samples": fit.n_samples,
        "search": state.search,
    }
    _archive.write(path, tree)


def load(path: str | os.PathLike[str], *, max_bytes: int = 4 << 30) -> MTOT | MTOTCV:
    """Read a model that `save` wrote, in this or any earlier release. No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    max_bytes : int
        Refuse a file that declares more data than this, 4 GiB by default, before reading any.

    Returns
    -------
    MTOT or MTOTCV
        Its predictions are bit for bit those of the saved model.

    Raises
    ------
    ValueError
        If the file is truncated, inconsistent, too large, not a model, or from a newer format.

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
    with open(os.fspath(path), "rb") as file:
        try:
            return _read(file, max_bytes)
        except (_RefusedError, _archive.LimitError) as error:
            raise ValueError(f"cannot load {path}: {error}") from None
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"cannot load {path}: it is truncated or damaged ({cause})") from error


def _read(file: IO[bytes], max_bytes: int) -> MTOT | MTOTCV:
    is_zip = b"PK\x03\x04".startswith(file.read(4))
    header = (reader := _archive.Reader(file, max_bytes)).header() if is_zip else None
    if header is None:
        raise _RefusedError("it is not an mtot model file")
    if check_count(header["format"], "format") > FORMAT:
        raise _RefusedError(
            f"its format {header['format']} is newer than the format {FORMAT} of mtot "
            f"{mtot.__version__}: upgrade mtot"
        )
    tree = reader.decode(header)
    is_search = {"MTOT": False, "MTOTCV": True}[tree["class"]]
    estimator = MTOTCV(**tree["params"]) if is_search else MTOT(**tree["params"])
    search = _check_search(tree["search"]) if is_search else None
    fit = _read_fit(tree)
    estimator._state = State(_read_schema(tree, fit.model), fit, search)
    return estimator


def _read_fit(tree: dict[str, Any]) -> Fit:
    inputs = tree["inputs"]
    means = tuple(_array(entry["mean"], "an input's mean") for entry in inputs)
    output_mean = _array(tree["output_mean"], "output_mean", nan=True)
    model = Model(
        means,
        tuple(
            _bases(entry["bases"], mean.shape) for entry, mean in zip(inputs, means, strict=True)
        ),
        _array(tree["mixing"], "mixing", (None, None)),
        _optional(tree["loadings"], "loadings", (None, None)),
        _bases(tree["output_bases"], output_mean.shape),
        output_mean,
        bool(tree["float32"]),
    )
    _ = model.predictor  # compiling it checks the cores against the bases
    imputers = None
    if any(entry["imputer"] for entry in inputs):
        imputers = [
            Imputer(
                _array(entry["imputer"][0], "an imputer's mean", (mean.size,)),
                _array(entry["imputer"][1], "an imputer's loadings", (mean.size, None)),
            )
            for entry, mean in zip(inputs, means, strict=True)
        ]
    if not 0 < tree["dof"] < math.inf:
        raise ValueError("dof is not positive")
    uncertainty = Uncertainty(
        _array(tree["variance"], "variance", output_mean.shape, nan=True),
        _optional(tree["leverage"], "leverage", (len(model.mixing), None)),
        float(tree["dof"]),
    )
    return Fit(
        model,
        imputers,
        uncertainty,
        _array(tree["loss_curve"], "loss_curve", (None,)),
        bool(tree["converged"]),
        _array(tree["shares"], "shares", (len(inputs),)),
        check_count(tree["n_samples"], "n_samples"),
    )


def _read_schema(tree: dict[str, Any], model: Model) -> Schema:
    names, columns = tree["names"], tuple(entry["columns"] for entry in tree["inputs"])
    for labels in names, *columns:
        if labels is not None and not (isinstance(labels, tuple) and {*map(type, labels)} <= {str}):
            raise ValueError("names are not text")
    if names is not None and not len(names) == len(set(names)) == len(columns):
        raise ValueError("the names do not match the inputs")
    return Schema(
        names, tuple(mean.shape for mean in model.means), columns, model.output_mean.shape
    )


def _check_search(search: dict[str, Any]) -> dict[str, Any]:
    results = search["results"]
    _array(results["mean_error"], "mean_error", (None,))
    if len(set(map(len, results.values()))) != 1:
        raise ValueError("the columns of cv_results_ differ in length")
    return {"search": str(search["search"]), "best": dict(search["best"]), "results": results}


def _bases(bases: list[Any], shape: Shape) -> Bases:
    if len(bases) != len(shape):
        raise ValueError(f"{len(bases)} bases do not suit shape {shape}")
    return [_optional(b, "a basis", (size, None)) for b, size in zip(bases, shape, strict=True)]


def _optional(value: Any, name: str, shape: tuple[int | None, ...]) -> Array | None:
    return None if value is None else _array(value, name, shape)


def _array(
    value: Any, name: str, shape: tuple[int | None, ...] | None = None, nan: bool = False
) -> Array:
    """A non-empty array of finite floats; None in `shape` stands for any size."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f" or not value.size:
        raise ValueError(f"{name} is not an array of floats")
    if shape is not None and (
        value.ndim != len(shape)
        or any(size not in (None, found) for size, found in zip(shape, value.shape, strict=True))
    ):
        raise ValueError(f"{name} has shape {value.shape}, not {shape}")
    if np.isinf(value).any() or (not nan and np.isnan(value).any()):
        raise ValueError(f"{name} is not finite")
    return value
