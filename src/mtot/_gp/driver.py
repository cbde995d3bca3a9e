"""The nonlinear stage: learn the members, score them on the splits, and add them to the average."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtot._compress.scores import unit_scores
from mtot._data.hyperparameters import InputChoices, Options
from mtot._data.schema import is_short_vector
from mtot._fit.driver import LinearFit
from mtot._gp.assembly import assemble_members, by_coverage
from mtot._gp.covariance_learning import RECIPES, Objective, Recipe, Target, learn_covariance
from mtot._gp.doubt import Doubt
from mtot._gp.features import Covariance
from mtot._gp.landmarks import Landmarks, View
from mtot._gp.report import NAMES, Report, input_uses
from mtot._gp.ridge import GPMember, regress
from mtot._kernels import gram
from mtot._kernels.threads import parallel_map
from mtot._linalg import fibres, leading_eigenpairs
from mtot._model.model import Model
from mtot._search.averaging import average_members
from mtot._search.fold_building import SplitSamples
from mtot._search.held_out import HeldOut, held_out_errors
from mtot._search.scorer import Scorer
from mtot._search.selection import Selection, explore, select
from mtot._search.settings import Settings
from mtot._search.small_entries import are_unlike, does_harm, droppable_error
from mtot._search.space import Space
from mtot._types import Array

_REFILLS = 2
_OUTPUT_DRAWS = 4  # each is one more solve for every member
_IDLE = 2e-3  # of the held-out error
_PROBES = 64  # samples on which the inputs' uses are measured


def add_nonlinear_term(
    model: Model,
    fit: LinearFit,
    linear: Selection,
    held_out: HeldOut,
    data: SplitSamples,
    settings: Settings,
    options: Options,
) -> tuple[Model, list[HeldOut], Report]:
    """The model; the held-out errors of its linear term, and of any other whole; and a report."""
    alone = Report.of_linear_alone(linear.error, len(model.linear.means))
    if linear.is_exact:
        return model, [held_out], alone
    rows = Landmarks(fit, data.splits, settings.space.plainest().inputs, options)
    if not any(scores.any() for scores in rows.scores):
        return model, [held_out], alone

    members = _members(rows, linear.winner.inputs, settings.tick)
    scorers, output = _score(rows, members, settings)
    held_outs = [held_out, *(held_out_errors(s, output.shares, data.subsample) for s in scorers)]
    errors = np.array([linear.error, *(scorer.errors[output.winner] for scorer in scorers)])
    shares = _shares(held_outs, errors, fit.totals.reshape(rows.shape), settings.average)
    report = Report(NAMES, errors, shares, alone.uses)
    order = np.argsort(-shares[1:], kind="stable")
    kept = [(shares[1 + i], members[i]) for i in order if shares[1 + i]]
    if not kept:
        return model, [held_out], report

    kept[0] = kept[0][0], by_coverage(kept[0][1])
    blend = _blended(held_outs, shares)._replace(doubts=_held_out_doubts(kept[0][1], rows, data))
    term = assemble_members(kept, output.shares, rows, droppable_error(blend.variance))
    probes = rows.rows[:: math.ceil(len(rows.rows) / _PROBES)]
    uses = input_uses(term, rows.samples.take(probes, range(len(rows.scores))))
    model = replace(model, others=(term,), linear_share=float(shares[0]))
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

    for _ in range(0 if rows.samples.response_gaps is None else _REFILLS):
        view, covariance = learn(RECIPES[0], list(map(rows.target, rows.learning)))
        rows.refill(view.components, covariance)
    targets = parallel_map(rows.target, rows.learning)
    if rows.are_all:
        return parallel_map(lambda recipe: regress(rows, *learn(recipe, targets)), RECIPES)
    learned = parallel_map(lambda recipe: learn(recipe, targets), RECIPES)
    return [regress(rows, *pair) for pair in learned]  # side by side, their sums would be too large


def _score(
    rows: Landmarks, members: list[GPMember], settings: Settings
) -> tuple[list[Scorer], Selection]:
    """The members' folds, and the output ranks and smoothing that suit the best of them."""
    # The members' penalty is in their covariance.
    space = replace(settings.space, inputs=[], alpha=[0.0], l1=[0.0], group_l1=[0.0])
    plain = space.plainest()
    scorers = [Scorer(m.folds, rows.splits.n_held, rows.options, settings.tick) for m in members]
    for scorer in scorers:
        scorer.score([plain])
    best = min(scorers, key=lambda scorer: scorer.errors[plain])
    space = _without_idle_ranks(space, rows, _IDLE * best.errors[plain] * rows.response.size)
    # The grid would look small, but every point of it is a solve.
    explore(space, best, "stepwise" if settings.strategy == "auto" else settings.strategy)
    output = select(space, best, settings, _OUTPUT_DRAWS)
    for scorer in scorers:
        for own, source in zip(scorer.by_fold, best.by_fold, strict=True):
            own.bases = source.bases  # the members' fitted values are much alike
        scorer.score([output.winner])
    return scorers, output


