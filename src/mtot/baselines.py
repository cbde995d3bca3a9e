"""The paper's baselines, with the `fit` and `predict` of `MTOT`. They hold all data in memory."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from mtot._arguments import check_count, check_number
from mtot._data.hyperparameters import is_flat
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._data.splits import split_weights
from mtot._data.validation import check_new_data, check_sample_weight, check_training_data
from mtot._estimators.protocol import Estimator
from mtot._estimators.r_squared import r_squared
from mtot._exceptions import warn_unless
from mtot._io.fields import check_format, version_fields
from mtot._io.schema_fields import read_schema, schema_fields
from mtot._kernels import matmul
from mtot._kernels.threads import thread_budget
from mtot._linalg import numerical_rank, squared_norm, thin_svd
from mtot._machine import check_memory
from mtot._solve.cp import fit_cp, merge_inputs
from mtot._types import Array

__all__ = ["PCR", "TOT"]

_MAP_FIELDS = ("x_mean", "left", "right", "y_mean", "converged")  # as a pickle names them


class _FlatMap(NamedTuple):
    """y = (x - x_mean) @ left @ right + y_mean, on flattened samples."""

    x_mean: Array
    left: Array
    right: Array
    y_mean: Array
    converged: bool

    def apply(self, x: Array) -> Array:
        scores = matmul((x - self.x_mean).reshape(len(x), -1), self.left)
        return np.asarray(
            matmul(scores, self.right).reshape(len(x), *self.y_mean.shape) + self.y_mean
        )


class _FittedBaseline(NamedTuple):
    schema: Schema
    model: _FlatMap
    choice: Any


class _Baseline(Estimator):
    """A linear map on one merged input, with one hyperparameter chosen by cross-validation."""

    cv: Any
    max_iter = 0

    def fit(self, X: Any, y: Any) -> Self:
        """Fit on inputs `X` and response `y`, in any form that `MTOT.fit` takes."""
        schema, samples = check_training_data(X, y)
        choices = self._choices()
        if not choices:
            raise ValueError(f"{self!r} has no candidates to choose from")
        *inputs, y = _read(samples)
        x, choice = self._merge(inputs), choices[0]
        with thread_budget():
            if len(choices) > 1:
                errors = np.zeros(len(choices))
                train, test, _ = split_weights(self.cv, y, None, np.ones(len(y)))
                for train_rows, test_rows in zip(train > 0, test > 0, strict=True):
                    models = self._fit_each(x[train_rows], y[train_rows], choices)
                    errors += [
                        squared_norm(model.apply(x[test_rows]) - y[test_rows]) for model in models
                    ]
                choice = choices[int(errors.argmin())]
            model = next(self._fit_each(x, y, [choice]))
        warn_unless(model.converged, self.max_iter)
        self._fitted = _FittedBaseline(schema, model, choice)
        return self

    def predict(self, X: Any) -> Array:
        """Predict the response, of shape (n_samples, ...), from inputs shaped as at fit."""
        fitted: _FittedBaseline = self._require_fit()
        inputs = _read(check_new_data(fitted.schema, X, type(self).__name__))
        return fitted.model.apply(self._merge(inputs))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R², as `MTOT.score` does."""
        fitted: _FittedBaseline = self._require_fit()
        samples = check_new_data(fitted.schema, X, type(self).__name__, y)
        predicted = fitted.model.apply(self._merge(_read(samples)[:-1]))
        weights = check_sample_weight(sample_weight, samples.n, samples.index)
        return float(r_squared(samples, weights, lambda block: predicted[block.rows], False))

    def _to_fields(self) -> dict[str, Any]:
        schema, model, choice = self._fitted
        inputs = [{"shape": shape} for shape in schema.shapes]
        fields = schema_fields(schema, inputs) | {"choice": choice}
        return version_fields() | fields | dict(zip(_MAP_FIELDS, model, strict=True))

    def _from_fields(self, tree: dict[str, Any]) -> _FittedBaseline:
        check_format(tree)
        model = _FlatMap(*(tree[name] for name in _MAP_FIELDS))
        shapes = [entry["shape"] for entry in tree["inputs"]]
        return _FittedBaseline(read_schema(tree, shapes, model.y_mean.shape), model, tree["choice"])

    def _fit_each(self, x: Array, y: Array, choices: Sequence[Any]) -> Iterator[_FlatMap]:
        x_mean, y_mean = x.mean(axis=0), y.mean(axis=0)
        for left, right, converged in self._factors(x - x_mean, y - y_mean, choices):
            yield _FlatMap(x_mean, left, right, y_mean, converged)

    def _choices(self) -> list[Any]:
        raise NotImplementedError

    def _merge(self, inputs: Sequence[Array]) -> Array:
        raise NotImplementedError

    def _factors(
        self, x: Array, y: Array, choices: Sequence[Any]
    ) -> Iterator[tuple[Array, Array, bool]]:
        """For each choice, yield (left, right, converged), with centred y ≈ x @ left @ right."""
        raise NotImplementedError


