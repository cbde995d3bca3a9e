"""Online learning of a model's errors, with nothing to tune.

Exponentially weighted means and ridge regressions of short and long memories each forecast the next
error. They are stacked by non-negative least squares on their past forecasts, with weights that sum
to at most one. The constants were chosen on splits within the training sets of public histories.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mtot._arguments import check_count, check_number
from mtot._kernels import (
    Forgetting,
    gram,
    inner,
    matmul,
    max_abs,
    ridge_with_missing,
    stacked,
    sum_all,
)
from mtot._model.array_fields import read_array, read_squares
from mtot._types import Array

MEMORIES = (1, 3, 10, 30, 100)  # of the running means, in runs
# Each regression explains the error's deviation from one running mean: that mean's index, the
# regression's memory in runs, and its penalty.
RIDGES = ((0, 200, 0.1), (2, 30, 0.3), (4, 500, 1.0))
_N_FORECASTS = len(MEMORIES) + 1 + len(RIDGES)  # the 1 extrapolates the last step
_RECORD = 200  # runs: the memory of the stacking weights, and the length of the log
# The stacking penalty, in runs' worth of error. It keeps the weights near zero until there is
# evidence, so little is lost without drift.
_PRIOR = 8.0
# In runs; see `_Tally`. Intervals and the residual check are multiplied by its `scale`.
_SIZE_MEMORY, _SCALE_MEMORY, _PRODUCT_MEMORY = 10, 20, 30
# An error of over 5 times the usual norm is learned as if it were twice that norm.
_OUTLIER, _CLIPPED = 25.0, 4.0
_INPUT_OUTLIER = 100.0  # times the features' usual squared distance; such a run is not learned
# A step change is 3 similar errors in a row, whose inner products are 6 times the usual. It moves
# the offset at once, which then averages the first 30 runs.
_STEP, _STEP_RUNS, _SETTLING = 6.0, 3, 30
MOST_DIRECTIONS = 32  # of the features, and of the response
# These attributes' names are keys in a model file, as are the fields of `Basis` and `_Tally`.
_REPLACED = ("record", "weights", "judged_weights", "offset", "latest", "alike")
_PICKS = 16  # entries of each run whose errors are kept
# The columns of the log. Each run's picks follow.
MEAN, LARGEST, FROZEN, UPDATED, ERROR, CORRECTION, _N_COLUMNS = range(7)


class Basis(NamedTuple):
    """Fixed at the first measurement. The response is flat, and in scaled units."""

    axes: Array  # (n_axes, n_entries): orthonormal directions of likely drift
    strengths: Array  # their prior standard deviations, whose squares sum to one
    precision: Array  # one over the variance of the model's errors; 0 where it predicts nothing


class _Run(NamedTuple):
    """An observation buffered for `delay` steps, to prevent look-ahead."""

    features: Array | None  # None if there is nothing to learn from it
    error: Array
    weights: Array  # of the forecasts, once it had been measured
    scale: float  # likewise


@dataclass
class _Tally:
    """Running statistics. A size is a squared norm over the entries."""

    count: int = 0
    size: float = 0.0  # the usual one of a corrected error
    prior: float = 0.0  # the running mean of √size, which scales the stacking penalty
    scale: float = 1.0  # the mean square of the corrected errors, over the model's variance
    product: float = 0.0  # the mean square of the product of two consecutive errors
    spread: float = 1.0  # the features' usual squared distance from their slowest mean
    judged_scale: float = 1.0  # `scale`, as it was a delay ago
    delay: int = 1
    n_alike: int = 0  # consecutive errors that were large and similar
    n_wild: int = 0  # consecutive outliers
    since_step: int = _SETTLING
    steps: int = 0  # step changes so far
    wild: int = 0  # outliers so far


class OnlineLearner:
    """`copy` it before a `step`, as every thread that predicts reads the model's instance."""

    def __init__(self, basis: Basis, n_features: int, usual_size: float) -> None:
        self.basis, self.n_features, size = basis, n_features, len(basis.precision)
        self.memories = Forgetting(basis.axes, n_features, MEMORIES, RIDGES)
        self.counted = np.flatnonzero(basis.precision)
        self.tally = _Tally(size=usual_size, product=usual_size**2)
        self.state = {name: np.zeros(shape) for name, shape in self.memories.shapes().items()}
        self.state["log"] = np.zeros((_RECORD, _N_COLUMNS + min(_PICKS, len(self.counted))))
        # These are replaced, never written to.
        self.record = np.zeros((_N_FORECASTS + 1,) * 2)  # Gram matrix of forecasts and error
        self.weights = self.judged_weights = np.zeros(_N_FORECASTS)
        self.offset = self.latest = self.alike = np.zeros(size)
        self.waiting: tuple[_Run, ...] = ()

    def copy(self) -> OnlineLearner:
        other = object.__new__(OnlineLearner)
        vars(other).update(vars(self), tally=_Tally(**vars(self.tally)))
        other.state = {name: array.copy() for name, array in self.state.items()}
        return other

    def step(self, features: Array, error: Array, delay: int) -> None:
        """Take in the frozen model's error on one run, with NaN where it was not measured."""
        self.tally.delay = delay
        target = self._score_forecasts(features, error) if self._are_usual(features) else None
        known = None if target is None else features
        run = _Run(known, self.offset if target is None else target, self.weights, self.tally.scale)
        self.waiting += (run,)
        while len(self.waiting) >= delay:
            run, self.waiting = self.waiting[0], self.waiting[1:]
            self._learn(self.state, run)
            self.judged_weights, self.tally.judged_scale = run.weights, run.scale

    def correction(self) -> tuple[Array, Array]:
        """The current forecast: an offset (n_entries,), and coefficients (n_features, n_axes)."""
        state = self.copy().state if self.waiting else self.state
        for run in self.waiting:
            self._learn(state, run)
        mean_weights, weights = self.weights[: -len(RIDGES)].copy(), self.weights[-len(RIDGES) :]
        effects, at_zero = np.zeros(state["crosses"].shape[1:]), np.zeros(len(self.basis.axes))
        for i in np.flatnonzero(weights).tolist():
            owner, ridge_effects = RIDGES[i][0], weights[i] * self.memories.effects(state, i)
            mean_weights[owner] += weights[i]
            effects += ridge_effects
            at_zero -= state["centres"][owner] @ ridge_effects
        offset = matmul(mean_weights[None], state["means"]) + matmul(at_zero[None], self.basis.axes)
        return self.offset + offset[0], effects

    @property
    def log(self) -> Array:
        """A row for each of the latest runs, oldest first."""
        count = self.tally.count
        return self.state["log"][np.arange(max(count - _RECORD, 0), count) % _RECORD]

    @property
    def picks(self) -> Array:
        """Squared errors of single entries, over the variance that was expected of them."""
        return self.log[:, _N_COLUMNS:].reshape(-1)

    def distances(self, features: Array) -> Array:
        """Each row's squared distance from the features' recent mean, over the usual one."""
        return np.asarray(
            np.sum((features - self.state["centres"][-1]) ** 2, axis=1) / self.tally.spread
        )

    def _learn(self, state: dict[str, Array], run: _Run) -> None:
        if run.features is not None:
            self.memories.learn(state, run.features, run.error, math.sqrt(self.tally.delay))

    def _are_usual(self, features: Array) -> bool:
        """Screen out input outliers, which would spoil the regressions for good.

        The usual distance adapts, so a lasting change soon passes.
        """
        deviation, tally = features - self.state["centres"][-1], self.tally
        square, most = inner(deviation, deviation), _INPUT_OUTLIER * tally.spread
        tally.spread = max(tally.spread + (min(square, most) - tally.spread) / _SCALE_MEMORY, 1.0)
        tally.wild += square > most
        return square <= most

    def _score_forecasts(self, features: Array, frozen: Array) -> Array | None:
        """Score this run's forecasts, refit the stacking weights, and return the target to learn.

        The weights minimise ``||error - w @ forecasts||² + ridge ||w||²`` over w >= 0, summed over
        past runs with exponential forgetting. `frozen`, (n_entries,), is the frozen model's error.
        """
        forecasts = self.memories.forecasts(self.state, features)
        forecast = matmul(self.judged_weights[None], forecasts[:-1])[0]
        error = measured = frozen - self.offset - forecast
        if math.isnan(size := inner(error, error)):
            if np.isnan(error[self.counted]).all():
                return None
            error, size = self._imputed(measured, self.offset + forecast)
        if size > 1e200:
            raise ValueError("y holds values so large that their squares overflow")
        self._log(frozen, measured)
        offset, tally = self.offset, self.tally
        error, size = self._handle_large_error(error, size)
        forecasts[-1] = target = error + forecast + (offset - self.offset)
        tally.count += 1
        tally.size += (size - tally.size) / min(tally.count + 2, _SIZE_MEMORY)

        # A compromise between weighting runs equally and by their squared error.
        unit = 1 / math.sqrt(tally.size or 1)
        self.record = (1 - 1 / _RECORD) * self.record + unit * gram(forecasts, 0)
        tally.prior += (math.sqrt(tally.size) - tally.prior) / min(tally.count, _RECORD)
        ridge = _PRIOR * tally.prior + 1e-12 * sum_all(self.record.diagonal()) + 1e-300
        weights = stacked(self.record, ridge)
        self.weights = weights / max(sum_all(weights), 1)
        return np.asarray(target)

    def _imputed(self, error: Array, correction: Array) -> tuple[Array, float]:
        """The error with its unmeasured entries imputed, and its size.

        They get their conditional mean under a factor model, with the basis as the prior.
        """
        axes, strengths, precision = self.basis
        is_measured = ~np.isnan(error)
        mean_square = float(np.mean(error[is_measured] ** 2))
        filled = np.where(is_measured, error, 0)
        if not is_measured[self.counted].all():
            # Add back the correction outside the axes, which only measured entries have learned.
            # Otherwise the part of each error that the prior shrinks away never reaches the rest.
            local = correction - matmul(matmul(correction[None], axes.T), axes)[0]
            noise = np.sqrt(self.tally.scale / precision[is_measured]) + 1e-4 * mean_square**0.5
            prior = strengths * math.sqrt(len(self.counted) * mean_square)
            factors = axes[:, is_measured].T * prior / noise[:, None]
            along = (
                ridge_with_missing(((error + local)[is_measured] / noise)[None], factors) * prior
            )
            filled = np.where(is_measured, error, matmul(along, axes)[0] - local)
        return filled, mean_square * len(self.counted)

    def _handle_large_error(self, error: Array, size: float) -> tuple[Array, float]:
        """Move the offset at a step change, or shrink an outlier; return the error and its size."""
        tally, latest = self.tally, self.latest
        tally.size, tally.product = tally.size or size, tally.product or size**2
        square, product, previous = inner(error, error), inner(error, latest), inner(latest, latest)
        # Large, with a cosine over 0.5, and with norms within a factor of 3.
        is_alike = (
            product > _STEP * math.sqrt(tally.product * tally.delay)
            and product > 0.5 * math.sqrt(square * previous)
            and max(square, previous) < 9 * min(square, previous)
        )
        tally.n_alike = tally.n_alike + 1 if is_alike else 1
        self.alike = self.alike + error if is_alike else error
        if tally.n_alike == _STEP_RUNS:
            self.offset = self.offset + self.alike / _STEP_RUNS
            self.latest = np.zeros(len(error))
            tally.steps, tally.since_step = tally.steps + 1, _STEP_RUNS
            tally.wild, tally.n_wild = tally.wild - tally.n_wild, 0
            return error, tally.size
        if not is_alike:
            change = min(product**2, _OUTLIER * tally.product) - tally.product
            tally.product += change / min(tally.count + 3, _PRODUCT_MEMORY)
        self.latest = error
        if size > _OUTLIER * tally.size and tally.n_wild < _STEP_RUNS:
            tally.wild, tally.n_wild = tally.wild + 1, tally.n_wild + 1
            return error * math.sqrt(_CLIPPED * tally.size / size), _CLIPPED * tally.size
        tally.n_wild = 0
        if tally.since_step < _SETTLING:  # the offset is the mean of all the runs since the step
            tally.since_step += 1
            self.offset = self.offset + error / tally.since_step
        return error, size

    def _log(self, frozen: Array, error: Array) -> None:
        """Write this run's row of the log, and update the running variance ratio `tally.scale`."""
        tally, row = self.tally, self.state["log"][self.tally.count % _RECORD]
        squares = error * error * self.basis.precision
        if math.isnan(total := sum_all(squares)):
            measured = ~np.isnan(squares)
            frozen, error, squares = frozen[measured], error[measured], squares[measured]
            total = sum_all(squares)
        n, n_picks = len(squares), len(row) - _N_COLUMNS
        mean, mean_error = total / n, sum_all(frozen) / n
        row[:_N_COLUMNS] = (
            mean / tally.judged_scale,
            max_abs(squares) / tally.judged_scale,
            inner(frozen, frozen) / n,
            inner(error, error) / n,
            mean_error,
            mean_error - sum_all(error) / n,
        )
        stride = max(n // n_picks, 1)
        picks = np.arange(tally.count, tally.count + stride * n_picks, stride)
        row[_N_COLUMNS:] = squares.take(picks, mode="wrap") / tally.judged_scale
        if tally.n_wild < _STEP_RUNS:
            mean = min(mean, _OUTLIER * tally.scale)
        tally.scale += (mean - tally.scale) / min(tally.count + 4, _SCALE_MEMORY)
        tally.scale = max(tally.scale, 1e-12)

    def to_fields(self) -> dict[str, Any]:
        return {
            **self.basis._asdict(),
            **self.state,
            **{name: getattr(self, name) for name in _REPLACED},
            "tally": dict(vars(self.tally)),
            "waiting": [list(run) for run in self.waiting],
        }

    @classmethod
    def from_fields(cls, tree: dict[str, Any], n_features: int, size: int) -> OnlineLearner:
        axes = read_array(tree["axes"], "the drift's axes", (None, size))
        precision = read_squares(tree["precision"], "the drift's precision", (size,))
        if not precision.any() or max(len(axes), n_features) > MOST_DIRECTIONS:
            raise ValueError("the drift has no entries, or too many directions")
        strengths = read_squares(tree["strengths"], "strengths", (len(axes),))
        new = cls(Basis(axes, strengths, precision), n_features, 0.0)
        for name, array in new.state.items():
            new.state[name] = np.array(
                read_array(tree[name], name, array.shape), np.float64, order="C"
            )
        for name in _REPLACED:
            setattr(new, name, read_array(tree[name], name, getattr(new, name).shape))
        for name, default in vars(_Tally()).items():
            value = tree["tally"][name]
            checked = (
                check_count(value, name, 0) if type(default) is int else check_number(value, name)
            )
            setattr(new.tally, name, checked)
        if not (new.tally.scale and new.tally.judged_scale and new.tally.spread):
            raise ValueError("a scale of the drift is zero")
        new.waiting = tuple(
            _Run(
                None if features is None else read_array(features, "features", (n_features,)),
                read_array(error, "an error", (size,)),
                read_array(weights, "weights", (_N_FORECASTS,)),
                check_number(scale, "scale") or 1.0,
            )
            for features, error, weights, scale in tree["waiting"]
        )
        new.correction()  # this factors the sums, which checks them
        return new

    def __reduce__(self) -> tuple[Any, ...]:
        return OnlineLearner.from_fields, (self.to_fields(), self.n_features, len(self.offset))
