"""Format 3 kept the state of `update` inside the drift term, with other regressions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mtot._control.learner import MOST_DIRECTIONS
from mtot._kernels import Forgetting
from mtot._types import Array

_MEMORIES, _RIDGES = (1, 3, 10, 30, 100), ((0, 200, 0.1), (2, 30, 0.3), (4, 500, 1.0))
_NEAREST = [0, 1, 1, 2]  # for each regression of format 4, the one that it starts from
_N_MEANS = len(_MEMORIES) + 1  # with the trend


def split_drift(old: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of the linear term that it stood for, and of an updater that goes on from it."""
    unit, tally, axes = old["unit"], old["tally"], old["axes"]
    waiting = [run for run in old["waiting"] if run[0] is not None]
    offset, effects = _linear_map(old, waiting)
    term = old["features"] | {
        "mixing": old["features"]["mixing"] @ effects,
        "loadings": axes,
        "output_bases": [None] * unit.ndim,
        "output_mean": np.asarray((old["offset"] + offset).reshape(unit.shape) * unit),
        "output_scale": unit,
    }
    crosses, rows = old["crosses"][_NEAREST], [*range(_N_MEANS), *np.add(_NEAREST, _N_MEANS), -1]
    learner = {
        "means": old["means"],
        "centres": old["centres"],
        "grams": old["grams"][_NEAREST],
        "crosses": crosses @ axes if unit.size <= MOST_DIRECTIONS else crosses,
        "record": old["record"][np.ix_(rows, rows)],
        "weights": _shared(old["weights"]),
        "delayed_weights": _shared(old["judged_weights"]),
        "waiting": [[features, error, _shared(weights)] for features, error, weights, _ in waiting],
        "mean_norm": tally["prior"],
        **{name: tally[name] for name in ("count", "delay", "size")},
    }
    screen = {"offset": old["offset"], "latest": old["latest"], "since_step": tally["since_step"]}
    screen |= {"usual_distance": tally["spread"], "n_runs": tally["count"]}
    screen |= {"n_steps": tally["steps"], "n_outliers": tally["wild"]}
    screen |= dict.fromkeys(("n_alike", "fingerprint", "n_repeats", "n_skipped"), 0)
    errors = {"log": old["log"], "count": tally["count"], "profile": np.ones(unit.size)}
    errors["means"] = np.full(20, float(tally["scale"]))
    errors["scales"] = np.array([tally["judged_scale"], tally["scale"]], float)
    kept = {name: old[name] for name in ("features", "unit", "precision", "axes", "strengths")}
    return term, kept | {"learner": learner, "screen": screen, "errors": errors}


def _linear_map(old: dict[str, Any], waiting: list[Any]) -> tuple[Array, Array]:
    """The forecast that format 3 made of these sums: ``offset + features @ effects @ axes``."""
    memories = Forgetting(old["axes"], old["centres"].shape[1], _MEMORIES, _RIDGES)
    sums = {name: np.array(old[name], np.float64, order="C") for name in memories.shapes()}
    for features, error, _, _ in waiting:
        memories.learn(sums, features, error, math.sqrt(old["tally"]["delay"]))
    weights, at_zero = old["weights"], memories.forecasts(sums, np.zeros(sums["centres"].shape[1]))
    effects = [w * memories.effects(sums, i) for i, w in enumerate(weights[_N_MEANS:])]
    return weights @ at_zero[:-1], np.sum(effects, axis=0)


def _shared(weights: Array) -> Array:
    """Each regression's weight, divided among those that start from it."""
    ridges = (weights[_N_MEANS:] / np.bincount(_NEAREST))[_NEAREST]
    return np.concatenate([weights[:_N_MEANS], ridges])
