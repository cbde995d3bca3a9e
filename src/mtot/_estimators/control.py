"""`update` and `invert`, which close the loop around a fitted `MTOT` or `MTOTCV`."""

from __future__ import annotations

import os
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from mtot._arguments import check_count, check_level
from mtot._control.goals import check_goals
from mtot._control.invert import best_settings
from mtot._control.naming import describe
from mtot._control.problem import Problem
from mtot._control.settings import check_settings
from mtot._control.update import Runs, Updater
from mtot._data.rewriting import rewritten
from mtot._diagnostics.assessment import Assessment
from mtot._estimators.reading import Reader
from mtot._exceptions import warn
from mtot._io.fitted import Fitted
from mtot._kernels import max_abs
from mtot._kernels.threads import thread_budget
from mtot._linalg import is_constant
from mtot._model.model import Model
from mtot._types import Array

_SMALL_BYTES = 1 << 16  # a y up to this size goes straight to the compiled predictors

# Updates of one estimator take turns. The locks are kept apart, so that it stays plain data.
_LOCKS: weakref.WeakKeyDictionary[object, Any] = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_LOCKS.clear)


class Controller(Reader):
    def update(self, X: Any, y: Any, delay: int = 1) -> Self:
        """Learn from newly measured runs how the process has drifted since the fit.

        Error forecasts with short and long memories are weighted by their past accuracy, so there
        is nothing to tune. Intervals and the residual check adapt too. A `predict` in another
        thread sees the old model or the new, and updates from several threads take turns. If this
        fails, nothing changes. `fit` starts afresh.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit: one run or many, in the order in which their measurements came.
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
        delay = check_count(delay, "delay")
        with _LOCKS.setdefault(self, threading.RLock()):
            fitted: Fitted = self._require_fit()
            frozen, updater = fitted.model, fitted.updater
            if updater is None:
                with thread_budget(self.n_threads):
                    updater = Updater.beside(fitted.schema, frozen, fitted.diagnostics)
            else:
                frozen = frozen.without("drift")
            runs = self._measured_runs(fitted, frozen, updater, fitted.aligned(X), y)
            with thread_budget(self.n_threads, y.size if _is_small(y) else sys.maxsize):
                updated = fitted.updated(frozen, updater.after(runs, delay))
            if self._fitted is fitted:  # or else another thread's fit has started afresh
                self._fitted = updated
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
        self, fitted: Fitted, frozen: Model, updater: Updater, X: Any, y: Any
    ) -> Iterator[Runs]:
        def runs(inputs: list[Array], features: Array, predicted: Array, y: Array) -> Runs:
            _warn_of_new_settings(fitted, inputs)
            if not fitted.diagnostics.is_heteroscedastic:
                return Runs(features, predicted, y, None)
            assessment = Assessment(frozen, fitted.diagnostics, inputs)
            return Runs(features, predicted, y, assessment.noise_variance)

        if _is_small(y):  # plain finite arrays are checked in the compiled calls
            inputs = fitted.schema.unchecked(X)
            predicted, features = frozen.predictor(inputs), updater.features.predictor(inputs)
            is_ready = predicted is not None and y.shape == predicted.shape and max_abs(y) < np.inf
            if is_ready and predicted is not None and features is not None:
                yield runs(inputs, features, predicted, y)
                return
        samples = self._open_aligned(fitted, X, y)
        samples.dtype = np.dtype(np.float64)
        for block in samples.blocks(updater.unit.size):
            *_, measured = block.arrays.values()
            if np.isinf(measured).any():
                block.reject(len(block.arrays) - 1, nan_allowed=True)
            inputs = [frozen.filled(block, j) for j in range(len(block.arrays) - 1)]
            features = updater.features.predict(inputs)
            assert features is not None
            # What a new tool does differently is no drift of the known ones.
            for j, encoding in fitted.schema.encodings.items():
                features[np.isnan(block.arrays[j][:, encoding.is_indicator]).any(axis=1)] = np.nan
            yield runs(inputs, features, frozen.predict(inputs), measured)


def _warn_of_new_settings(fitted: Fitted, inputs: list[Array]) -> None:
    linear = fitted.model.linear
    for j, entries in fitted.constant_entries.items():
        means = linear.means[j].take(entries)
        moves = np.abs(inputs[j].reshape(len(inputs[j]), -1)[:, entries] - means).max(axis=0)
        if not (is_still := is_constant(moves, means, single=True)).all():
            entry, encoding = entries[is_still.argmin()], fitted.schema.encodings.get(j)
            name = describe(fitted.schema, j, entry if encoding is None else encoding.owners[entry])
            warn(
                f"{name} never varied in training, but has moved. update cannot learn its effect, "
                "and takes it for drift: fit again, with runs in which it varies"
            )


def _is_small(y: Any) -> bool:
    return type(y) is np.ndarray and y.dtype == np.float64 and y.nbytes <= _SMALL_BYTES
