"""The nonlinear stage: learn the members, score them on the splits, and add them to the average."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtot._compress.scores import unit_scores
from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._data.schema import is_short_vector
from mtot._fit.driver import LinearFit
from mtot._gp.assembly import assemble_members, by_coverage
from mtot._gp.covariance_learning import RECIPES, Objective, Recipe, Target, learn_covariance
from mtot._gp.features import Covariance
from mtot._gp.landmarks import Landmarks, View
from mtot._gp.predictive_variance import PredictiveVariance
from mtot._gp.report import NAMES, Report, input_uses
from mtot._gp.ridge import GPMember, regress
from mtot._kernels.threads import parallel_map
from mtot._model.model import Model
from mtot._search.members import average_members
from mtot._search.outputs import FilterSearch
from mtot._search.selection import Selection
from mtot._search.settings import Settings
from mtot._search.small_entries import are_unlike, does_harm, droppable_error
from mtot._search.table import SplitSamples
from mtot._search.validation import HeldOut
from mtot._types import Array

_REFILLS = 2  # of missing responses, each under the covariance learned from the last
_PROBES = 64  # samples on which the inputs' uses are measured


def add_nonlinear_term(
    model: Model, fit: LinearFit, linear: Selection, data: SplitSamples, settings: Settings
) -> tuple[Model, list[HeldOut], Report]:
    """The model; the held-out errors of its linear term, and of any other whole; and a report."""
    held_out, options = linear.held_out, linear.options
    alone = Report.of_linear_alone(linear.error, len(model.linear.means))
    if linear.is_exact:
        return model, [held_out], alone
    rows = Landmarks(fit, data.splits, settings.space.plainest().inputs, options)
    if not any(scores.any() for scores in rows.scores):
        return model, [held_out], alone

    members = _members(rows, linear.winner.inputs, settings.tick)
    held_outs, member_errors, outputs = _filtered(rows, members, data, settings)
    errors = np.array([linear.error, *member_errors])
    variance = fit.totals.reshape(rows.shape)
    weights, blend = average_members([held_out, *held_outs], errors, variance, settings.average)
    report = Report(NAMES, errors, weights, alone.uses)
    order = np.argsort(-weights[1:], kind="stable")
    kept = [(weights[1 + i], members[i]) for i in order if weights[1 + i]]
    if not kept:
        return model, [held_out], report

    kept[0] = kept[0][0], by_coverage(kept[0][1])
    blend = blend._replace(predictive_variances=_held_out_variances(kept[0][1], rows, data))
    term = assemble_members(kept, outputs, rows, droppable_error(blend.variance))
    probes = rows.rows[:: math.ceil(len(rows.rows) / _PROBES)]
    uses = input_uses(term, rows.samples.take(probes, range(len(rows.scores))))
    model = replace(model, terms={"nonlinear": term}, linear_share=float(weights[0]))
    return model, [held_out, blend], report._replace(uses=uses)


def _members(rows: Landmarks, winner: InputChoices, tick: Callable[[], object]) -> list[GPMember]:
    raw, smoothed = [], []
    for projector, choice, chosen in zip(rows.projectors, rows.choices, winner, strict=True):
        raw.append(choice._replace(smoothing=(0.0,) * len(choice.ranks)))
        is_table = is_short_vector(projector.shape)
        smoothed.append(raw[-1] if is_table else choice._replace(smoothing=chosen.smoothing))
    views = parallel_map(rows.view, list(dict.fromkeys([tuple(raw), tuple(smoothed)])))

    def learn(recipe: Recipe, targets: list[Target]) -> tuple[View, Covariance]:
        components, points = view = views[-1 if recipe.whitened else 0]
        objectives = [
            Objective(components, points[learning], target, recipe)
            for learning, target in zip(rows.learning, targets, strict=True)
        ]
        return view, learn_covariance(objectives, tick)

    for _ in range(0 if rows.samples.missing_response is None else _REFILLS):
        view, covariance = learn(RECIPES[0], list(map(rows.target, rows.learning)))
        rows.refill(view.components, covariance)
    targets = parallel_map(rows.target, rows.learning)
    if rows.are_all:
        return parallel_map(lambda recipe: regress(rows, *learn(recipe, targets)), RECIPES)
    learned = parallel_map(lambda recipe: learn(recipe, targets), RECIPES)
    return [regress(rows, *pair) for pair in learned]  # side by side, their sums would be too large


def _filtered(
    rows: Landmarks, members: list[GPMember], data: SplitSamples, settings: Settings
) -> tuple[list[HeldOut], list[float], dict[Candidate, float]]:
    """The members' errors under the filter that suits the best of them, and that filter's ranks."""
    validation = rows.table.validation
    best = min(members, key=lambda m: validation.squares(rows.predictions(m.held_out)).sum())
    predictions = rows.predictions(best.held_out)
    filters = FilterSearch(rows.table, settings.space, settings.average)
    chosen = filters.choose(predictions)
    if settings.protects_small_entries and are_unlike(validation.variance):
        plain = validation.by_entry(validation.squares(predictions))
        filtered = validation.by_entry(validation.squares(chosen(predictions)))
        chosen = filters.identity if does_harm(filtered, plain, validation.variance) else chosen
    held_outs = [
        validation.held_out(chosen(rows.predictions(m.held_out)), data.subsample) for m in members
    ]
    weights = validation.entry_weights.sum(axis=0)
    errors = [np.nansum(h.variance.reshape(-1) * weights) / weights.sum() for h in held_outs]
    by_ranks = chosen.rank_weights()
    outputs = {Candidate((), ranks, chosen.smoothing): by_ranks[ranks] for ranks in by_ranks}
    return held_outs, errors, outputs


def _held_out_variances(member: GPMember, rows: Landmarks, data: SplitSamples) -> Array:
    """For each sample of the subsample, under the landmarks that its split trains on."""
    subsample, covariance = data.subsample, member.covariance
    inputs = [subsample.read(j, slice(None)) for j in range(len(rows.projectors))]
    positions = covariance.positions(member.components.points(unit_scores(rows.projectors, inputs)))
    landmarks, variances = covariance.positions(member.points), np.full(len(positions), np.nan)
    for i, train in enumerate(rows.splits.train):
        known, held = train[rows.rows[member.positions]] > 0, subsample.owners == i
        if known.any() and held.any():
            variance_at = PredictiveVariance(landmarks[known], covariance.amplitude)
            variances[held] = variance_at(positions[held])
    return variances
