"""The nonlinear stage: fit the members, score them on the splits, and add them to the average."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mtot._data.schema import Schema
from mtot._fit.driver import LinearFit
from mtot._gp.assembly import assemble_members
from mtot._gp.landmarks import Landmarks
from mtot._gp.members import fit_members
from mtot._gp.predictive_variance import PredictiveVariance, covering_order
from mtot._gp.report import Report, input_uses
from mtot._gp.ridge import GPMember
from mtot._kernels import weighted_sum
from mtot._model.model import Model
from mtot._search.filters import Filter
from mtot._search.members import average_members
from mtot._search.outputs import FilterSearch
from mtot._search.rows import SplitSamples
from mtot._search.selection import Selection
from mtot._search.settings import Settings
from mtot._search.small_entries import droppable_error
from mtot._search.validation import HeldOut
from mtot._types import Array

_PROBES = 64  # samples on which the inputs' uses are measured
_EASY = 0.1  # the quantile of the samples' errors


def add_nonlinear_term(
    schema: Schema,
    model: Model,
    fit: LinearFit,
    linear: Selection,
    data: SplitSamples,
    settings: Settings,
) -> tuple[Model, list[HeldOut], Report]:
    """The model; the held-out errors of its linear term, and of any other whole; and a report."""
    held_out, options = linear.held_out, linear.options
    alone = Report.of_linear_alone(linear.error, len(model.linear.means))
    if linear.is_exact:
        return model, [held_out], alone
    rows = Landmarks(schema, fit, data.splits, settings.space.plainest().inputs, options)
    if not any(scores.any() for scores in rows.scores):
        return model, [held_out], alone

    report, kept, chosen, blend = _average(rows, linear, fit.totals, data, settings)
    if not kept:
        return model, [held_out], report
    del rows.table  # it holds copies of the response
    first = kept[0][1]
    blend = blend._replace(
        predictive_variances=_held_out_variances(first, rows, data),
        amplitude=first.covariance.amplitude,
    )
    term = assemble_members(kept, chosen, rows, _droppable_error(blend))
    probes = rows.rows[:: math.ceil(len(rows.rows) / _PROBES)]
    uses = input_uses(term, rows.samples.take(probes, range(len(rows.scores))))
    model = replace(model, terms={"nonlinear": term}, linear_share=float(report.shares[0]))
    return model, [held_out, blend], report._replace(uses=uses)


def _average(
    rows: Landmarks, linear: Selection, variance: Array, data: SplitSamples, settings: Settings
) -> tuple[Report, list[tuple[float, GPMember]], Filter, HeldOut]:
    """A report; the members with weight; their filter; and the blend's errors.

    The first member gives the predictive variance: the heaviest, but a Matérn one if there is any.
    """
    by_name = fit_members(rows, linear.winner.inputs, settings.tick)
    members, validation = list(by_name.values()), rows.table.validation()
    squares = [validation.squares(rows.predictions(member.held_out)).sum() for member in members]
    best = members[int(np.argmin(squares))]
    chosen = FilterSearch(rows.table, validation, settings).choose(
        [*rows.predictions(best.held_out)]
    )

    def blended(weights: Array) -> HeldOut:
        if not (share := weights[1:].sum()):
            return linear.held_out
        splits = zip(*(member.held_out for member in members), strict=True)
        predictions = (weighted_sum(list(parts), list(weights[1:] / share)) for parts in splits)
        held_out = validation.held_out(chosen(rows.predictions(predictions)), data.subsample)
        for row, of_linear in zip(held_out.residuals, linear.held_out.residuals, strict=True):
            row[:] = share * row + weights[0] * of_linear  # in place, as they may be large
        return linear.held_out.with_residuals(held_out.residuals)

    totals = [validation.squares(chosen(rows.predictions(m.held_out))).sum() for m in members]
    errors = np.array([linear.error, *(totals / validation.entry_weights.sum())])
    variance = variance.reshape(rows.shape)
    weights = average_members(errors, lambda w: blended(w).variance, variance, settings.average)
    order = sorted(
        range(len(members)), key=lambda i: (members[i].covariance.smooth, -weights[1 + i])
    )
    kept = [(weights[1 + i], members[i]._replace(held_out=[])) for i in order if weights[1 + i]]
    report = Report(["linear", *by_name], errors, weights, np.zeros(len(rows.scores)))
    return report, kept, chosen, blended(weights)


def _droppable_error(held_out: HeldOut) -> float:
    """What truncating the term may cost, which no held-out error shows.

    A simulation's errors span decades, and an easy sample's interval must not notice the loss.
    """
    squares = np.array([np.nansum(row**2) for row in held_out.residuals])
    squares = squares[squares > 0]
    easy = np.quantile(squares, _EASY) / squares.mean() if len(squares) else 0.0
    return float(droppable_error(held_out.variance) * easy)


def _held_out_variances(member: GPMember, rows: Landmarks, data: SplitSamples) -> Array:
    """For each sample of the subsample, under the landmarks that its split trains on."""
    subsample, covariance = data.subsample, member.covariance
    inputs = [subsample.read(j, slice(None)) for j in range(len(rows.projectors))]
    positions = covariance.positions(member.components.points(rows.scorer(inputs)))
    landmarks, variances = covariance.positions(member.points), np.full(len(positions), np.nan)
    order = covering_order(landmarks)
    landmarks, samples = landmarks[order], rows.rows[member.positions[order]]
    for i, train in enumerate(rows.splits.train):
        known, held = train[samples] > 0, subsample.owners == i
        if known.any() and held.any():
            variance_at = PredictiveVariance(landmarks[known], covariance.amplitude)
            variances[held] = variance_at(positions[held])
    return variances
