"""From the members' regressions to one `GPTerm`."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from mtot._data.hyperparameters import Candidate
from mtot._fit.assembly import common_bases, core_on, leading_loadings
from mtot._gp.landmarks import Landmarks
from mtot._gp.ridge import GPMember
from mtot._gp.term import GPTerm, MaternPart
from mtot._kernels import expand, matmul
from mtot._kernels.threads import parallel_map
from mtot._model.linear import LinearTerm, ranks_of
from mtot._solve.solver import solve


def assemble_members(
    members: Sequence[tuple[float, GPMember]],
    outputs: Mapping[Candidate, float],
    rows: Landmarks,
    tolerance: float,
) -> GPTerm:
    """Solve each member under each of the `outputs`, and sum them all by their shares.

    Directions of the response are dropped that carry a mean square of `tolerance` between them.
    """
    options, response_shift = rows.options, rows.response_shift.reshape(rows.shape)
    tasks = list(itertools.product((member for _, member in members), outputs))
    solutions = parallel_map(lambda task: solve(task[0].ridge.problem, task[1], options), tasks)
    bases = common_bases(solutions, smoothed=True)
    cores, fitted, remaining = [], [], iter(solutions)
    for share, member in members:
        parts = [own * core_on(next(remaining), bases) for own in outputs.values()]
        cores.append(member.ridge.root.restore(share * sum(parts[1:], parts[0])))
        mean = member.feature_shift + member.ridge.mean
        fitted.append(matmul(member.features.of_points - mean, cores[-1]))
    n_rows = sum(map(len, cores)) + members[0][1].features.landmarks.shape[1]
    loadings = leading_loadings(sum(fitted[1:], fitted[0]), tolerance * len(fitted[0]), n_rows)

    curved, mixings, intercept = [], [], np.zeros(response_shift.shape)
    ranks = ranks_of(response_shift.shape, bases)
    for (share, (features, shift, ridge)), core in zip(members, cores, strict=True):
        core = core if loadings is None else matmul(core, loadings.T)
        duals, covariance = features.root.restore(core), features.covariance
        mixing = matmul(features.landmarks.T, duals) * covariance.weights[:, None]
        mixings.append(features.components.pull_back(mixing))
        axes = features.components.scaled_axes(covariance.scales)
        landmarks = covariance.positions(features.landmarks)
        curved.append(MaternPart(axes, landmarks, covariance.amplitude * duals))
        at_mean = matmul((shift + ridge.mean)[None], core)
        at_mean = at_mean if loadings is None else matmul(at_mean, loadings)
        intercept += share * (response_shift + ridge.response_mean.reshape(intercept.shape))
        intercept -= expand(at_mean.reshape(1, *ranks), bases)[0]

    projectors = [part.projector for part in members[0][1].features.components.inputs]
    means, input_bases = tuple(p.mean for p in projectors), tuple(p.bases for p in projectors)
    mixing, scales = sum(mixings[1:], mixings[0]), tuple(p.spreads for p in projectors)
    trend = LinearTerm(means, input_bases, mixing, loadings, bases, intercept, False, scales)
    amplitude = members[0][1].features.covariance.amplitude
    return GPTerm(trend.with_masks(rows.samples.masks), tuple(curved), amplitude)