def _shares(held_outs: list[HeldOut], errors: Array, variance: Array, average: bool) -> Array:
    """If these would sacrifice small entries beside the first, linear model, those that do go."""

    def among(admitted: Array) -> Array:
        if average:
            return average_members(errors, admitted)
        return np.asarray(alone[np.where(admitted, errors, np.inf).argmin()])

    def harms(shares: Array) -> bool:
        own, linear = (_blended(held_outs, s).variance for s in (shares, alone[0]))
        return does_harm(own, linear, variance, 1 - np.nansum(own) / np.nansum(linear))

    alone = np.eye(len(errors))
    shares = among(np.ones(len(errors), bool))
    if are_unlike(variance) and harms(shares):
        return among(~np.array(list(map(harms, alone))))
    return shares


def _without_idle_ranks(space: Space, rows: Landmarks, tolerance: float) -> Space:
    """Drop the output ranks that leave out too little of the response to differ from full rank.

    They cost the most, as only an SVD resolves such faint directions.
    """
    response, grids = rows.response.reshape(-1, *rows.shape), list(space.output_ranks)
    for k, grid in enumerate(grids):
        if grid[0] == (None,) and len(grid) > 1:
            product = gram(fibres(response, k + 1), int(rows.shape[k] ** 2 < response.size))
            left_out = product.trace() - np.cumsum(leading_eigenpairs(product, len(product))[0])
            most = np.count_nonzero(left_out > tolerance) + 1
            grids[k] = [ranks for ranks in grid if (ranks[0] or 0) <= most]
    return replace(space, output_ranks=grids)


def _held_out_doubts(member: GPMember, rows: Landmarks, data: SplitSamples) -> Array:
    """For each sample of the subsample, under the landmarks that its split trains on."""
    subsample, covariance = data.subsample, member.covariance
    inputs = [subsample.read(j, slice(None)) for j in range(len(rows.projectors))]
    positions = covariance.positions(member.components.points(unit_scores(rows.projectors, inputs)))
    landmarks, doubts = covariance.positions(member.points), np.full(len(positions), np.nan)
    for i, train in enumerate(rows.splits.train):
        known, held = train[rows.rows[member.positions]] > 0, subsample.owners == i
        if known.any() and held.any():
            doubts[held] = Doubt(landmarks[known], covariance.amplitude)(positions[held])
    return doubts


def _blended(held_outs: list[HeldOut], shares: Array) -> HeldOut:
    """The errors of the average, which are known on the subsample alone."""
    parts = [share * own.residuals for share, own in zip(shares, held_outs, strict=True) if share]
    residuals, linear = sum(parts[1:], parts[0]), held_outs[0]
    counts = np.sum(~np.isnan(residuals), axis=0).reshape(linear.variance.shape)
    squares = np.nansum(residuals**2, axis=0).reshape(counts.shape)
    variance = np.where(counts > 1, squares / np.maximum(counts, 1), linear.variance)
    return HeldOut(variance, residuals, min(float(counts.max()), linear.n_samples))
