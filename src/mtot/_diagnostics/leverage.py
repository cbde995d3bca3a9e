"""A lone candidate has no held-out errors. Its residuals stand in, corrected by their leverage."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mtot._data.subsample import Subsample
from mtot._diagnostics.error_learning import ErrorSummary, Summarizer
from mtot._diagnostics.input_rows import InputRows
from mtot._diagnostics.uncertainty import Uncertainty, with_floor
from mtot._fit.driver import LinearFit
from mtot._kernels import matmul, project
from mtot._kernels.threads import parallel_map
from mtot._linalg import effective_size, factor_scores, inner, squared_norm
from mtot._model.linear import LinearTerm
from mtot._types import Array

# Truncation keeps the output directions in which the noise chanced to be large, so it takes more.
_SELECTION = 1.25
_LEAST_LEFT = 0.02


class LeverageErrors:
    def __init__(self, fit: LinearFit, squares: Array, subsample: Subsample, centred: bool) -> None:
        """`squares` are the fit's mean squared residuals, at each entry."""
        self.term, self.n = fit.term, 1 / inner(fit.subset.weights, fit.subset.weights)
        self.weights = fit.subset.weights[subsample.index]
        self.uncertainty = _uncertainty(fit, squares, self.n, centred)

    def summary(self, subsample: Subsample, inputs: Sequence[InputRows]) -> ErrorSummary:
        term, uncertainty, n, parts = self.term, self.uncertainty, self.n, []
        for rows, bases in zip(inputs, term.input_bases, strict=True):
            if rows.bases is bases:
                parts.append(rows.scores)
            else:
                centred = rows.scores.reshape(-1, *rows.mean.shape)
                parts.append(project(centred, bases).reshape(len(centred), -1))
        scores = np.concatenate(parts, axis=1)
        # The degrees of freedom that the fit took, it took from each residual by its leverage.
        leverage = (uncertainty.growth(scores) - 1 + 1 / n) * self.weights
        left = np.maximum(1 - (1 - uncertainty.dof / n) * leverage / leverage.mean(), _LEAST_LEFT)
        if any(basis is not None for basis in term.output_bases):
            left **= _SELECTION
        mixed, positions = matmul(scores, term.mixing), np.arange(len(scores))
        summarizer = Summarizer(uncertainty.variance, uncertainty.dof, len(scores))

        def summarize(chunk: slice) -> ErrorSummary:
            predicted = term.output_cores(mixed[chunk]), term.output_bases, term.output_mean
            y, rows = subsample.locate(-1, chunk)
            if (missing := subsample.missing.get(len(inputs))) is not None:
                y, rows = np.where(missing[chunk], np.nan, subsample.read(-1, chunk)), None
            return summarizer(positions[chunk], predicted, y, (1 + 1 / n) / left[chunk], rows)

        summaries = parallel_map(summarize, subsample.chunks(-1))
        _, means, largest, entries = (np.concatenate([s[k] for s in summaries]) for k in range(4))
        return ErrorSummary(positions, means, largest, entries)


def training_leverage(
    term: LinearTerm, uncertainty: Uncertainty, weights: Array, inputs: list[Array]
) -> Array:
    """Of training samples of the usual weight, where all the `weights` sum to one."""
    scores = np.hstack([term.scores(j, x) for j, x in enumerate(inputs)])
    return np.asarray(uncertainty.growth(scores) - 1 + inner(weights, weights))


def _uncertainty(fit: LinearFit, squares: Array, n: float, centred: bool) -> Uncertainty:
    """Correct the mean squares for the degrees of freedom that were fitted.

    Noise is taken to be spread evenly over the output directions, so truncating or smoothing the
    output keeps only a share of it.
    """
    [(_, candidate, design, (_, s, w), _, solution)] = fit.members.values()
    if solution.left is None:  # only the scores that a sparse fit uses cost anything
        active = solution.core.reshape(len(w), -1).any(axis=1)
        _, s, w = factor_scores((w * s).T * active, design.noise)
    hat = s**2 / (s**2 + candidate.alpha) * w.any(axis=0)

    kept, basis_dof = [], 0.0
    for size, basis, strength in zip(
        squares.shape, solution.bases, candidate.smoothing, strict=True
    ):
        free = effective_size(size, strength)
        kept.append(free if basis is None else squared_norm(basis))
        basis_dof += 0 if basis is None else basis.shape[1] * max(free - kept[-1], 0)
    share = math.prod(kept) / squares.size
    fixed = centred + basis_dof / squares.size
    dof = n - fixed - share * inner(hat, 2 - hat)

    left: Array | float = dof  # at each entry, less the samples that lack it
    if fit.samples.missing_response is not None:
        left = dof - n * np.tensordot(fit.subset.weights, fit.samples.missing_response, 1)
    if fit.samples.response_mask is not None:
        left = left * ~fit.samples.response_mask
    variance = np.asarray(squares * ((n + fixed) / np.where(left >= 1, left, np.nan)))
    leverage = design.pull_back(w * (hat / s * math.sqrt(share / (n + fixed))), to_projector=False)
    return Uncertainty(with_floor(variance, fit), leverage, max(dof, 1.0))
