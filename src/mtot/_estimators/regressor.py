"""What `MTOT` and `MTOTCV` can do once they are fitted."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from mtot._arguments import check_choice, check_flag, check_level
from mtot._data.blocks import Block
from mtot._data.labelling import labelled
from mtot._data.samples import Samples
from mtot._data.validation import check_new_data, check_out, check_sample_weight
from mtot._diagnostics.assessment import Assessment, diagnosis
from mtot._diagnostics.contributions import by_entry, shapes_of_shares, shares_of
from mtot._diagnostics.limits import control_limits, interval_multiples
from mtot._estimators.control import Controller
from mtot._estimators.r_squared import r_squared
from mtot._estimators.score_tables import CONTAINERS, as_table, configured_container, score_names
from mtot._estimators.summary import summarize
from mtot._io.fitted import Fitted
from mtot._io.model_file import write_model
from mtot._kernels import count_ready
from mtot._kernels.threads import thread_budget
from mtot._model.model import Model
from mtot._types import Array, Shape

_FEW = 1 << 20  # values, which need not be read in blocks


class Regressor(Controller):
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
        if labels is not False and check_flag(labels, "labels"):
            if out is not None:
                raise ValueError("labels=True returns a new object, so it cannot go with out")
            return _labeller(fitted, X)(self.predict(X))
        if fitted.aligner is not None:
            X = fitted.aligned(X)
        # Plain finite arrays are checked and predicted in one compiled call.
        result = fitted.model.predictor(fitted.schema.unchecked(X), self.n_threads, out)
        if result is not None:
            return result
        samples = self._open(fitted, X)
        check_out(out, samples, fitted.schema.output_shape)
        return self._map(samples, fitted.model.predict_block, fitted.schema.output_shape, out)

    def predict_interval(
        self, X: Any, level: float = 0.95, band: bool = False, *, labels: bool = False
    ) -> tuple[Any, Any]:
        """Bound a new response: each of its entries, or all of them at once.

        The bounds are set by the errors of held-out samples, normal or not; `MTOT` has none, and
        corrects its residuals by their leverage instead. They follow noise that grows with the
        response or with an input, and widen far from the data and for inputs that were imputed.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit.
        level : float, default=0.95
            The chance, between 0 and 1, that one entry falls within its bounds.
        band : bool, default=False
            Make `level` the chance that a whole curve or image does.
        labels : bool, default=False
            As for `predict`.

        Returns
        -------
        low, high : ndarray of shape (n_samples, ...)

        See Also
        --------
        diagnose : Whether the samples are like the training ones.
        update : Keeps the bounds right as the process drifts.

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> model = MTOT(3, 3).fit(study.X_train, study.y_train)
        >>> low, high = model.predict_interval(study.X_test, 0.9)
        >>> print(((low < study.y_test) & (study.y_test < high)).mean().round(2))
        0.9
        """
        fitted: Fitted = self._require_fit()
        asked = fitted.model, check_level(level), check_flag(band, "band")
        multiples = fitted.diagnostics.remembered(interval_multiples, *asked)
        shape = 2, *fitted.schema.output_shape
        bounds = self._assess(
            fitted, [fitted.aligned(X)], lambda found: found.bounds(multiples), shape
        )
        if check_flag(labels, "labels"):
            label = _labeller(fitted, X)
            return label(bounds[:, 0]), label(bounds[:, 1])
        return bounds[:, 0], bounds[:, 1]

    def diagnose(
        self, X: Any, y: Any = None, level: float = 0.99, *, per_entry: bool = False
    ) -> dict[str, Array]:
        """Say which samples are unlike the training ones, and so should be measured after all.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit.
        y : array of shape (n_samples, ...), optional
            The measured response, to check the residuals too.
        level : float, default=0.99
            The chance that a usual sample passes all the checks together.
        per_entry : bool, default=False
            Split each check into its entries' shares, which sum to it: ``"t2_<name>"`` and
            ``"q_<name>"`` shaped like each input, and ``"residual"`` like y. A share in T² is
            negative where an entry makes the sample more usual.

        Returns
        -------
        dict of ndarray of shape (n_samples,)
            Columns for a DataFrame. The checks are divided by their control limits, so that above
            1 is an alarm:

            - ``"t2"``: Hotelling's T², the distance from the training data along the directions
              in which that varies. A nonlinear model also counts a hole within the data.
            - ``"q_<name>"``, or ``"q_0"`` and so on: for each input, the squared size of the part
              that lies outside those directions.
            - ``"residual"``, with y: the mean square of the errors, each over its variance.

            ``"unusual"`` is True if any is above 1. ``"cause"`` then names the largest, and is
            otherwise empty.

        See Also
        --------
        mtot.plot.control_chart : Draws these checks.

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> model = MTOT(3, 3).fit(study.X_train, study.y_train)
        >>> study.X_test["image"][1, 20] = 0  # a dead row in the second image
        >>> report = model.diagnose(study.X_test, study.y_test)
        >>> report["unusual"][:3].tolist(), report["cause"][:3].tolist()
        ([False, True, False], ['', 'q_image', ''])
        """
        fitted: Fitted = self._require_fit()
        schema, data = fitted.schema, [fitted.aligned(X, y), *([] if y is None else [y])]
        asked = fitted.model, check_level(level), y is not None
        limits = fitted.diagnostics.remembered(control_limits, *asked)
        if check_flag(per_entry, "per_entry"):
            shapes = shapes_of_shares(schema, y is not None)
            shape = (sum(map(math.prod, shapes.values())),)
            shares = self._assess(fitted, data, lambda found: shares_of(found, limits), shape, True)
            return by_entry(schema, shares, shapes)
        shape = (len(limits) - 1,)
        checks = self._assess(fitted, data, lambda found: found.checks(limits), shape, True)
        return diagnosis(schema.keys, checks)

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
            Return each entry's own R², which is NaN where it has no observation.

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
        samples = self._open(fitted, fitted.aligned(X, y), y)
        weights = check_sample_weight(sample_weight, samples.n)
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
        samples = self._open(fitted, fitted.aligned(X))
        function = functools.partial(_scores_block, fitted)
        scores = self._map(samples, function, (len(fitted.shown.mixing),))
        own = getattr(self, "_sklearn_output_config", {})
        container = own.get("transform") or configured_container()
        if container == "default":
            return scores
        return as_table(scores, self.get_feature_names_out(), container, fitted.inputs_in(X))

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
        mtot.plot.importance : Each input's share.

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
        samples = self._open(fitted, fitted.aligned(X))
        shape = fitted.schema.output_shape
        terms = [
            functools.partial(_contribution_block, fitted.model, j)
            for j in range(len(fitted.schema.shapes))
        ]
        return fitted.schema.by_input([self._map(samples, term, shape) for term in terms])

    def coefficient(self, input: str | int = 0) -> Array:
        """Return one input's dense coefficient, in the input's and the response's own units.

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
        """Describe the fit: shapes, ranks, size, each input's share, and the CV error if any.

        An input's share is its term's covariance with the fitted values, over their variance.
        Shares sum to one; a negative one cancels part of a correlated input. They are left out
        for a lone input, and for a fit that explains nothing.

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to one ``.npz`` file, atomically and without pickle.

        Parameters
        ----------
        path : str or path
            The file's exact name. `mtot.load` reads it back.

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
        write_model(path, self._own_class().__name__, self._own_params(), self._require_fit())

    def _open(self, fitted: Fitted, X: Any, *response: Any) -> Samples:
        owner, imputes = type(self).__name__, fitted.model.imputers is not None
        samples = check_new_data(fitted.schema, X, owner, *response, imputes=imputes)
        # Read in the model's precision, so that any conversion is made block by block.
        samples.dtype = fitted.model.linear.dtype_for(samples.dtype)
        return samples

    def _assess(
        self,
        fitted: Fitted,
        data: list[Any],
        function: Callable[[Assessment], Array],
        shape: Shape,
        is_eager: bool = False,
    ) -> Any:
        """From X and any y, an array of that shape for each sample; if `is_eager`, in float64."""
        model, diagnostics, schema = fitted.model, fitted.diagnostics, fitted.schema
        arrays, shapes = schema.unchecked(data[0]), schema.shapes
        if len(data) > 1:
            arrays, shapes = [*arrays, data[1]], (*shapes, schema.output_shape)
        if n := count_ready(arrays, shapes, _FEW // schema.size):
            with thread_budget(self.n_threads, n * schema.size):
                y = arrays.pop() if len(data) > 1 else None
                return function(Assessment(model, diagnostics, arrays, y))

        def on_block(block: Block) -> Array:
            return function(Assessment.of_block(model, diagnostics, block))

        samples, width = self._open(fitted, *data), 2 * schema.size + math.prod(shape)
        out = np.empty((samples.n, *shape)) if is_eager else None
        return self._map(samples, on_block, shape, out, width)

    def _map(
        self,
        samples: Samples,
        function: Callable[[Block], Array],
        shape: Shape,
        out: Any = None,
        width: int = 0,
    ) -> Any:
        with thread_budget(self.n_threads):
            return samples.map(function, shape, out, width)


def _labeller(fitted: Fitted, X: Any) -> Callable[[Any], Any]:
    if (form := fitted.schema.output_form) is None:
        raise ValueError(
            "labels=True needs a refit with y as a DataFrame, Series or DataArray: this model "
            "knows no labels of y, as it had none or comes from a release that kept none"
        )
    return functools.partial(labelled, form=form, inputs=fitted.inputs_in(X))


def _scores_block(fitted: Fitted, block: Block) -> Array:
    return np.hstack([fitted.shown.scores(j, fitted.model.filled(block, j)) for j in block.arrays])


def _contribution_block(model: Model, j: int, block: Block) -> Array:
    x = model.filled(block, j)
    first, *rest = (term.contribution(j, x) for term in model.linear_terms or ())
    return np.asarray(sum(rest, first), first.dtype)
