"""`update` and `invert`, which close the loop around a fitted `MTOT` or `MTOTCV`."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from mtot._arguments import check_count, check_level
from mtot._control.drift import DriftTerm
from mtot._control.goals import check_goals
from mtot._control.invert import best_settings
from mtot._control.problem import Problem
from mtot._control.settings import check_settings
from mtot._control.update import drift_of, new_drift, updated
from mtot._data.rewriting import rewritten
from mtot._estimators.reading import Reader
from mtot._io.fitted import Fitted
from mtot._kernels import max_abs
from mtot._kernels.threads import thread_budget
from mtot._model.model import Model
from mtot._types import Array

_SMALL_BYTES = 1 << 16  # a y up to this size goes straight to the compiled predictors


class Controller(Reader):
    def update(self, X: Any, y: Any, delay: int = 1) -> Self:
        """Learn from newly measured runs how the process has drifted since the fit.

        Error forecasts with short and long memories are weighted by their past accuracy, so there
        is nothing to tune. Intervals and the residual check adapt too. A `predict` in another
        thread sees the old model or the new; if this fails, nothing changes. `fit` starts afresh.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit: one run or many, in the order of time.
        y : array of shape (n_samples, ...)
            Their measured responses. NaN marks a site that was not measured.
        delay : int, default=1
            Run t is predicted when the newest measured one is t - delay. The weights are fitted
            to forecasts at this horizon.

        Returns
        -------
        self

        See Also
        --------
        invert : Choose settings, with all that has been learned here.
        mtot.plot.drift : Show what has been learned.

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_jump(seed=0)
        >>> model = MTOT().fit(study.X_train, study.y_train)
        >>> before = model.predict(study.X_test)
        >>> after = model.update(study.X_test, study.y_test + 2).predict(study.X_test)
        >>> print((after - before).mean().round(1))
        2.0
        """
        fitted: Fitted = self._require_fit()
        delay = check_count(delay, "delay")
        if (drift := drift_of(fitted.model)) is not None:
            frozen = fitted.model.without("drift")
        else:
            frozen = fitted.model
            with thread_budget(self.n_threads):
                drift = new_drift(fitted.schema, frozen, fitted.diagnostics)
        runs = self._measured_runs(fitted, frozen, drift, fitted.aligned(X), y)
        with thread_budget(self.n_threads, y.size if _is_small(y) else sys.maxsize):
            self._fitted = fitted.with_model(updated(frozen, drift, runs, delay))
        return self

    def invert(
        self,
        X: Any,
        vary: Any,
        target: Any = None,
        *,
        at_least: Any = None,
        at_most: Any = None,
        bounds: Any = None,
        constraints: Any = None,
        weights: Any = None,
        level: float | None = 0.99,
    ) -> Any:
        """Change some settings of each sample, so that its response meets a target or limits.

        This minimises the weighted squared deviation from the goal, plus the variance of the
        predicted change, which penalises large, uncertain moves. An unreachable goal gives the
        best feasible settings. For a nonlinear model the optimum is a local one, near X.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit, with the settings that are planned.
        vary : str, int, list or dict
            An input's name or position, a list of them, or a dict from an input to its column
            labels or to a boolean mask. With one table, column labels alone do.
        target, at_least, at_most : array, optional
            They broadcast to the response, of shape (n_samples, ...), and are matched by any
            labels. NaN means any value. A linear model meets the limits whenever it can, before
            the target; an answer that misses them warns.
        bounds : (low, high), dict, scipy.optimize.Bounds or list of pairs, optional
            A pair broadcasts to each varied input, and is matched by any labels; None is no bound.
            A dict has such a pair for some inputs, or for some columns. SciPy's forms have an
            entry for each setting, in the order of `vary`.
        constraints : scipy.optimize.LinearConstraint or list of them, optional
            On each sample's varied entries, in the order of `vary`, and in C order within a mask.
        weights : array, optional
            Of each entry's squared deviation, in the response's units. They broadcast likewise.
        level : float or None, default=0.99
            Stay within the limits of `diagnose` at this level, or no further out than X is. None
            drops this trust region and the variance penalty, leaving constrained least squares.

        Returns
        -------
        Like X
            A copy, in the same containers and with the same labels.

        Raises
        ------
        ValueError
            If nothing meets the constraints, or a setting never varied in training.

        See Also
        --------
        update : Follows drift, which this then allows for.
        predict : Shows how near the answer comes.

        Examples
        --------
        >>> import numpy as np
        >>> from mtot import MTOT
        >>> dose, focus = np.random.default_rng(0).normal(size=(2, 50))
        >>> model = MTOT().fit({"dose": dose, "focus": focus}, 2 * dose + focus)
        >>> model.invert({"dose": np.zeros(1), "focus": np.ones(1)}, "dose", target=2.0)["dose"]
        array([0.5])
        """
        fitted: Fitted = self._require_fit()
        schema, model, latest = fitted.schema, fitted.model, fitted.diagnostics.latest
        level = None if level is None else check_level(level)
        samples = self._open(fitted, X)
        settings = check_settings(schema, samples, latest, vary, bounds, constraints)
        if fitted.aligner and (runs := settings.places.keys() & fitted.aligner.grids):
            raise ValueError(
                f"input {schema.keys[min(runs)]!r} holds runs, which cannot be varied: to choose "
                "a profile, pass it as an array of one length, at fit too"
            )
        is_predicted = ~np.isnan(model.linear.output_mean)
        goals = check_goals(schema, samples, is_predicted, target, at_least, at_most, weights)
        with thread_budget(self.n_threads, samples.n * schema.size):
            problem = Problem(
                schema,
                model,
                fitted.diagnostics,
                fitted.variances,
                fitted.n_samples,
                settings,
                level,
            )
            changes = best_settings(problem, samples, goals)
        return rewritten(X, schema, changes, samples.index)

    def _measured_runs(
        self, fitted: Fitted, frozen: Model, drift: DriftTerm, X: Any, y: Any
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Block by block: the drift's features, the frozen predictions, and the responses."""
        inputs = fitted.schema.unchecked(X)
        # Plain finite arrays are checked in the compiled calls.
        if _is_small(y):
            predicted, features = frozen.predictor(inputs), drift.features.predictor(inputs)
            if (
                predicted is not None
                and features is not None
                and y.shape == predicted.shape
                and max_abs(y) < np.inf
            ):
                yield features, predicted, y
                return
        samples = self._open_aligned(fitted, X, y)
        samples.dtype = np.dtype(np.float64)
        for block in samples.blocks(drift.unit.size):
            *_, measured = block.arrays.values()
            if np.isinf(measured).any():
                block.reject(len(block.arrays) - 1, nan_allowed=True)
            inputs = [frozen.filled(block, j) for j in range(len(block.arrays) - 1)]
            features = drift.features.predict(inputs)
            assert features is not None
            yield features, frozen.predict(inputs), measured


def _is_small(y: Any) -> bool:
    return type(y) is np.ndarray and y.dtype == np.float64 and y.nbytes <= _SMALL_BYTES
