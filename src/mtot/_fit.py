"""The driver: samples -> frames -> scores -> compressed problems -> solutions -> model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mtot._assemble import Member, assemble
from mtot._compress import Projection, gather_scores, project_response
from mtot._footprint import check_can_stream
from mtot._frames import find_frames
from mtot._impute import Completed, Imputer, complete
from mtot._kernels import column_moments, expand, gram, matmul
from mtot._kernels.threads import parallel_map
from mtot._linalg import column_squares, factor_scores, inner
from mtot._model import Frozen, Model
from mtot._moments import Moments, measure
from mtot._samples import Block, Samples
from mtot._settings import Candidate, Design, Options
from mtot._solver import Problem, has_settled, solve
from mtot._types import Array
from mtot._uncertainty import Uncertainty, from_leverage
from mtot._views import InputView, View

# A loss this close to its own rounding error is measured again, on the residuals themselves.
_RESOLVED_DIGITS = 1e4


@dataclass(frozen=True, eq=False)
class Fit(Frozen):
    """All that a fit learns from the samples."""

    model: Model
    imputers: Sequence[Imputer] | None
    uncertainty: Uncertainty
    loss_curve: Array
    converged: bool
    shares: Array  # each input's share of the explained variance
    n_samples: int


def fit_model(
    samples: Samples,
    sample_weight: Array,
    blend: Sequence[tuple[float, Candidate]],
    options: Options,
    uncertainty: Uncertainty | None = None,
) -> Fit:
    """Fit the weighted average of the candidates in `blend`.

    Without an `uncertainty` from held-out samples there must be just one, whose leverage is used.
    """
    weights = sample_weight / sample_weight.sum()
    imputers, missing = None, None
    if options.impute:
        completed = complete(samples, weights)
        samples, imputers, missing = completed.samples, completed.imputers, completed.missing
    fitter = _Fitter(samples, weights, blend, options)
    losses, converged = fitter.solve()
    observed: Array | float = 1.0
    if missing is not None:
        losses, converged = fitter.refill_until_settled(missing, losses[-1])
        observed = np.asarray(np.tensordot(weights, ~missing, 1))
    model = fitter.model
    if uncertainty is None:
        squares, correction = fitter.residual_squares(losses[-1])
        losses = [loss + correction for loss in losses]
        member, n = fitter.members[0], 1 / inner(weights, weights)
        problem = fitter.problems[member.candidate.design]
        uncertainty = from_leverage(member, problem, squares, n, observed, options.fit_intercept)
    if missing is not None:
        model = dataclasses.replace(
            model, output_mean=np.where(observed, model.output_mean, np.nan)
        )
    loss_curve = np.maximum(losses, 0) * sample_weight.sum()
    return Fit(model, imputers, uncertainty, loss_curve, converged, fitter.shares(), samples.n)


def refilled(completed: Completed, weights: Array, pilot: Candidate, options: Options) -> Samples:
    """The samples with the response's gaps filled by a pilot fit to its observed entries."""
    if completed.missing is None:
        return completed.samples
    fitter = _Fitter(completed.samples, weights / weights.sum(), [(1.0, pilot)], options)
    fitter.refill_until_settled(completed.missing, fitter.solve()[0][-1])
    return fitter.samples


