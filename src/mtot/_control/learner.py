"""Learning a model's errors as they come in, with nothing to tune.

Running means and regressions of short and long memories each forecast the next error. They are
stacked by non-negative least squares on their own record, so with no drift none gets any weight.
The constants were chosen on splits within the training parts of public plant histories.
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
RIDGES = ((0, 200, 0.1), (2, 30, 0.3), (4, 500, 1.0))  # each one's mean, memory and penalty
_N_FORECASTS = len(MEMORIES) + 1 + len(RIDGES)
_RECORD = 200  # runs
_PRIOR = 8.0  # runs' worth of error, which a forecast must explain before it is believed
_SIZE_MEMORY, _SCALE_MEMORY, _PRODUCT_MEMORY = 10, 20, 30
_WILD, _TAMED = 25.0, 4.0  # times the usual squared error: too much, and what is learned of it
_FAR = 100.0  # times the usual square of the features
_STEP, _STEP_RUNS, _SETTLING = 6.0, 3, 30
MOST_DIRECTIONS = 32  # of the features, and of the response
_REPLACED = ("record", "weights", "judged_weights", "offset", "latest", "alike")
_PICKS = 16  # entries of each run whose errors are kept
# The columns of the log. Each run's picks follow.
MEAN, LARGEST, FROZEN, FOLLOWED, ERROR, CORRECTION, _N_COLUMNS = range(7)


class Basis(NamedTuple):
    """What is fixed when the first measurement comes. The response is flat, and in scaled units."""

    axes: Array  # orthonormal rows, along which the response is likely to drift
    strengths: Array  # how likely; their squares sum to one
    precision: Array  # one over the variance of the model's errors; 0 where it predicts nothing


class _Run(NamedTuple):
    """One that waits to be learned, as a forecast at this delay would not have known of it."""

    features: Array | None  # None if there is nothing to learn from it
    error: Array
    weights: Array  # of the forecasts, once it had been measured
    scale: float  # likewise


@dataclass
class _Tally:
    """Running statistics. A size is a sum of squares over the entries."""

    count: int = 0
    size: float = 0.0  # the usual one of a corrected error
    prior: float = 0.0  # the same, in the units of the record
    scale: float = 1.0  # the mean square of the corrected errors, over the model's variance
    product: float = 0.0  # the mean square of the product of two consecutive errors
    spread: float = 1.0  # the usual square of the features, about their slowest mean
    judged_scale: float = 1.0  # `scale`, as it was a delay ago
    delay: int = 1
    n_alike: int = 0  # the latest errors that were large, and like each other
    n_wild: int = 0  # in a row
    since_step: int = _SETTLING
    steps: int = 0
    wild: int = 0


class OnlineLearner:
    """`copy` it before a `step`, as a model shares its own with every thread that predicts."""

    def __init__(self, basis: Basis, n_features: int, usual_size: float) -> None:
        self.basis, self.n_features, size = basis, n_features, len(basis.precision)
        self.memories = Forgetting(basis.axes, n_features, MEMORIES, RIDGES)
        self.counted = np.flatnonzero(basis.precision)
        self.tally = _Tally(size=usual_size, product=usual_size**2)
        self.state = {name: np.zeros(shape) for name, shape in self.memories.shapes().items()}
        self.state["log"] = np.zeros((_RECORD, _N_COLUMNS + min(_PICKS, len(self.counted))))
        # These are replaced, never written to.
        self.record = np.zeros((_N_FORECASTS + 1,) * 2)  # of the forecasts, and last the errors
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
        target = self._judge(features, error) if self._are_usual(features) else None
        known = None if target is None else features
        run = _Run(known, self.offset if target is None else target, self.weights, self.tally.scale)
        self.waiting += (run,)
        while len(self.waiting) >= delay:
            run, self.waiting = self.waiting[0], self.waiting[1:]
            self._learn(self.state, run)
            self.judged_weights, self.tally.judged_scale = run.weights, run.scale

    def correction(self) -> tuple[Array, Array]:
        """From all that has been measured: an offset, and the features' effects along the axes."""
        state = self.copy().state if self.waiting else self.state
        for run in self.waiting:
            self._learn(state, run)
        shares, weights = self.weights[: -len(RIDGES)].copy(), self.weights[-len(RIDGES) :]
        effects, at_zero = np.zeros(state["crosses"].shape[1:]), np.zeros(len(self.basis.axes))
        for i in np.flatnonzero(weights).tolist():
            owner, own = RIDGES[i][0], weights[i] * self.memories.effects(state, i)
            shares[owner] += weights[i]
            effects += own
            at_zero -= state["centres"][owner] @ own
        offset = matmul(shares[None], state["means"]) + matmul(at_zero[None], self.basis.axes)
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
        """The squares of rows of features about their recent mean, over the usual one."""
        return np.asarray(
            np.sum((features - self.state["centres"][-1]) ** 2, axis=1) / self.tally.spread
        )

    def _learn(self, state: dict[str, Array], run: _Run) -> None:
        if run.features is not None:
            self.memories.learn(state, run.features, run.error, math.sqrt(self.tally.delay))

    def _are_usual(self, features: Array) -> bool:
        """A wild input would spoil the regressions for good. A lasting change soon passes."""
        gap, tally = features - self.state["centres"][-1], self.tally
        square, most = inner(gap, gap), _FAR * tally.spread
        tally.spread = max(tally.spread + (min(square, most) - tally.spread) / _SCALE_MEMORY, 1.0)
        tally.wild += square > most
        return square <= most

    def _judge(self, features: Array, frozen: Array) -> Array | None:
        """Put the forecasts for this run on record, and return what they are to learn from it."""
        forecasts = self.memories.forecasts(self.state, features)
        forecast = matmul(self.judged_weights[None], forecasts[:-1])[0]
        error = measured = frozen - self.offset - forecast
        if math.isnan(size := inner(error, error)):
            if np.isnan(error[self.counted]).all():
                return None
            error, size = self._filled(measured, self.offset + forecast)
        if size > 1e200:
            raise ValueError("y holds values so large that their squares overflow")
        self._log(frozen, measured)
        offset, tally = self.offset, self.tally
        error, size = self._guarded(error, size)
        forecasts[-1] = target = error + forecast + (offset - self.offset)
        tally.count += 1
        tally.size += (size - tally.size) / min(tally.count + 2, _SIZE_MEMORY)

        # Between counting every run alike and counting it by its size.
        unit = 1 / math.sqrt(tally.size or 1)
        self.record = (1 - 1 / _RECORD) * self.record + unit * gram(forecasts, 0)
        tally.prior += (math.sqrt(tally.size) - tally.prior) / min(tally.count, _RECORD)
        ridge = _PRIOR * tally.prior + 1e-12 * sum_all(self.record.diagonal()) + 1e-300
        weights = stacked(self.record, ridge)
        self.weights = weights / max(sum_all(weights), 1)
        return np.asarray(target)

    def _filled(self, error: Array, correction: Array) -> tuple[Array, float]:
        """The error with its expectation at the sites that were not measured, and its size."""
        axes, strengths, precision = self.basis
        is_measured = ~np.isnan(error)
        mean_square = float(np.mean(error[is_measured] ** 2))
        filled = np.where(is_measured, error, 0)
        if not is_measured[self.counted].all():
            # What only the measured sites have learned is offered to the others again. Otherwise
            # the part of each error that the prior holds back would never reach them.
            local = correction - matmul(matmul(correction[None], axes.T), axes)[0]
            noise = np.sqrt(self.tally.scale / precision[is_measured]) + 1e-4 * mean_square**0.5
            prior = strengths * math.sqrt(len(self.counted) * mean_square)
            factors = axes[:, is_measured].T * prior / noise[:, None]
            along = (
                ridge_with_missing(((error + local)[is_measured] / noise)[None], factors) * prior
            )
            filled = np.where(is_measured, error, matmul(along, axes)[0] - local)
        return filled, mean_square * len(self.counted)

    def _guarded(self, error: Array, size: float) -> tuple[Array, float]:
        """Move the offset by a lasting step, or tame a wild error; and give the size to count."""
        tally, latest = self.tally, self.latest
        tally.size, tally.product = tally.size or size, tally.product or size**2
        own, product, before = inner(error, error), inner(error, latest), inner(latest, latest)
        is_alike = (
            product > _STEP * math.sqrt(tally.product * tally.delay)
            and product > 0.5 * math.sqrt(own * before)
            and max(own, before) < 9 * min(own, before)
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
            change = min(product**2, _WILD * tally.product) - tally.product
            tally.product += change / min(tally.count + 3, _PRODUCT_MEMORY)
        self.latest = error
        if size > _WILD * tally.size and tally.n_wild < _STEP_RUNS:
            tally.wild, tally.n_wild = tally.wild + 1, tally.n_wild + 1
            return error * math.sqrt(_TAMED * tally.size / size), _TAMED * tally.size
        tally.n_wild = 0
        if tally.since_step < _SETTLING:  # the offset is the mean of all the runs since the step
            tally.since_step += 1
            self.offset = self.offset + error / tally.since_step
        return error, size

    def _log(self, frozen: Array, error: Array) -> None:
        tally, row = self.tally, self.state["log"][self.tally.count % _RECORD]
        squares = error * error * self.basis.precision
        if math.isnan(total := sum_all(squares)):
            measured = ~np.isnan(squares)
            frozen, error, squares = frozen[measured], error[measured], squares[measured]
            total = sum_all(squares)
        n, n_picks = len(squares), len(row) - _N_COLUMNS
        mean, level = total / n, sum_all(frozen) / n
        row[:_N_COLUMNS] = (
            mean / tally.judged_scale,
            max_abs(squares) / tally.judged_scale,
            inner(frozen, frozen) / n,
            inner(error, error) / n,
            level,
            level - sum_all(error) / n,
        )
        stride = max(n // n_picks, 1)
        picks = np.arange(tally.count, tally.count + stride * n_picks, stride)
        row[_N_COLUMNS:] = squares.take(picks, mode="wrap") / tally.judged_scale
        if tally.n_wild < _STEP_RUNS:
            mean = min(mean, _WILD * tally.scale)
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
