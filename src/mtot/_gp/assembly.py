"""From the members' regressions to one `GPTerm`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._fit.assembly import common_bases, core_on, leading_loadings
from mtot._gp.landmarks import Landmarks
from mtot._gp.predictive_variance import covering_order
from mtot._gp.ridge import GPMember
from mtot._gp.term import GPTerm, MaternPart
from mtot._kernels import expand, matmul, project, weighted_rows, weighted_sum
from mtot._linalg import Roughness, hosvd_bases, slices_of
from mtot._model.linear import LinearTerm, ranks_of
from mtot._solve.nested import by_widest, taper
from mtot._solve.problem import Mask
from mtot._types import Array, Bases


def assemble_members(
    members: Sequence[tuple[float, GPMember]],
    outputs: Mapping[Candidate, float],
    rows: Landmarks,
    tolerance: float,
) -> GPTerm:
    """Form the weighted sum of the (weight, member) pairs, truncated and smoothed by `outputs`.

    A prediction is linear in the duals (n_points, n_outputs), so both are applied to those. The
    weakest output directions are dropped, up to a total mean square of `tolerance`.
    """
    fitted = weighted_sum([member.fitted() for _, member in members], [w for w, _ in members])
    if rows.is_wide:  # the filters are linear, so they go on the responses that the members weigh
        cores, bases = _truncate_and_smooth(
            rows.response, matmul(fitted, rows.response), outputs, rows
        )
        fitted = matmul(fitted, cores)
    else:
        stacked = np.concatenate([*(cast(Array, member.duals) for _, member in members), fitted])
        cores, bases = _truncate_and_smooth(stacked, fitted, outputs, rows)
        fitted = cores[-len(fitted) :]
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


def _truncate_and_smooth(
    responses: Array, fitted: Array, outputs: Mapping[Candidate, float], rows: Landmarks
) -> tuple[Array, Bases]:
    """Apply the weighted average of the `outputs`' truncations and smoothings to `responses`.

    Both arrays are (n_rows, n_outputs), and the bases are the HOSVD's of `fitted`. Return the flat
    Tucker cores, one for each row of `responses`, and their common bases.
    """
    mask, parts = Mask.of(rows.samples.response_mask), []
    fitted = weighted_rows(fitted, rows.weights[rows.rows])
    for candidate, rank_weights in by_widest(outputs, rows.options).items():
        roughness = Roughness(rows.shape, candidate.smoothing)
        tensors = [flat.reshape(-1, *rows.shape) for flat in (responses, fitted)]
        if mask is not None and mask.affects(candidate):
            tensors = list(map(mask.extend, tensors))
        bases = hosvd_bases(roughness.whiten(tensors[1]), candidate.output_ranks)
        core, bases = roughness.restore_tucker(project(roughness.whiten(tensors[0]), bases), bases)
        parts.append((core * taper(core.shape[1:], rank_weights), bases))
    common = common_bases([part_bases for _, part_bases in parts], smoothed=True)
    return weighted_sum([core_on(*part, common) for part in parts], [1.0] * len(parts)), common