class PCR(_Baseline):
    """Principal component regression between the flattened inputs and the flattened response.

    Inputs and response each keep the components that explain the same fraction of their variance.
    The inputs are joined as they are, without scaling, as in the paper.

    Parameters
    ----------
    variance : float or sequence of float, default=(0.85, 0.9, 0.95, 0.99, 0.995)
        That fraction, in (0, 1], or candidates for it.
    cv : int, splitter or list of (train, test) indices, default=5
        The folds that choose among the candidates.

    Attributes
    ----------
    variance_ : float
        The fraction chosen.

    Examples
    --------
    >>> from mtot import baselines, datasets
    >>> study = datasets.make_jump(seed=0)
    >>> baselines.PCR().fit(study.X_train, study.y_train).predict(study.X_test).shape
    (100, 200)
    """

    def __init__(self, variance: Any = (0.85, 0.9, 0.95, 0.99, 0.995), *, cv: Any = 5) -> None:
        self.variance = variance
        self.cv = cv

    @property
    def variance_(self) -> float:
        return float(self._require_fit().choice)

    def _choices(self) -> list[Any]:
        fractions = [self.variance] if is_flat(self.variance) else list(self.variance)
        if not all(0 < check_number(fraction, "variance") <= 1 for fraction in fractions):
            raise ValueError(f"variance must be in (0, 1], got {self.variance}")
        return fractions

    def _merge(self, inputs: Sequence[Array]) -> Array:
        return np.hstack([x.reshape(len(x), -1) for x in inputs])

    def _factors(
        self, x: Array, y: Array, choices: Sequence[Any]
    ) -> Iterator[tuple[Array, Array, bool]]:
        """With truncated SVDs x = Q S W' and y = P T V': left = W S⁻¹ Q'P T, and right = V'."""
        inputs, outputs = thin_svd(x), thin_svd(y.reshape(len(y), -1))
        for fraction in choices:
            k, q = (
                _count_explaining(f.s, fraction, max(len(f.q), len(f.w))) for f in (inputs, outputs)
            )
            coef = matmul(inputs.q[:, :k].T, outputs.q[:, :q]) * outputs.s[:q] / inputs.s[:k, None]
            yield matmul(inputs.w[:, :k], coef), outputs.w[:, :q].T, True


class TOT(_Baseline):
    """Lock's tensor-on-tensor regression, whose coefficient is a CP tensor.

    It takes one input tensor, so several are merged as the paper describes: one with fewer modes
    is repeated, a longer mode is subsampled, a shorter one is padded, and all are stacked.

    Parameters
    ----------
    rank : int or sequence of int, default=(1, 2, 4, 8)
        The CP rank, or candidates for it.
    alpha : float, default=0.0
        Penalty on the squared norm of the coefficient, against the sum of squared errors.
    cv : int, splitter or list of (train, test) indices, default=5
        The folds that choose among the candidates.
    tol, max_iter : float and int, default=1e-4 and 200
        As for `MTOT`.
    seed : int, default=0
        Fixes the random start.

    Attributes
    ----------
    rank_ : int
        The rank chosen.

    References
    ----------
    E. F. Lock, "Tensor-on-tensor regression", 2017.

    Examples
    --------
    >>> from mtot import baselines, datasets
    >>> study = datasets.make_jump(seed=0)
    >>> baselines.TOT(3).fit(study.X_train, study.y_train).predict(study.X_test).shape
    (100, 200)
    """

    def __init__(
        self,
        rank: Any = (1, 2, 4, 8),
        *,
        alpha: float = 0.0,
        cv: Any = 5,
        tol: float = 1e-4,
        max_iter: int = 200,
        seed: int = 0,
    ) -> None:
        self.rank = rank
        self.alpha = alpha
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.seed = seed

    @property
    def rank_(self) -> int:
        return int(self._require_fit().choice)

    def _choices(self) -> list[Any]:
        check_number(self.alpha, "alpha")
        check_number(self.tol, "tol")
        check_count(self.max_iter, "max_iter")
        check_count(self.seed, "seed", minimum=0)
        return [check_count(r, "rank") for r in ([self.rank] if is_flat(self.rank) else self.rank)]

    def _merge(self, inputs: Sequence[Array]) -> Array:
        return merge_inputs(inputs)

    def _factors(
        self, x: Array, y: Array, choices: Sequence[Any]
    ) -> Iterator[tuple[Array, Array, bool]]:
        unknowns = max(choices) * max(x.shape[1:])
        check_memory(24 * unknowns**2, "TOT's normal equations", "Lower the rank.")
        return (fit_cp(x, y, r, self.alpha, self.tol, self.max_iter, self.seed) for r in choices)


def _count_explaining(singular_values: Array, fraction: float, size: int) -> int:
    """The least k with Σ_{i≤k} s_i² ≥ fraction * Σ s_i², capped at the numerical rank."""
    explained = np.cumsum(singular_values**2)
    count = int(np.searchsorted(explained, fraction * explained[-1])) + 1
    return min(count, numerical_rank(singular_values, size))


def _read(samples: Samples) -> list[Array]:
    return [array.astype(np.float64, copy=False) for array in samples.whole()]
