"""`invert`: the loop over the samples, and what is reported of their answers."""

from __future__ import annotations

import numpy as np

from mtot._control.goals import Goals
from mtot._control.inverter import Answer
from mtot._control.problem import Problem
from mtot._control.quadratic import InfeasibleError
from mtot._data.arrays import FLOAT64
from mtot._data.rewriting import Change
from mtot._data.samples import Samples
from mtot._exceptions import warn
from mtot._types import Array

_MOST_FREE = 400  # settings; more are solved for in a subspace, which grows as it must
_WIDENINGS = 12


def best_settings(problem: Problem, samples: Samples, goals: Goals) -> dict[int, Change]:
    """What to change in each varied input."""
    model, settings = problem.model, problem.settings
    if problem.confidence is not None:
        problem.diagnostics.calibration("invert, unless level=None,")
    values, answers, samples.dtype = np.empty(settings.low.shape), [], FLOAT64
    imputed: dict[int, list[tuple[Array, Array]]] = {j: [] for j in settings.places}
    for block in samples.blocks():
        inputs = [model.filled(block, j) for j in block.arrays]
        for k, i in enumerate(range(block.rows.start, block.rows.stop)):
            answers.append(_solve(problem, i, [x[k : k + 1] for x in inputs], goals.of_sample(i)))
            values[i] = answers[-1].settings
        for j in imputed if model.imputers else ():
            is_missing = np.isnan(block.arrays[j]) & ~np.isnan(model.linear.means[j])
            imputed[j].append((is_missing, inputs[j]))
    _warn_of_misses(answers, problem.confidence)

    changes = {}
    for (j, places), span in zip(settings.places.items(), settings.columns, strict=True):
        chosen = values[:, span]
        if samples.stored_single[j]:
            chosen = _rounded_within(chosen, settings.low[:, span], settings.high[:, span])
        changes[j] = Change(places, chosen)
        if any(is_missing.any() for is_missing, _ in imputed[j]):
            is_missing, filled = map(np.concatenate, zip(*imputed[j], strict=True))
            changes[j] = _with_imputed(problem, j, changes[j], is_missing, filled)
    return changes


def _solve(problem: Problem, i: int, sample: list[Array], goals: Goals) -> Answer:
    """With many settings, by column generation: widen a subspace until it holds the optimum."""
    model, settings = problem.model, problem.settings
    if len(problem.stds) <= _MOST_FREE:
        return problem.inverter(None).solve(model, i, sample, goals)
    subspace = problem.subspace_at(sample)
    for _ in range(_WIDENINGS):
        try:
            answer = problem.inverter(subspace).solve(model, i, sample, goals)
        except InfeasibleError:
            return problem.inverter(None).solve(model, i, sample, goals)
        room = np.minimum(answer.settings - settings.low[i], settings.high[i] - answer.settings)
        moved = settings.put_into(sample, answer.settings)
        wider = problem.widened(subspace, moved, room / problem.stds)
        if wider.shape == subspace.shape:
            break
        subspace = wider
    return answer


def _warn_of_misses(answers: list[Answer], confidence: float | None) -> None:
    for name in "at_least", "at_most":
        if any(misses := [getattr(answer, f"misses_{name}") for answer in answers]):
            region = "" if confidence is None else f", and the trust region of level={confidence}"
            warn(
                f"the answer misses {name} for {np.count_nonzero(misses)} of {len(misses)} "
                f"sample(s), by up to {max(misses):.3g} for sample {np.argmax(misses)}: no "
                f"settings were found that meet the limits within bounds and constraints{region}"
            )
    if any(answer.neglects_entries for answer in answers):
        warn(
            "some entries of the response are in such small units that their goals count for "
            "nothing beside the others': pass weights, such as one over each entry's variance"
        )


def _with_imputed(
    problem: Problem, j: int, change: Change, is_missing: Array, filled: Array
) -> Change:
    """Also write what was imputed, which `predict` would otherwise impute from the new settings."""
    entries = places = np.flatnonzero(is_missing.any(axis=0))
    if (encoding := problem.schema.encodings.get(j)) is not None:
        is_number = ~(encoding.is_indicator | np.isin(encoding.owners, encoding.times))[entries]
        if not is_number.all():
            warn(
                f"input {problem.schema.keys[j]!r} has a missing category or date, which is "
                "imputed from the settings: so the answer may predict another response"
            )
        entries, places = entries[is_number], encoding.owners[entries[is_number]]
    is_new = ~np.isin(places, change.places)
    values = filled.reshape(len(filled), -1)[:, entries[is_new]].astype(change.values.dtype)
    return Change(np.r_[change.places, places[is_new]], np.hstack([change.values, values]))


def _rounded_within(values: Array, low: Array, high: Array) -> Array:
    """Round to float32, towards the inside where rounding would cross a bound."""
    single = values.astype(np.float32)
    inwards = np.where(single < low, np.inf, np.where(single > high, -np.inf, single))
    return np.asarray(np.nextafter(single, inwards.astype(np.float32)))
