"""Preprocessing for `align`: resample the runs of X on common grids before a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from mtot._align.aligner import Aligner, refuse_runs, training_runs
from mtot._align.grid import WAYS, Grid
from mtot._arguments import check_choice
from mtot._data.sample_axis import with_index
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._data.validation import check_sample_weight, check_training_data, response_shape
from mtot._estimators.training import ridge_error


class Training(NamedTuple):
    schema: Schema
    samples: Samples
    aligner: Aligner | None = None
    method: str | None = None


def aligned_training_data(
    X: Any, y: Any, sample_weight: Any, groups: Any, params: Mapping[str, Any]
) -> Training:
    n, method = next(iter(response_shape(y)), 0), params["align"]
    if method is None:
        refuse_runs(X, n)
        return Training(*check_training_data(X, y))
    check_choice(method, "align", ("auto", *WAYS))
    parts, all_runs = training_runs(X, n)
    if not all_runs:
        return Training(*check_training_data(X, y))
    for runs in all_runs.values():
        if len(runs.values) != n:
            raise ValueError(f"{runs.label} has {len(runs.values)} runs, but y has {n} samples")
    imputes = params["missing"] == "impute"
    counted = {
        j: check_sample_weight(sample_weight, n, runs.index) > 0 for j, runs in all_runs.items()
    }

    def aligned(method: str) -> Training:
        grids = {j: Grid.learn(runs, method, counted[j], imputes) for j, runs in all_runs.items()}
        arrays = {
            j: with_index(grids[j](runs, imputes), runs.index) for j, runs in all_runs.items()
        }
        schema, samples = check_training_data(parts.joined(arrays), y)
        aligner = Aligner(grids, imputes)
        return Training(aligner.labelled(schema), samples, aligner, method)

    def error(training: Training) -> float:
        return ridge_error(training.schema, training.samples, sample_weight, groups, params)

    candidates = []
    for training in map(aligned, WAYS if method == "auto" else [method]):
        assert training.aligner is not None
        # An input of its own would get a weight of its own, and so does the duration.
        for weights in training.aligner.duration_weights():
            schema = replace(training.schema, entry_weights=weights)
            candidates.append(training._replace(schema=schema))
    return min(candidates, key=error) if len(candidates) > 1 else candidates[0]
