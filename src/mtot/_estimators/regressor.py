"""What `MTOT` and `MTOTCV` can do once they are fitted."""

from __future__ import annotations

import functools
import os
from typing import IO, Any, Self

import numpy as np

from mtot._arguments import check_choice, check_flag
from mtot._data.blocks import Block
from mtot._data.validation import check_out, check_sample_weight
from mtot._estimators.control import Controller
from mtot._estimators.explaining import Explainer
from mtot._estimators.monitoring import Assessor
from mtot._estimators.r_squared import r_squared
from mtot._estimators.reading import labeller
from mtot._estimators.score_tables import CONTAINERS, as_table, configured_container, score_names
from mtot._estimators.summary import summarize
from mtot._export.model import export_model
from mtot._io.fitted import Fitted
from mtot._io.model_file import write_model
from mtot._kernels.threads import thread_budget
from mtot._model.model import Model
from mtot._types import Array


class Regressor(Assessor, Controller, Explainer):
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Regressor:
        raise NotImplementedError

    def predict(self, X: Any, *, out: Any = None, labels: bool = False) -> Any:
        """Predict the response. Any number of threads may call this at once.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit, each of shape (n_samples, ...).
        out : array of shape (n_samples, ...), optional
            Where to write the predictions, block by block: an ndarray, a memory map, or an HDF5
            or Zarr array. Using one array again saves the time that new memory takes.
        labels : bool, default=False
            Return a DataFrame, Series, Arrow table or DataArray, as y was at fit, with its names
            and coordinates. The samples are labelled as in X.

        Returns
        -------
        ndarray of shape (n_samples, ...)
            Shaped like y; float32 if both the training data and X are. It is `out` if that is
            given, and else a lazy Dask array if X holds one.

        See Also
        --------
        predict_interval : Bounds for the response.
        diagnose : Whether the samples are like the training ones.

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> MTOT(3, 3).fit(study.X_train, study.y_train).predict(study.X_test).shape
        (40, 60, 40)
        """
        fitted: Fitted = self._require_fit()
        X = X if fitted.aligner is None else fitted.aligned(X)
        if labels is False or not check_flag(labels, "labels"):
            # Plain finite arrays are checked and predicted in one compiled call.
            result = fitted.model.predictor(fitted.schema.unchecked(X), self.n_threads, out)
            if result is not None:
                return result
        elif out is not None:
            raise ValueError("labels=True returns a new object, so it cannot go with out")
        label = labeller(fitted) if labels else None
        samples = self._open_aligned(fitted, X)
        check_out(out, samples, fitted.schema.output_shape)
        result = self._map(samples, fitted.model.predict_block, fitted.schema.output_shape, out)
        return label(result, index=samples.index) if label else result

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, per_entry: bool = False) -> Any:
        """Return R², with squared errors and variances summed over all entries of the response.

        This is scikit-learn's ``multioutput="variance_weighted"``. With ``missing="impute"``,
        entries that are missing or were never observed are left out.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit.
        y : array of shape (n_samples, ...)
            The true response.
        sample_weight : array of shape (n_samples,), optional
            Non-negative weights.
        per_entry : bool, default=False
            Return each entry's R², which is NaN where it has no observation.

        Returns
        -------
        float, or ndarray shaped like one response
            NaN, with a warning, for fewer than two samples.

        See Also
        --------
        mtot.metrics.smspe : The error as the paper measures it.

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> MTOT(3, 3).fit(study.X_train, study.y_train).score(study.X_test, study.y_test) > 0.97
        True
        """
        fitted: Fitted = self._require_fit()
        samples = self._open(fitted, X, y)
        weights = check_sample_weight(sample_weight, samples.n, samples.index)
        per_entry = check_flag(per_entry, "per_entry")
        predict, imputes = fitted.model.predict_block, fitted.model.imputers is not None
        with thread_budget(self.n_threads):
            return r_squared(samples, weights, predict, imputes, per_entry)

    def transform(self, X: Any) -> Any:
        """Return the scores: each input, less its training mean, projected on its bases.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit.

        Returns
        -------
        ndarray of shape (n_samples, n_scores)
            The inputs' scores side by side in their order at fit, each flattened in C order.

        See Also
        --------
        get_feature_names_out : Names the columns.

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> MTOT([2, 3], 3).fit(study.X_train, study.y_train).transform(study.X_test).shape
        (40, 11)
        """
        fitted: Fitted = self._require_fit()
        samples = self._open(fitted, X)
        function = functools.partial(_scores_block, fitted)
        scores = self._map(samples, function, (len(fitted.shown.mixing),))
        config = getattr(self, "_sklearn_output_config", {})
        container = config.get("transform") or configured_container()
        if container == "default":
            return scores
        return as_table(scores, self.get_feature_names_out(), container, samples.index)

    def fit_transform(self, X: Any, y: Any, **fit_params: Any) -> Any:
        """Call `fit`, and return `transform(X)`."""
        return self.fit(X, y, **fit_params).transform(X)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose what `transform` returns, as in scikit-learn, and return the estimator.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"} or None
            An array, or a DataFrame of that library. None changes nothing.

        Examples
        --------
        >>> from mtot import MTOT
        >>> model = MTOT().set_output(transform="pandas")
        >>> model.fit_transform({"dose": [1.0, 3.0]}, [2.0, 6.0])
           dose
        0  -1.0
        1   1.0
        """
        if transform is not None:
            container = check_choice(transform, "transform", CONTAINERS)
            self._sklearn_output_config = {"transform": container}
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name the columns of `transform`, each by its input and its index in every mode.

        Parameters
        ----------
        input_features : array of str, optional
            Only checked against the features at fit.

        Returns
        -------
        ndarray of shape (n_scores,)

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> MTOT([2, 1], 3).fit(study.X_train, study.y_train).get_feature_names_out()
        array(['curve_0', 'curve_1', 'image_0_0'], dtype=object)
        """
        fitted: Fitted = self._require_fit()
        if input_features is not None:
            if list(input_features) != list(getattr(self, "feature_names_in_", input_features)):
                raise ValueError("input_features is not equal to feature_names_in_")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    f"input_features should have length equal to the {self.n_features_in_} "
                    f"features at fit, got {len(input_features)}"
                )
        return score_names(fitted, type(self).__name__.lower())

    def contributions(self, X: Any) -> Any:
        """Split predictions into each input's term: the input contracted with its coefficient.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit.

        Returns
        -------
        dict or list of ndarray of shape (n_samples, ...)
            A dict if the inputs have names. With `intercept_`, they sum to the predictions.

        See Also
        --------
        coefficient : One input's dense coefficient.
        importance : The fraction of the variance that each part of an input explains.

        Examples
        --------
        >>> import numpy as np
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_jump(seed=0)
        >>> model = MTOT().fit(study.X_train, study.y_train)
        >>> terms = model.contributions(study.X_test)
        >>> total = terms["dense"] + terms["sparse"] + model.intercept_
        >>> np.allclose(total, model.predict(study.X_test))
        True
        """
        fitted = self._require_linear("contributions")
        samples = self._open(fitted, X)
        shape = fitted.schema.output_shape
        terms = [
            functools.partial(_contribution_block, fitted.model, j)
            for j in range(len(fitted.schema.shapes))
        ]
        return fitted.schema.by_input([self._map(samples, term, shape) for term in terms])

    def coefficient(self, input: str | int = 0) -> Array:
        """Return one input's dense coefficient, in the units of the input and the response.

        Parameters
        ----------
        input : str or int, default=0
            The input's name or position.

        Returns
        -------
        ndarray
            The input's modes, and then the response's. A ValueError is raised if it would take
            more than half of the memory.

        See Also
        --------
        contributions : Its effect on some samples.

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> MTOT(3, 3).fit(study.X_train, study.y_train).coefficient("curve").shape
        (60, 60, 40)
        """
        fitted = self._require_linear("coefficient")
        with thread_budget(self.n_threads):
            return fitted.model.coefficient(fitted.schema.position(input), f"input {input!r}")

    def summary(self) -> str:
        """Describe the fit: shapes, ranks, size, each input's importance, and any CV error.

        An input's importance is its term's covariance with the fitted values, over their variance.
        These fractions sum to one; a negative one cancels part of a correlated input. They are
        left out for a single input, and for a fit that explains nothing.

        Returns
        -------
        str

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> print(MTOT([2, 3], 3).fit(study.X_train, study.y_train).summary())
        MTOT fitted on 160 samples...
        """
        return summarize(type(self).__name__, self._require_fit())

    def save(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the fitted model to one ``.npz`` file, atomically and without pickle.

        Parameters
        ----------
        path : str, path or binary file
            The file's exact name; or an open file, which is written from its present position and
            left open. `mtot.load` reads it back.

        See Also
        --------
        mtot.load : Reads the file.

        Examples
        --------
        >>> import tempfile
        >>> import mtot
        >>> model = mtot.MTOT().fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/model.npz")
        ...     mtot.load(f"{folder}/model.npz").predict([[3.0]])
        array([7.])
        """
        write_model(path, self._mtot_class().__name__, self._own_params(), self._require_fit())

    def to_onnx(self, file: str | os.PathLike[str] | IO[bytes] | None = None) -> Any:
        """Export `predict` as an ONNX graph of standard operators, which runs without mtot.

        The graph has an input for each of the model's, by its name, or else ``"X"``, or ``"X0"``,
        ``"X1"`` and so on. All numbers are float64, and the batch has any size. It holds scaling,
        warps, categories, masks and what `update` has learned. It neither fills missing values nor
        aligns runs: a NaN or an unknown category gives NaN. This needs the ``onnx`` extra.

        Parameters
        ----------
        file : str, path or binary file, optional
            Where to write it, as for `save`.

        Returns
        -------
        onnx.ModelProto
            Its one output, ``"y"``, is shaped like that of `predict`. Its metadata has each input's
            columns, the codes of its categories, and the grid of its runs.

        See Also
        --------
        save : Keeps the whole model, with its intervals and diagnoses.

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> exported = MTOT(3, 3).fit(study.X_train, study.y_train).to_onnx()
        >>> [value.name for value in exported.graph.input]
        ['curve', 'image']
        """
        return export_model(self._require_fit(), file)


def _scores_block(fitted: Fitted, block: Block) -> Array:
    return np.hstack([fitted.shown.scores(j, fitted.model.filled(block, j)) for j in block.arrays])


def _contribution_block(model: Model, j: int, block: Block) -> Array:
    x = model.filled(block, j)
    first, *rest = (term.contribution(j, x) for term in model.linear_terms or ())
    return np.asarray(sum(rest, first), first.dtype)
