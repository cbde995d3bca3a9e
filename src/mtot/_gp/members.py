"""The members: their warps and covariances are learned, and then they are fitted."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mtot._data.hyperparameters import InputChoices
from mtot._gp.descent import Point
from mtot._gp.features import Covariance
from mtot._gp.landmarks import Landmarks, View
from mtot._gp.learning import descended, evident_strengths, learn, learn_from
from mtot._gp.objective import RAW, SMOOTH, WHITENED, Objective, Recipe, Target, held_out_error
from mtot._gp.ridge import GPMember, regress
from mtot._gp.warps import WarpFamily
from mtot._kernels.threads import parallel_map

_REFILLS = 2  # of missing responses, each under the covariance learned from the last


class _Learned(NamedTuple):
    view: View
    objective: Objective
    optimum: Point

    @property
    def covariance(self) -> Covariance:
        return self.objective.covariance(self.optimum.unknowns)


def fit_members(
    rows: Landmarks, winner: InputChoices, tick: Callable[[], object]
) -> dict[str, GPMember]:
    """By the names of their recipes. `winner` has the linear winner's choices."""
    raw = tuple(choice._replace(smoothing=(0.0,) * len(choice.ranks)) for choice in rows.choices)
    smoothed = tuple(
        choice if is_settings else choice._replace(smoothing=chosen.smoothing)
        for choice, chosen, is_settings in zip(raw, winner, rows.are_settings, strict=True)
    )

    def learned(recipe: Recipe, view: View, family: WarpFamily | None = None) -> _Learned:
        tick()
        objectives = [
            Objective(*view, learning, target, recipe, family)
            for learning, target in zip(rows.learning, targets, strict=True)
        ]
        return _Learned(view, objectives[-1], learn(objectives))

    view, family, first = rows.view(raw), rows.warp_family(), None
    targets: list[Target] = parallel_map(rows.target, rows.learning)
    for _ in range(0 if rows.samples.missing_response is None else _REFILLS):
        rows.refill(view.components, learned(RAW, view).covariance)
        targets = parallel_map(rows.target, rows.learning)
    if family:  # the first member learns the warps, for both
        _, objective, (unknowns, value, inverse_hessian) = learned(RAW, view, family)
        count = objective.n_factors
        rows.warp(family, evident_strengths(objective, unknowns, value))
        view = rows.view(raw) if rows.warps else view
        objective = Objective(*view, rows.learning[-1], targets[-1], RAW)
        start = Point(unknowns[:count], value, inverse_hessian[:count, :count])
        first = _Learned(view, objective, descended(objective, start))
    recipes = RAW, SMOOTH if all(rows.are_settings) else WHITENED
    first = first or (learned(RAW, view) if SMOOTH in recipes else None)

    def learned_by(recipe: Recipe) -> _Learned:
        if first and recipe is SMOOTH:  # finding which settings matter is done already
            objective = Objective(*view, rows.learning[-1], targets[-1], SMOOTH)
            return _Learned(view, objective, learn_from(objective, first.optimum))
        if recipe is RAW:
            return first or learned(RAW, view)
        return learned(recipe, view if smoothed == raw else rows.view(smoothed))

    def fitted(member: _Learned) -> GPMember:
        return regress(rows, member.view, member.covariance, _by_split(rows, member))

    if rows.are_all:
        members = parallel_map(lambda recipe: fitted(learned_by(recipe)), recipes)
        return {recipe.name: member for recipe, member in zip(recipes, members, strict=True)}
    # A pass over many samples costs more than a second member gains, so only the best makes it.
    best = min(parallel_map(learned_by, recipes), key=lambda m: _error_among_landmarks(rows, m))
    return {best.objective.recipe.name: fitted(best)}


def _by_split(rows: Landmarks, member: _Learned) -> list[Covariance | None]:
    """Nested cross-validation: each split learns on from the optimum, without its test set.

    Otherwise the held-out errors would be too small. None stands for a split that stays where it
    is. There is no need where only a part of the samples has been learned from.
    """
    (view, objective, optimum), covariances = member, []
    for train in (
        rows.table.train if rows.is_exact and len(objective.rows) == len(rows.rows) else ()
    ):
        target = objective.target.within(train)
        own, point = Objective(*view, objective.rows[train], target, objective.recipe), optimum
        if len(target.blocks) > 1 or objective.recipe.by_likelihood:
            point = descended(own, optimum)
        covariances.append(
            None if point.unknowns is optimum.unknowns else own.covariance(point.unknowns)
        )
    return covariances


def _error_among_landmarks(rows: Landmarks, member: _Learned) -> float:
    """The held-out criterion, with every landmark as a sample."""
    target = rows.target(np.arange(len(rows.rows)))
    return held_out_error(member.covariance.matrix(member.view.points), target)
