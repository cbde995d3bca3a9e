"""From the members' regressions to one `GPTerm`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from mtot._fit.assembly import leading_loadings
from mtot._gp.landmarks import Landmarks
from mtot._gp.predictive_variance import covering_order
from mtot._gp.ridge import GPMember
from mtot._gp.term import GPTerm, MaternPart
from mtot._kernels import expand, matmul, weighted_sum
from mtot._linalg import slices_of
from mtot._model.linear import LinearTerm, ranks_of
from mtot._search.filters import Filter
from mtot._types import Array


def assemble_members(
    members: Sequence[tuple[float, GPMember]],
    chosen: Filter,
    rows: Landmarks,
    tolerance: float,
) -> GPTerm:
    """Form the weighted sum of the (weight, member) pairs, behind the `chosen` filter.

    A prediction is linear in the duals (n_points, n_outputs), so it is applied to those. The
    weakest output directions are dropped, up to a total mean square of `tolerance`.
    """
    fitted = weighted_sum([member.fitted() for _, member in members], [w for w, _ in members])
    bases, cores_of = chosen.final()
    if rows.is_wide:  # the filter is linear, so it goes on the responses that the members weigh
        cores = cores_of(rows.response)
        fitted = matmul(fitted, cores)
    else:
        cores = cores_of(np.concatenate([cast(Array, member.duals) for _, member in members]))
        fitted = cores_of(fitted)
    spans = slices_of([len(member.points) for _, member in members])
    n_rows = spans[-1].stop + members[0][1].points.shape[1]
    loadings = leading_loadings(fitted, tolerance * len(fitted), n_rows)
    cores = cores if loadings is None else matmul(cores, loadings.T)

    matern_parts: list[MaternPart] = []
    mixings, at_means = [], []
    for (weight, member), span in zip(members, spans, strict=True):
        duals = weight * (member.duals(cores) if callable(member.duals) else cores[span])
        components, covariance = member.components, member.covariance
        # The covariance's linear part in primal form: diag(weights) points' duals.
        mixing = matmul(member.points.T, duals) * covariance.weights[:, None]
        mixings.append(components.pull_back(mixing))
        axes = components.scaled_axes(covariance.scales)
        landmarks = covariance.positions(member.points)
        # The first part gives the predictive variance, which needs its landmarks in this order.
        order = slice(None) if matern_parts else covering_order(landmarks)
        scaled = covariance.amplitude * duals[order]
        matern_parts.append(MaternPart(axes, landmarks[order], scaled, covariance.smooth))
        at_means.append(matmul(member.mean_covariance[None], duals))
    at_mean = sum(at_means[1:], at_means[0])
    at_mean = at_mean if loadings is None else matmul(at_mean, loadings)
    intercept = sum(weight for weight, _ in members) * rows.response_shift.reshape(rows.shape)
    intercept = np.asarray(
        intercept - expand(at_mean.reshape(1, *ranks_of(rows.shape, bases)), bases)[0]
    )

    projectors = rows.projectors
    means, input_bases = tuple(p.mean for p in projectors), tuple(p.bases for p in projectors)
    mixing, scales = sum(mixings[1:], mixings[0]), tuple(p.stds for p in projectors)
    trend = LinearTerm(means, input_bases, mixing, loadings, bases, intercept, False, scales)
    amplitude = members[0][1].covariance.amplitude
    return GPTerm(trend.with_masks(rows.samples.masks), tuple(matern_parts), amplitude, rows.warps)
