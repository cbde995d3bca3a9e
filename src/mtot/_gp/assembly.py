"""From the members' regressions to one `GPTerm`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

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


def by_coverage(member: GPMember) -> GPMember:
    """Put the member's points in farthest-point order, as `PredictiveVariance` needs."""
    order = covering_order(member.covariance.positions(member.points))
    names = "positions", "points", "mean_covariance", "duals"
    return member._replace(**{name: getattr(member, name)[order] for name in names})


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
    fitted = weighted_sum([member.fitted for _, member in members], [w for w, _ in members])
    stacked = np.concatenate([*(weight * member.duals for weight, member in members), fitted])
    stacked, bases = _truncate_and_smooth(stacked, fitted, outputs, rows)
    spans = slices_of([*(len(member.duals) for _, member in members), len(fitted)])
    *all_duals, fitted = (stacked[span] for span in spans)
    n_rows = spans[-1].start + members[0][1].points.shape[1]
    loadings = leading_loadings(fitted, tolerance * len(fitted), n_rows)

    matern_parts, mixings, at_means = [], [], []
    for (_, member), member_duals in zip(members, all_duals, strict=True):
        components, covariance = member.components, member.covariance
        duals = member_duals if loadings is None else matmul(member_duals, loadings.T)
        # The covariance's linear part in primal form: diag(weights) points' duals.
        mixing = matmul(member.points.T, duals) * covariance.weights[:, None]
        mixings.append(components.pull_back(mixing))
        axes = components.scaled_axes(covariance.scales)
        landmarks = covariance.positions(member.points)
        matern_parts.append(MaternPart(axes, landmarks, covariance.amplitude * duals))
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
    return GPTerm(trend.with_masks(rows.samples.masks), tuple(matern_parts), amplitude)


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
