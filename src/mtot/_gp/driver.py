"""The nonlinear stage: learn the members, score them on the splits, and add them to the average."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mtot._data.hyperparameters import InputChoice, InputChoices, Options, is_table
from mtot._fit.assembly import DROPPED_ERROR
from mtot._fit.driver import LinearFit
from mtot._gp.assembly import assemble_members
from mtot._gp.components import Components
from mtot._gp.covariance_learning import RECIPES, Objective, Recipe, Target, learn_covariance
from mtot._gp.features import Covariance, Features
from mtot._gp.landmarks import Landmarks
from mtot._gp.report import Report, input_uses
from mtot._gp.ridge import GPMember, regress_on_features
from mtot._kernels import gram
from mtot._kernels.threads import parallel_map
from mtot._linalg import fibres, inner, leading_eigenpairs
from mtot._model.model import Model
from mtot._search.averaging import in_standard_errors, shares_of
from mtot._search.fold_building import SplitSamples
from mtot._search.held_out import HeldOut
from mtot._search.scorer import Scorer
from mtot._search.selection import Selection, explore, select
from mtot._search.settings import Settings
from mtot._search.space import Space
from mtot._types import Array

_REFILLS = 2
_PROBES = 64  # samples on which the inputs' uses are measured


def add_nonlinear_term(
    model: Model,
    fit: LinearFit,
    linear: Selection,
    data: SplitSamples,
    settings: Settings,
    options: Options,
) -> tuple[Model, list[HeldOut], Report]:
    """The model; the held-out errors of its linear term, and of any other whole; and a report."""
    alone = Report.of_linear_alone(linear.fold_errors.sum(), len(model.linear.means))
    if linear.is_exact:
        return model, [linear.held_out], alone
    rows = Landmarks(fit, data.splits, settings.space.plainest().inputs, options)
    if not any(scores.any() for scores in rows.scores):
        return model, [linear.held_out], alone

    covariances = _learn(rows, linear.winner.inputs, settings.tick)
    members, member_errors, output = _score(rows, covariances, data, settings)

    starts = [group[0] for group in data.splits.groups()]
    fold_errors = np.array([np.add.reduceat(linear.fold_errors, starts), *member_errors])
    errors = fold_errors.sum(axis=1)
    shares = np.asarray(np.arange(len(errors)) == errors.argmin(), float)
    if settings.average:
        gaps = fold_errors - fold_errors[errors.argmin()]
        shares = shares_of(in_standard_errors(gaps, errors.min(), rows.splits.n_held))
    report = Report(["linear", *(recipe.name for recipe in RECIPES)], errors, shares, alone.uses)
    kept = [(share, member) for share, member in zip(shares[1:], members, strict=True) if share]
    if not kept:
        return model, [linear.held_out], report

    term = assemble_members(kept, output.shares, rows, DROPPED_ERROR * output.held_out.total)
    probes = rows.rows[:: math.ceil(len(rows.rows) / _PROBES)]
    uses = input_uses(term, rows.samples.take(probes, range(len(rows.scores))))
    ratio = inner(shares[1:], errors[1:]) / (output.fold_errors.sum() or 1)
    blend = _blended(linear.held_out, output.held_out, shares[0], ratio)
    model = replace(model, others=(term,), linear_share=float(shares[0]))
    return model, [linear.held_out, blend], report._replace(uses=uses)


def _learn(
    rows: Landmarks, winner: InputChoices, tick: Callable[[], object]
) -> list[tuple[Components, Covariance]]:
    raw, smoothed = [], []
    for projector, choice, chosen in zip(rows.projectors, rows.choices, winner, strict=True):
        none = (0.0,) * len(choice.ranks)
        raw.append(InputChoice(choice.ranks, none))
        smoothed.append(
            InputChoice(choice.ranks, none if is_table(projector.shape) else chosen.smoothing)
        )
    distinct = list(dict.fromkeys([tuple(raw), tuple(smoothed)]))
    views = parallel_map(rows.components, distinct)

    def learn(recipe: Recipe, target: Target) -> tuple[Components, Covariance]:
        components = views[-1 if recipe.whitened else 0]
        points = components.points([z[rows.learning] for z in rows.scores])
        return components, learn_covariance(Objective(components, points, target, recipe), tick)

    for _ in range(0 if rows.samples.response_gaps is None else _REFILLS):
        rows.refill(*learn(RECIPES[0], rows.target()))
    return parallel_map(functools.partial(learn, target=rows.target()), RECIPES)


def _score(
    rows: Landmarks,
    covariances: list[tuple[Components, Covariance]],
    data: SplitSamples,
    settings: Settings,
) -> tuple[list[GPMember], Array, Selection]:
    """The members, their errors on each fold, and the output's ranks and smoothing.

    Those are searched for the best member, and taken to help all the others as much.
    """
    # The members' penalty is in their covariance.
    space = replace(settings.space, inputs=[], alpha=[0.0], l1=[0.0], group_l1=[0.0])
    members, errors, best = [], [], None
    for components, covariance in covariances:
        features = Features(components, covariance, components.points(rows.scores))
        member, folds = regress_on_features(rows, features)
        scorer = Scorer(folds, rows.splits.n_held, rows.options, settings.tick)
        scorer.score([space.plainest()])
        members.append(member)
        errors.append(scorer.fold_errors(space.plainest()))
        if errors[-1].sum() == (least := min(map(np.sum, errors))):
            best = scorer
    assert best is not None
    space = _without_idle_ranks(space, rows, DROPPED_ERROR * least * rows.response.size)
    # The grid would look small, but every point of it is a solve.
    explore(space, best, "stepwise" if settings.strategy == "auto" else settings.strategy)
    output = select(space, best, settings, data.subsample)
    return members, np.multiply(errors, output.fold_errors.sum() / (least or 1)), output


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


def _blended(linear: HeldOut, member: HeldOut, linear_share: float, ratio: float) -> HeldOut:
    """`ratio` takes the best member's mean squares to the members' part of the whole's."""
    variance = linear_share * linear.variance + ratio * member.variance
    residuals = linear_share * linear.residuals + (1 - linear_share) * member.residuals
    variance = np.where(np.isnan(variance), linear.variance, variance)
    return HeldOut(variance, residuals, linear.n_samples)
