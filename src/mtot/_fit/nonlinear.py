"""The nonlinear members' regressions, and their assembly into one `NonlinearPart`."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mtot._compress.features import Features, FeatureSums
from mtot._data.hyperparameters import Candidate, Options
from mtot._fit.assembly import common_bases, core_on, leading_loadings
from mtot._kernels import Cholesky, expand, matmul
from mtot._kernels.threads import parallel_map
from mtot._linalg import inner
from mtot._model.nonlinear import MaternTerm, NonlinearPart
from mtot._model.tucker_model import TuckerModel, ranks_of
from mtot._solve.problem import Blank, CompressedProblem
from mtot._solve.solver import solve
from mtot._types import Array, Shape


class FeatureRidge:
    """Ridge on features with a unit penalty, in coordinates in which it is plain least squares."""

    def __init__(
        self, parts: Sequence[FeatureSums], shape: Shape, centred: bool, blank: Blank | None
    ) -> None:
        """Regress on the samples of all the parts together."""
        weight, f, y, _, _, yy = zip(*parts, strict=True)
        f_sum, y_sum = np.sum(f, axis=0), np.sum(y, axis=0)
        self.mean, self.response_mean = (centred * s / sum(weight) for s in (f_sum, y_sum))
        ff, fy = np.outer(-f_sum, self.mean), np.outer(-f_sum, self.response_mean)
        for part in parts:
            ff += part.ff
            fy += part.fy
        self.root = Cholesky(ff, ridge=1.0, overwrite=True)
        g, total = self.root.whiten(fy), sum(yy) - inner(y_sum, self.response_mean)
        self.problem = CompressedProblem(
            np.ones(len(g)), None, g.reshape(-1, *shape), [len(g)], total, blank
        )

    def whiten(self, features: Array) -> Array:
        """Rows that, times a solution's core, give its predictions."""
        return self.root.whiten((features - self.mean).T).T


class NonlinearMember(NamedTuple):
    features: Features
    feature_shift: Array  # about which the sums of `ridge` were taken
    ridge: FeatureRidge


def assemble_nonlinear(
    members: Sequence[tuple[float, NonlinearMember]],
    outputs: Mapping[Candidate, float],
    response_shift: Array,
    tolerance: float,
    options: Options,
) -> tuple[TuckerModel, tuple[MaternTerm, ...]]:
    """Solve each member under each of the `outputs`, and sum them all by their shares.

    Directions of the response are dropped that carry a mean square of `tolerance` between them.
    """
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

    terms, mixings, intercept = [], [], np.zeros(response_shift.shape)
    ranks = ranks_of(response_shift.shape, bases)
    for (share, (features, shift, ridge)), core in zip(members, cores, strict=True):
        core = core if loadings is None else matmul(core, loadings.T)
        duals, covariance = features.root.restore(core), features.covariance
        mixing = matmul(features.landmarks.T, duals) * covariance.weights[:, None]
        mixings.append(features.components.pull_back(mixing))
        axes = features.components.scaled_axes(covariance.scales)
        landmarks = covariance.positions(features.landmarks)
        terms.append(MaternTerm(axes, landmarks, covariance.amplitude * duals))
        at_mean = matmul((shift + ridge.mean)[None], core)
        at_mean = at_mean if loadings is None else matmul(at_mean, loadings)
        intercept += share * (response_shift + ridge.response_mean.reshape(intercept.shape))
        intercept -= expand(at_mean.reshape(1, *ranks), bases)[0]

    projectors = [part.projector for part in members[0][1].features.components.inputs]
    means, input_bases = tuple(p.mean for p in projectors), tuple(p.bases for p in projectors)
    mixing, scales = sum(mixings[1:], mixings[0]), tuple(p.spreads for p in projectors)
    tucker = TuckerModel(means, input_bases, mixing, loadings, bases, intercept, False, scales)
    return tucker, tuple(terms)


def input_uses(part: NonlinearPart, inputs: Sequence[Array]) -> Array:
    """Each input's share of the change in the part's predictions, as samples swap that input."""
    arrays = [np.ascontiguousarray(x, np.float64) for x in inputs]
    before, changes = part.predictor(arrays), np.zeros(len(arrays))
    for j, x in enumerate(arrays):
        after = part.predictor([*arrays[:j], np.roll(x, len(x) // 2, axis=0), *arrays[j + 1 :]])
        assert before is not None
        assert after is not None
        changes[j] = np.nansum((after - before) ** 2)
    return np.asarray(changes / (changes.sum() or 1.0))
