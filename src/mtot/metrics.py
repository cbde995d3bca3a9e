"""Errors of predictions of any shape, and scorers that scikit-learn can use on them.

scikit-learn's own metrics take at most two axes; its searches score an image response as NaN.
"""

from __future__ import annotations

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mtot._arguments import check_choice
from mtot._data.arrays import as_floats
from mtot._data.validation import check_paired, check_sample_weight
from mtot._estimators.sklearn_hooks import check_requests
from mtot._types import Array

__all__ = ["msee", "mspe", "neg_mspe_scorer", "neg_smspe_scorer", "smspe"]

_Missing = Literal["raise", "omit"]


def mspe(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    missing: _Missing = "raise",
) -> float:
    """Compute the mean squared prediction error, over all entries.

    Parameters
    ----------
    y_true, y_pred : array of shape (n_samples, ...)
        The observed and the predicted response.
    sample_weight : array of shape (n_samples,), optional
        Non-negative weights.
    missing : {"raise", "omit"}, default="raise"
        What to do with entries that are NaN or masked in either array.

    Returns
    -------
    float

    Examples
    --------
    >>> from mtot.metrics import mspe
    >>> mspe([[1, 2], [3, 4]], [[1, 2], [3, 6]])
    1.0
    """
    _, errors, weights = _compare(y_true, y_pred, sample_weight, missing, "y_true")
    return float(np.sum(weights * errors**2) / weights.sum())


def smspe(
    y_true: ArrayLike,
    y_pred: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    missing: _Missing = "raise",
) -> float:
    """Compute the paper's standardized error, ``||y_true - y_pred||² / ||y_true||²``.

    Parameters
    ----------
    y_true, y_pred, sample_weight
        As for `mspe`.
    missing : {"raise", "omit"}, default="raise"
        Likewise.

    Returns
    -------
    float

    Examples
    --------
    >>> from mtot.metrics import smspe
    >>> smspe([3, 4], [3, 3])
    0.04
    """
    values, errors, weights = _compare(y_true, y_pred, sample_weight, missing, "y_true")
    power = np.sum(weights * values**2)
    if not power:
        raise ValueError("y_true is all zero, so there is nothing to standardize by: use mspe")
    return float(np.sum(weights * errors**2) / power)


def msee(signal: ArrayLike, y_pred: ArrayLike) -> float:
    """Compute the mean squared estimation error: the distance from the noise-free response.

    Parameters
    ----------
    signal, y_pred : array of shape (n_samples, ...)
        The response without its noise, as a simulation knows it, and the prediction.

    Returns
    -------
    float

    Examples
    --------
    >>> from mtot.metrics import msee
    >>> msee([1.0, 2.0], [1.5, 2.5])
    0.25
    """
    return float(np.mean(_compare(signal, y_pred, None, "raise", "signal")[1] ** 2))


@dataclass(frozen=True)
class _Scorer:
    """A negated metric, for ``scoring=``. Missing values are omitted if the estimator imputes."""

    metric: Callable[..., float]
    weight_request: bool | str | None = True

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        final = estimator[-1] if hasattr(estimator, "steps") else estimator
        final = getattr(final, "best_estimator_", final)
        missing = "omit" if getattr(final, "missing", None) == "impute" else "raise"
        return -self.metric(y, estimator.predict(X), sample_weight=sample_weight, missing=missing)

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this of every scorer in a weighted multi-metric search."""
        return True

    def get_metadata_routing(self) -> Any:
        """With routing on, weights that are passed to a search weigh its scores too."""
        from sklearn.utils.metadata_routing import MetadataRequest

        requests = MetadataRequest(repr(self))
        requests.score.add_request(param="sample_weight", alias=self.weight_request)
        return requests

    def set_score_request(self, *, sample_weight: bool | str | None) -> _Scorer:
        """Return a scorer that asks for weights in another way, as `MTOT.set_score_request`."""
        check_requests({"sample_weight": sample_weight}, ["sample_weight"], "set_score_request")
        return replace(self, weight_request=sample_weight)

    def __repr__(self) -> str:
        return f"neg_{self.metric.__name__}_scorer"

    def __reduce__(self) -> tuple[Any, ...]:
        """A default scorer pickles by its public name. Others name this class: do not rename it."""
        if self.weight_request is not True:
            return _Scorer, (self.metric, self.weight_request)
        return pkgutil.resolve_name, (f"mtot.metrics:{self!r}",)


#: Minus `mspe`, for the `scoring` of scikit-learn's searches.
neg_mspe_scorer = _Scorer(mspe)
#: Minus `smspe`, in the same way.
neg_smspe_scorer = _Scorer(smspe)


def _compare(
    truth: Any, y_pred: Any, sample_weight: Any, missing: str, name: str
) -> tuple[Array, Array, Array]:
    """True values, errors and weights, each (n_samples, n_entries). NaN gets zero weight."""
    omit = check_choice(missing, "missing", ("raise", "omit")) == "omit"
    truth, y_pred, index = check_paired(truth, y_pred, name)
    arrays = {name: as_floats(truth, name), "y_pred": as_floats(y_pred, "y_pred")}
    true, predicted = arrays.values()
    if true.shape != predicted.shape or not true.ndim or not true.size:
        raise ValueError(
            f"{name} and y_pred must have the same shape, with samples on axis 0; "
            f"got {true.shape} and {predicted.shape}"
        )
    for label, array in arrays.items():
        if np.isinf(array).any():
            raise ValueError(f"{label} contains inf")
        if not omit and np.isnan(array).any():
            raise ValueError(f"{label} contains NaN or masked entries; see missing='omit'")
    true = true.reshape(len(true), -1).astype(np.float64, copy=False)
    errors = true - predicted.reshape(true.shape)
    weights = check_sample_weight(sample_weight, len(true), index)[:, None] * ~np.isnan(errors)
    if not weights.any():
        raise ValueError(f"{name} and y_pred have no observed entry in common")
    return np.nan_to_num(true), np.nan_to_num(errors), weights
