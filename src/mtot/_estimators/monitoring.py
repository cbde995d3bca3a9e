"""`predict_interval`, `sample` and `diagnose`, which say how far to trust a fitted model."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mtot._arguments import check_count, check_flag, check_level, check_random_state
from mtot._data.blocks import Block
from mtot._diagnostics.assessment import Assessment, diagnosis
from mtot._diagnostics.contributions import by_entry, shapes_of_shares, shares_of
from mtot._diagnostics.draws import N_GENERATORS, Sampler
from mtot._diagnostics.limits import control_limits, interval_multiples
from mtot._estimators.reading import Reader, labeller
from mtot._io.fitted import Fitted
from mtot._kernels import count_ready
from mtot._kernels.threads import thread_budget
from mtot._machine import check_memory
from mtot._types import Array, Shape

_FEW = 1 << 20  # up to this many values are assessed in one call, without blocks


class Assessor(Reader):
    def predict_interval(
        self, X: Any, level: float = 0.95, band: bool = False, *, labels: bool = False
    ) -> tuple[Any, Any]:
        """Compute prediction intervals for each entry of a new response, or a simultaneous band.

        The bounds are calibrated on held-out errors, normal or not; `MTOT` has none, and corrects
        its residuals by their leverage instead. They follow heteroscedastic noise that grows with
        the response or with an input, and widen far from the data and for imputed inputs.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit.
        level : float, default=0.95
            The probability, between 0 and 1, that one entry falls within its bounds.
        band : bool, default=False
            Make `level` the probability that a whole curve or image does.
        labels : bool, default=False
            As for `predict`.

        Returns
        -------
        low, high : ndarray of shape (n_samples, ...)

        See Also
        --------
        sample : Joint draws, for the bounds of a mean, a range or any other figure.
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
        arguments = fitted.model, check_level(level), check_flag(band, "band")
        multiples = fitted.diagnostics.remembered(interval_multiples, *arguments)
        shape = 2, *fitted.schema.output_shape
        bounds = self._assess(fitted, [X], lambda assessment: assessment.bounds(multiples), shape)
        if check_flag(labels, "labels"):
            label = functools.partial(labeller(fitted), index=self._open(fitted, X).index)
            return label(bounds[:, 0]), label(bounds[:, 1])
        return bounds[:, 0], bounds[:, 1]

    def sample(self, X: Any, n_draws: int = 1, *, random_state: Any = None) -> Array:
        """Draw whole responses that might be measured, with errors that go together as at fit.

        Any figure that is derived from a response then has a distribution: its mean, its range, or
        whether any entry is out of specification. Each entry's draws fall within the bounds of
        `predict_interval` as often as their level says. Different samples' draws are independent.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit.
        n_draws : int, default=1
            For each sample.
        random_state : int, numpy.random.Generator or RandomState, optional
            Pass an integer for the same draws each time.

        Returns
        -------
        ndarray of shape (n_samples, n_draws, ...)
            In the precision of `predict`, and NaN where that is.

        Raises
        ------
        ValueError
            If the result would take over half of the memory, or the model was fitted before 0.4.

        See Also
        --------
        predict_interval : Bounds for each entry.

        Examples
        --------
        >>> from mtot import MTOT, datasets
        >>> study = datasets.make_waveform(seed=0)
        >>> model = MTOT(3, 3).fit(study.X_train, study.y_train)
        >>> draws = model.sample(study.X_test, 100, random_state=0)
        >>> draws.shape
        (40, 100, 60, 40)
        >>> chance_out_of_spec = (abs(draws).max(axis=(2, 3)) > 5).mean(axis=1)
        """
        fitted: Fitted = self._require_fit()
        model, diagnostics = fitted.model, fitted.diagnostics
        shape = check_count(n_draws, "n_draws"), *fitted.schema.output_shape
        sampler, samples = diagnostics.remembered(Sampler, model), self._open(fitted, X)
        check_memory(
            samples.dtype.itemsize * samples.n * math.prod(shape),
            f"draws of shape {(samples.n, *shape)}",
            "Lower n_draws, or pass fewer samples at a time.",
        )
        generators = check_random_state(random_state, N_GENERATORS)
        draws = np.empty((samples.n, *shape), samples.dtype)
        with thread_budget(self.n_threads, draws.size + samples.n * fitted.schema.size):
            for block in samples.blocks(fitted.schema.size + math.prod(shape)):
                assessment = Assessment.of_block(model, diagnostics, block)
                draws[block.rows] = sampler(assessment, n_draws, generators)
        return draws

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
            The probability that an in-control sample passes all the checks together.
        per_entry : bool, default=False
            Split each check into its entries' contributions, which sum to it: ``"t2_<name>"`` and
            ``"q_<name>"`` shaped like each input, and ``"residual"`` like y. A contribution to T²
            is negative where an entry makes the sample more usual.

        Returns
        -------
        dict of ndarray of shape (n_samples,)
            Columns for a DataFrame. The checks are divided by their control limits, so that above
            1 is an alarm:

            - ``"t2"``: Hotelling's T², the distance from the training data along the directions
              in which that varies. A nonlinear model also checks its predictive variance.
            - ``"q_<name>"``, or ``"q_0"`` and so on: for each input, the squared norm of the part
              that lies outside those directions.
            - ``"residual"``, with y: the mean of the squared standardized errors.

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
        schema, data = fitted.schema, [X, *([] if y is None else [y])]
        arguments = fitted.model, check_level(level), y is not None
        limits = fitted.diagnostics.remembered(control_limits, *arguments)
        if check_flag(per_entry, "per_entry"):
            shapes = shapes_of_shares(schema, y is not None)
            shape = (sum(map(math.prod, shapes.values())),)
            contributions = self._assess(
                fitted, data, lambda assessment: shares_of(assessment, limits), shape, True
            )
            return by_entry(schema, contributions, shapes)
        shape = (len(limits) - 1,)
        checks = self._assess(
            fitted, data, lambda assessment: assessment.checks(limits), shape, True
        )
        return diagnosis(schema.keys, checks)

    def _assess(
        self,
        fitted: Fitted,
        data: list[Any],
        function: Callable[[Assessment], Array],
        shape: Shape,
        is_eager: bool = False,
    ) -> Any:
        """Map `function` over `data`, [X] or [X, y], giving (n_samples, *shape).

        With `is_eager` the result is a float64 ndarray, even for Dask inputs.
        """
        model, diagnostics, schema = fitted.model, fitted.diagnostics, fitted.schema
        data = [fitted.aligned(data[0]), *data[1:]]
        arrays, shapes = schema.unchecked(data[0]), schema.shapes
        if len(data) > 1:
            arrays, shapes = [*arrays, data[1]], (*shapes, schema.output_shape)
        if n := count_ready(arrays, shapes, _FEW // schema.size):
            with thread_budget(self.n_threads, n * schema.size):
                y = arrays.pop() if len(data) > 1 else None
                return function(Assessment(model, diagnostics, arrays, y))

        def on_block(block: Block) -> Array:
            return function(Assessment.of_block(model, diagnostics, block))

        samples, width = self._open_aligned(fitted, *data), 2 * schema.size + math.prod(shape)
        out = np.empty((samples.n, *shape)) if is_eager else None
        return self._map(samples, on_block, shape, out, width)
