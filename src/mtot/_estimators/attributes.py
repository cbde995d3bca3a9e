"""The fitted attributes of `MTOT` and `MTOTCV`, all views of one `Fitted`."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from mtot._estimators.protocol import Estimator
from mtot._exceptions import NotLinearError
from mtot._io.fields import from_fields, to_fields
from mtot._io.fitted import Fitted
from mtot._machine import fits_in_memory
from mtot._model.linear import as_matrices
from mtot._types import Array, Shape

_SELECTORS = "sklearn.feature_selection"


class FittedAttributes(Estimator):
    _fitted: Fitted

    @property
    def input_bases_(self) -> Any:
        """For each input, a list with one read-only (size, rank) matrix per mode."""
        schema, model = self._require_fit().schema, self._fitted.shown
        return schema.by_input(list(map(as_matrices, schema.shapes, model.input_bases)))

    @property
    def output_bases_(self) -> list[Array]:
        """One orthonormal (size, rank) matrix per mode of the response."""
        return as_matrices(self._require_fit().schema.output_shape, self._fitted.shown.output_bases)

    @property
    def cores_(self) -> Any:
        """For each input, its core, of shape ``(*its ranks, *output ranks)``.

        Cores and bases are in the data's units. They cannot absorb a scaling that varies along
        several modes of which one is truncated, and then describe the scaled data. They leave out
        what `update` has learned.
        """
        schema, model = self._require_linear("cores_").schema, self._fitted.shown
        return schema.by_input([model.core(j) for j in range(len(schema.shapes))])

    @property
    def intercept_(self) -> Array:
        """The prediction when every input is zero, shaped like one response."""
        fitted: Fitted = self._require_fit()
        if not fitted.model.terms:
            return fitted.model.linear.intercept()
        zeros = [np.zeros((1, *shape)) for shape in fitted.schema.shapes]
        return fitted.model.predict(zeros).reshape(fitted.schema.output_shape)

    @property
    def input_ranks_(self) -> Any:
        """For each input, the tuple of ranks in use."""
        return self._require_fit().schema.by_input(self._fitted.model.linear.input_ranks)

    @property
    def output_ranks_(self) -> Shape:
        """The response's ranks in use."""
        return tuple(self._require_fit().model.linear.output_ranks)

    @property
    def loss_curve_(self) -> Array:
        """The weighted sum of squared errors, plus the penalties, after each sweep."""
        return np.asarray(self._require_fit().statistics.get().loss_curve)

    @property
    def n_iter_(self) -> int:
        """The number of sweeps."""
        return len(self.loss_curve_)

    @property
    def converged_(self) -> bool:
        """Whether the loss converged within `max_iter` sweeps."""
        return bool(self._require_fit().converged)

    @property
    def outliers_(self) -> Array:
        """With ``robust=True``, a mask of the training samples that were excluded as outliers."""
        if (flags := self._require_fit().outliers) is None:
            raise AttributeError("outliers_ needs a fit with robust=True")
        return np.frombuffer(flags, bool).copy()

    @property
    def n_features_in_(self) -> int:
        """The number of values in one sample of all the inputs; a categorical column is one."""
        schema = self._require_fit().schema
        sizes = {j: math.prod(shape) for j, shape in enumerate(schema.shapes)}
        sizes |= {j: len(encoding.levels) for j, encoding in schema.encodings.items()}
        return sum(sizes.values())

    @property
    def feature_names_in_(self) -> Array:
        """The column names at fit, if X was one table whose columns are named by text."""
        schema = self._require_fit().schema
        labels = schema.labels[0] if schema.names is None and len(schema.labels) == 1 else None
        if (
            labels is None
            or labels.dims is not None
            or not labels.are_text
            or labels.ticks[0].dtype.kind != "U"
        ):
            raise AttributeError("feature_names_in_ needs a fit on one table with named columns")
        return np.array(labels.names, dtype=object)

    @property
    def coef_(self) -> Array:
        """All the coefficients as scikit-learn holds them: ``(n_outputs, n_features_in_)``.

        Inputs and response are flattened in C order. A scalar response has no first axis. A
        categorical column takes one place for each category, sorted as text.
        """
        fitted = self._require_linear("coef_")
        model, n_outputs = fitted.model.linear, fitted.model.linear.output_mean.size
        if not fits_in_memory(16 * n_outputs * sum(mean.size for mean in model.means)):
            # An AttributeError, as tools probe for this attribute with `hasattr`.
            raise AttributeError("coef_ is too large for memory: use contributions() or cores_")
        # A selector would pair the columns with features by position, and has no way to be told.
        is_selector = sys._getframe(1).f_globals.get("__name__", "").startswith(_SELECTORS)
        if is_selector and any(e.is_indicator.any() for e in fitted.schema.encodings.values()):
            raise ValueError(
                "coef_ has a column for each category, so features cannot be selected by it: "
                "encode the categorical columns first"
            )
        parts = [
            fitted.model.coefficient(j, f"input {key!r}")
            for j, key in enumerate(fitted.schema.keys)
        ]
        coef = np.concatenate([part.reshape(-1, n_outputs) for part in parts]).T
        return coef if model.output_mean.ndim else coef[0]

    def _require_linear(self, name: str) -> Fitted:
        fitted: Fitted = self._require_fit()
        if fitted.nonlinear is not None:
            raise NotLinearError(
                f"{name} cannot describe a model fitted with nonlinear=True: for its linear part, "
                f"use linear_.{name}"
            )
        return fitted

    def _to_fields(self) -> dict[str, Any]:
        return to_fields(self._fitted)

    def _from_fields(self, tree: dict[str, Any]) -> Fitted:
        return from_fields(tree)