class _Fitter:
    """Holds what was learned from the inputs while the response is solved for, once or often."""

    def __init__(
        self,
        samples: Samples,
        weights: Array,
        blend: Sequence[tuple[float, Candidate]],
        options: Options,
    ) -> None:
        self.samples, self.weights, self.blend, self.options = (
            samples,
            weights[None],
            blend,
            options,
        )
        designs = list(dict.fromkeys(candidate.design for _, candidate in blend))
        check_can_stream(samples, designs, options)
        [moments] = measure(samples, self.weights)
        [frames] = find_frames(samples, self.weights, [moments], designs, options)
        [self.scores] = gather_scores(samples, self.weights, [frames])

        def view_of(design: Design) -> View:
            inputs = list(map(InputView, frames, self.scores, design))
            return View(inputs, [choice.weight for choice in design])

        views = parallel_map(view_of, designs)
        self.views = dict(zip(designs, views, strict=True))
        self.factors = parallel_map(lambda view: factor_scores(view.scores, view.noise), views)
        self.response: Moments = moments[-1]
        self.members: list[Member] = []

    def solve(self) -> tuple[list[float], bool]:
        """Compress the response and solve for every member; return the loss per sweep."""
        shift = self.response.mean if self.options.fit_intercept else None
        self.totals = self.response.about(shift)
        total = float(self.totals.sum())
        projections = [
            Projection(0, view, factor, shift)
            for view, factor in zip(self.views.values(), self.factors, strict=True)
        ]
        responses = project_response(self.samples, self.weights, projections)
        self.problems = {
            design: Problem(
                p.factor.s,
                p.factor.w,
                g.astype(self.samples.dtype, copy=False),
                p.view.sizes,
                total,
            )
            for design, p, g in zip(self.views, projections, responses, strict=True)
        }
        del responses

        def solve_member(index: int) -> Member:
            share, candidate = self.blend[index]
            warm = self.members and self.options.solver != "hosvd"
            start = self.members[index].solution.last if warm else None
            solution = solve(self.problems[candidate.design], candidate, self.options, start)
            return Member(share, candidate, self.views[candidate.design], solution)

        self.members = parallel_map(solve_member, range(len(self.blend)))
        mean = np.zeros(len(self.totals)) if shift is None else shift
        single = self.samples.dtype == np.float32
        self.model = assemble(self.members, mean.reshape(self.samples.shapes[-1]), single)
        solutions = [member.solution for member in self.members]
        average = sum(member.share * member.solution.losses[-1] for member in self.members)
        losses = solutions[0].losses if len(solutions) == 1 else [average]
        return losses, all(solution.converged for solution in solutions)

    def refill_until_settled(self, missing: Array, loss: float) -> tuple[list[float], bool]:
        """Fill the response's gaps with their predictions and solve again: an EM iteration.

        A filled entry then has no residual, so the loss settles at that of the observed ones.
        """
        losses = [loss]
        *inputs, y = (np.asarray(array, self.samples.dtype, "C") for array in self.samples.arrays)
        resolution = next(iter(self.problems.values())).resolution
        while len(losses) < self.options.max_iter:
            predicted = self.model.predict(inputs)
            assert predicted is not None
            y = np.where(missing, predicted, y)
            self.samples = self.samples.replaced([*inputs, y])
            self.response = Moments(1.0, *column_moments(y, self.weights[0]))
            sweeps, converged = self.solve()
            losses.append(sweeps[-1])
            if has_settled(losses[-1], losses[-2] - losses[-1], self.options.tol, resolution):
                return losses, converged
        return losses, False

    def residual_squares(self, loss: float) -> tuple[Array, float]:
        """The lone member's mean squared residual per entry, and what its loss is off by."""
        _, candidate, _, solution = self.members[0]
        problem = self.problems[candidate.design]
        shape = problem.g.shape[1:]
        core = solution.core.reshape(len(solution.core), -1)
        core = matmul(problem.w.T, core) if solution.left is None else core
        core = (core * problem.s[:, None]).astype(problem.g.dtype)
        fitted = expand(core.reshape(-1, *solution.core.shape[1:]), solution.bases).reshape(
            len(core), -1
        )
        g = problem.g.reshape(fitted.shape)
        fitted -= g
        squares = self.totals - column_squares(g) + column_squares(fitted)
        if squares.sum() > _RESOLVED_DIGITS * problem.resolution:
            return np.maximum(squares, 0).reshape(shape), 0.0
        squares = _measure_residuals(self.samples, self.weights, self.model)
        if candidate.is_sparse or any(candidate.smoothing):  # these penalties do not cancel
            return squares.reshape(shape), 0.0
        ridge = candidate.alpha * inner(solution.core, solution.core)
        return squares.reshape(shape), float(squares.sum()) + ridge - loss

    def shares(self) -> Array:
        """Each input's covariance with the fitted values, as a share of their variance."""
        model, view = self.model, self.members[0].view
        if len(view.inputs) == 1:
            return np.ones(1)
        parts = []
        for scores, own, rows in zip(self.scores, view.inputs, model.rows, strict=True):
            scores = own.apply_cut(scores) if len(self.views) == 1 else scores
            parts.append(matmul(scores, model.mixing[rows]) * own.frame.scale)
        whole = sum(parts[1:], parts[0])
        if model.loadings is not None:
            whole = matmul(whole, gram(model.loadings, 0))
        covariances = np.array([inner(part, whole) for part in parts])
        return np.asarray(covariances / (covariances.sum() or 1.0))


def _measure_residuals(samples: Samples, weights: Array, model: Model) -> Array:
    def summarize(block: Block) -> Moments:
        *inputs, y = block.arrays.values()
        residual = model.predict(inputs)
        assert residual is not None
        residual -= y
        return Moments(float(block.weights.sum()), *column_moments(residual, block.weights[0]))

    use = range(len(samples.arrays))
    return samples.reduce(summarize, Moments.merge, use, weights, model.output_mean.size).about(
        None
    )
