"""The nonlinear stage: learn the members, score them on the splits, and add them to the average."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from mtot._compress.components import Components, is_table
from mtot._compress.features import Covariance, Features
from mtot._data.hyperparameters import InputChoice, InputChoices
from mtot._fit.assembly import DROPPED_ERROR, with_blanks
from mtot._fit.error_sizes import Residuals, with_floor
from mtot._fit.nonlinear import assemble_nonlinear, input_uses
from mtot._kernels import gram
from mtot._kernels.threads import parallel_map
from mtot._linalg import fibres, inner, leading_eigenpairs
from mtot._model.fitted import FittedModel
from mtot._model.nonlinear import NonlinearPart
from mtot._search.errors import Scorer
from mtot._search.landmarks import Landmarks
from mtot._search.nonlinear_folds import regress_on_features
from mtot._search.selection import Selection, Selector
from mtot._search.space import Space
from mtot._solve.covariance_learning import RECIPES, Objective, Recipe, Target, learn_covariance
from mtot._types import Array

_REFILLS = 2
_OUTPUT_DRAWS = 4  # each is one more solve for every member
_LINEAR_PRIOR = (
    2.0  # the linear model is an average itself, and has fewer ways to overfit the splits
)
_LEAST_SHARE = 0.01  # a member with less is not worth its time at predict
_PROBES = 64  # samples on which the inputs' uses are measured


def add_nonlinear_members(
    linear: FittedModel,
    selection: Selection,
    rows: Landmarks,
    space: Space,
    selector: Selector,
    tick: Callable[[], object],
) -> tuple[FittedModel, list[Residuals]]:
    """The model, and the held-out residuals of its linear part and then of any other whole."""
    if not any(z.any() for z in rows.scores):
        return with_report(linear, {"linear": (selection.error, 1.0)}), [selection.residuals]
    options = replace(rows.options, solver="hosvd")
    # The members' penalty is in their covariance, which leaves the output's ranks and smoothing.
    space = replace(space, inputs=[], alpha=[0.0], l1=[0.0], group_l1=[0.0])
    members, errors, best = [], [], None
    for components, covariance in _learn(rows, selection.winner.inputs, tick):
        features = Features(components, covariance, components.points(rows.scores))
        member, folds = regress_on_features(rows, features)
        scorer = Scorer(folds, rows.splits.n_held, options, tick)
        scorer.score([space.plainest()])
        members.append(member)
        errors.append(scorer.errors[space.plainest()])
        if errors[-1] == min(errors):
            best = scorer
    assert best is not None
    if selector.strategy == "auto":  # its grid would look small, but every point of it is a solve
        selector = replace(selector, strategy="stepwise")
    space = _without_idle_cuts(space, rows, DROPPED_ERROR * min(errors) * rows.response.size)
    output = selector.select(space, best, _OUTPUT_DRAWS)
    del best, scorer, folds

    # The best member's output serves all, and is taken to help them all as much.
    all_errors = np.array(
        [selection.error, *np.multiply(errors, output.error / (min(errors) or 1))]
    )
    shares = _shares(all_errors, selector.average)
    names = ["linear", *(recipe.name for recipe in RECIPES)]
    report = dict(zip(names, zip(all_errors, shares, strict=True), strict=True))
    kept = [(share, member) for share, member in zip(shares[1:], members, strict=True) if share]
    if not kept:
        return with_report(linear, report), [selection.residuals]

    shift = rows.response_shift.reshape(rows.shape)
    tolerance = DROPPED_ERROR * float(np.nansum(output.entry_errors))
    tucker, terms = assemble_nonlinear(kept, output.shares, shift, tolerance, options)
    tucker = with_blanks(tucker, rows.samples, np.isnan(linear.tucker.output_mean))
    part = NonlinearPart(tucker, terms, float(shares[0]), linear.uncertainty.variance)
    own_variance = output.entry_errors * (inner(shares[1:], all_errors[1:]) / (output.error or 1))
    variance = shares[0] * part.linear_variance + own_variance
    variance = np.where(np.isnan(variance), part.linear_variance, variance)
    total = float(np.mean(rows.response**2))
    variance = with_floor(variance, shift, total, linear.tucker.single)
    fitted = replace(
        linear, nonlinear=part, uncertainty=replace(linear.uncertainty, variance=variance)
    )
    probes = rows.rows[:: math.ceil(len(rows.rows) / _PROBES)]
    uses = input_uses(part, rows.samples.take(probes, range(len(rows.scores))))
    blend = _blended(selection.residuals, output.residuals, part.linear_share)
    return with_report(fitted, report, uses), [selection.residuals, blend]


def with_report(
    fitted: FittedModel, members: Mapping[str, tuple[float, float]], uses: Array | None = None
) -> FittedModel:
    """The model with each member's held-out error and share, and the inputs that they use."""
    errors, shares = map(np.array, zip(*members.values(), strict=True))
    uses = np.zeros(len(fitted.shares)) if uses is None else uses
    report = {"members": list(members), "errors": errors, "shares": shares, "uses": uses}
    return replace(fitted, search={**(fitted.search or {}), "nonlinear": report})


def _without_idle_cuts(space: Space, rows: Landmarks, tolerance: float) -> Space:
    """Drop the output ranks that leave out too little of the response to differ from no cut.

    They are the dearest, as only an SVD resolves such faint directions.
    """
    response, ladders = rows.response.reshape(-1, *rows.shape), list(space.output_ranks)
    for k, ladder in enumerate(ladders):
        if ladder[0] == (None,) and len(ladder) > 1:
            product = gram(fibres(response, k + 1), int(rows.shape[k] ** 2 < response.size))
            left_out = product.trace() - np.cumsum(leading_eigenpairs(product, len(product))[0])
            most = np.count_nonzero(left_out > tolerance) + 1
            ladders[k] = [ranks for ranks in ladder if (ranks[0] or 0) <= most]
    return replace(space, output_ranks=ladders)


def _blended(linear: Residuals, member: Residuals, linear_share: float) -> Residuals:
    both, a, b = np.intersect1d(linear.positions, member.positions, True, return_indices=True)
    return Residuals(both, linear_share * linear.values[a] + (1 - linear_share) * member.values[b])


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

    for _ in range(0 if rows.missing is None else _REFILLS):
        rows.refill(*learn(RECIPES[0], rows.target()))
    return parallel_map(functools.partial(learn, target=rows.target()), RECIPES)


def _shares(errors: Array, average: bool) -> Array:
    """Weights of 1 / error³, the linear model's first: safer than weights fitted to the splits."""
    if not average:
        return np.asarray(np.arange(len(errors)) == errors.argmin(), float)
    weights = np.divide(errors.min(), errors, out=np.ones_like(errors), where=errors > 0) ** 3
    weights[0] *= _LINEAR_PRIOR
    weights[weights < _LEAST_SHARE * weights.sum()] = 0
    return np.asarray(weights / weights.sum())
