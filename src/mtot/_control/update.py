"""`update`: what stands beside a frozen model, learns its errors, and hands it a linear term."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mtot._control.drift import DriftTerm
from mtot._control.drift_prior import DriftPrior
from mtot._control.learner import MOST_DIRECTIONS, NAMES, OnlineLearner
from mtot._control.screen import STEP_RUNS, Screen
from mtot._data.schema import Schema
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._diagnostics.recent_errors import FROZEN, LARGEST, MEAN, UPDATED, ErrorTracker
from mtot._kernels import inner, matmul, row_squares
from mtot._model.array_fields import read_array, read_scale, read_squares
from mtot._model.linear import LinearTerm
from mtot._model.model import Model
from mtot._model.term import RecentErrors
from mtot._types import Array

# Squared distance from the recent inputs, over the usual one, beyond which intervals widen.
_USUAL_DISTANCE = 4.0


class Runs(NamedTuple):
    """Consecutive measured runs."""

    features: Array  # (n, n_features); NaN for a run of an unknown category
    predicted: Array  # by the frozen model
    y: Array
    # From a run's position and its corrected prediction, to its noise variance; unless constant.
    noise_variance: Callable[[int, Array], Array] | None


@dataclass(frozen=True, eq=False)
class Updater:
    """Errors are flat, and divided by `unit`."""

    features: LinearTerm  # from the inputs to their leading principal scores
    unit: Array  # shaped like the response
    precision: Array  # one over the variance of the frozen model's errors; 0 where it predicts NaN
    prior: DriftPrior
    learner: OnlineLearner
    screen: Screen
    errors: ErrorTracker

    @classmethod
    def beside(cls, schema: Schema, model: Model, diagnostics: Diagnostics) -> Updater:
        """One that has learned nothing yet."""
        linear = model.linear
        unit = np.ones(schema.output_shape) if linear.output_scale is None else linear.output_scale
        is_predicted = ~np.isnan(linear.output_mean).reshape(-1)
        variance = (diagnostics.uncertainty.variance / unit**2).reshape(-1)
        is_known = is_predicted & (variance > 0)
        variance = np.where(is_known, variance, variance[is_known].mean() if is_known.any() else 1)
        if diagnostics.deferred is None:  # the inputs' covariance is unknown, so track only means
            features = linear.to_vector(np.zeros((len(linear.mixing), 1)))
        else:
            features = diagnostics.calibration().monitor.leading_scores(MOST_DIRECTIONS)
        prior = DriftPrior.of(schema, linear, is_predicted)
        return cls._blank(features, unit, is_predicted / variance, prior)

    @classmethod
    def _blank(
        cls, features: LinearTerm, unit: Array, precision: Array, prior: DriftPrior
    ) -> Updater:
        axes = np.eye(unit.size) if unit.size <= MOST_DIRECTIONS else prior.axes
        learner, zeros = OnlineLearner(axes, features.mixing.shape[1]), np.zeros(unit.size)
        errors = ErrorTracker(unit.size, int(np.count_nonzero(precision)))
        return cls(features, unit, precision, prior, learner, Screen(zeros, zeros), errors)

    def after(self, blocks: Iterable[Runs], delay: int) -> Updater:
        """A copy that has learned these runs too."""
        fixed = self.features, self.unit, self.precision, self.prior
        new = Updater(*fixed, self.learner.copy(), Screen(**vars(self.screen)), self.errors.copy())
        new.learner.delay = delay
        for runs in blocks:
            errors = ((runs.y - runs.predicted) / self.unit).reshape(len(runs.y), -1)
            for k, error in enumerate(errors):
                new._learn(runs, k, error)
        return new

    def corrected(self, frozen: Model) -> Model:
        return frozen.with_term("drift", DriftTerm(self._linear_term), self.recent_errors)

    def recent_errors(self) -> RecentErrors | None:
        errors, log = self.errors, self.errors.log
        columns = errors.picks, log[:, LARGEST], log[:, MEAN]
        profile = errors.profile.reshape(self.unit.shape)
        return RecentErrors(errors.n_runs, *columns, profile, self._growth) if len(log) else None

    def summary(self) -> list[str]:
        screen, log, weights = self.screen, self.errors.log, self.learner.weights
        lines = [f"updated with {screen.n_runs:,} runs, at a delay of {self.learner.delay}"]
        if frozen := log[:, FROZEN].sum():
            ratio = log[:, UPDATED].sum() / frozen
            lines.append(f"squared error on the last {len(log)}: {ratio:.2f} of the frozen model's")
        used = [f"{NAMES[i]} {weights[i]:.0%}" for i in np.argsort(-weights) if weights[i] >= 0.005]
        lines.append(f"corrected by: {', '.join(used) or 'no memory, as none has helped'}")
        lines.append(f"lasting steps: {screen.n_steps}; outliers: {screen.n_outliers}")
        if screen.n_skipped:
            lines.append(f"not learned, as repeats or of an unknown category: {screen.n_skipped:,}")
        return lines

    def _learn(self, runs: Runs, k: int, frozen: Array) -> None:
        """Take in run k, on which the frozen model erred so much; NaN where it was not measured."""
        learner, screen, features = self.learner, self.screen, runs.features[k]
        if is_partial := math.isnan(size := inner(frozen, frozen)):
            if np.isnan(frozen).all():
                return
            size = inner(measured := np.nan_to_num(frozen), measured)
        if size > 1e200:
            raise ValueError("y holds values so large that their squares overflow")
        n_repeats = screen.count_repeats(features, runs.y[k, ...])
        if math.isnan(features[0]) or n_repeats >= STEP_RUNS:
            screen.n_skipped += 1
            return
        screen.n_runs += 1
        if not screen.is_usual(features - learner.sums["centres"][-1]):
            return

        forecasts, forecast = learner.forecasts(features)
        correction, precision = screen.offset + forecast, self.precision
        error = frozen - correction
        if runs.noise_variance is not None:
            predicted = runs.predicted[k] + correction.reshape(self.unit.shape) * self.unit
            varying = (self.unit**2 / runs.noise_variance(k, predicted)).reshape(-1)
            precision = np.where(varying > 0, varying, precision)
        errors = self.errors.copy() if n_repeats else self.errors  # a repeat is no new evidence
        clipping = errors.add(frozen, error, precision, learner.delay)
        if is_partial:
            error = self.prior.completed(error, correction, precision / self.errors.scale)
        error = screen.absorbed(error, clipping)
        learner.learn(features, error + forecast, forecasts, inner(error, error))

    def _linear_term(self) -> LinearTerm:
        offset, effects = self.learner.linear_map()
        return replace(
            self.features,
            mixing=matmul(self.features.mixing, effects),
            loadings=self.learner.axes,
            output_scale=self.unit,
            output_bases=(None,) * self.unit.ndim,
            output_mean=np.asarray(
                (offset + self.screen.offset).reshape(self.unit.shape) * self.unit
            ),
        )

    def _growth(self, inputs: Sequence[Array]) -> Array:
        """The factor on each sample's variance: ``scale * max(distance / 4, 1)``."""
        features = self.features.predict(list(inputs))
        assert features is not None
        distances = row_squares(features - self.learner.sums["centres"][-1])
        beyond = np.maximum(distances / (_USUAL_DISTANCE * self.screen.usual_distance), 1)
        return np.asarray(self.errors.scale * beyond)

    def to_fields(self) -> dict[str, Any]:
        return {
            "features": self.features.to_fields(),
            "unit": self.unit,
            "precision": self.precision,
            **self.prior._asdict(),
            "learner": self.learner.to_fields(),
            "screen": dict(vars(self.screen)),
            "errors": self.errors.to_fields(),
        }

    @classmethod
    def from_fields(cls, tree: dict[str, Any], linear: LinearTerm) -> Updater:
        features = LinearTerm.from_fields(tree["features"])
        unit, n_features = (
            read_scale(tree["unit"], linear.output_mean.shape),
            features.mixing.shape[1],
        )
        if unit is None:
            raise ValueError("the drift's unit is missing")
        axes = read_array(tree["axes"], "the drift's axes", (None, unit.size))
        prior = DriftPrior(axes, read_squares(tree["strengths"], "strengths", (len(axes),)))
        precision = read_squares(tree["precision"], "the drift's precision", (unit.size,)).astype(
            float
        )
        if not precision.any() or max(len(axes), n_features) > MOST_DIRECTIONS:
            raise ValueError("the drift has no entries, or too many directions")
        zeros = [np.zeros((1, *mean.shape)) for mean in linear.means]
        scores = features.predictor(zeros)
        if scores is None or scores.shape != (1, n_features) or features.loadings is not None:
            raise ValueError("the drift's features are not a vector of scores")
        blank = cls._blank(features, unit, precision, prior)
        blank.learner.read_fields(tree["learner"])
        blank.errors.read_fields(tree["errors"])
        return replace(blank, screen=Screen.from_fields(tree["screen"], unit.size))
