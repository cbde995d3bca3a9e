"""Without cross-validation, leverage-corrected training residuals stand in for held-out errors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mtot._data.subsample import Subsample
from mtot._diagnostics.error_learning import ErrorSummary, Studentizer, rows_to_keep
from mtot._diagnostics.input_rows import InputRows
from mtot._diagnostics.sparse_entries import with_sparse_entries
from mtot._diagnostics.uncertainty import Uncertainty, with_floor
from mtot._fit.driver import LinearFit
from mtot._kernels import matmul, project
from mtot._kernels.threads import parallel_map
from mtot._linalg import effective_size, factor_scores, inner, squared_norm
from mtot._model.linear import LinearTerm
from mtot._types import Array

# An exponent on 1 - h. Truncation keeps the output directions in which the noise happened to be
# large, so it shrinks the residuals by about a quarter more.
_SELECTION = 1.25
_LEAST_RETAINED = 0.02  # floor on 1 - h, the fraction of the noise variance in a residual


class LeverageErrors:
    def __init__(self, fit: LinearFit, squares: Array, subsample: Subsample, centred: bool) -> None:
        """`squares` are the fit's mean squared residuals, at each entry."""
        self.term, self.n = fit.term, 1 / inner(fit.subset.weights, fit.subset.weights)
        self.weights = fit.subset.weights[subsample.index]
        self.uncertainty = _uncertainty(fit, squares, self.n, centred)

    def summary(self, subsample: Subsample, inputs: Sequence[InputRows]) -> ErrorSummary:
        """Studentize with 1 - h, where the leverages h are scaled to a mean of 1 - dof / n."""
        term, uncertainty, n, parts = self.term, self.uncertainty, self.n, []
        for rows, bases in zip(inputs, term.input_bases, strict=True):
            if rows.bases is bases:
                parts.append(rows.scores)
            else:
                centred = rows.scores.reshape(-1, *rows.mean.shape)
                parts.append(project(centred, bases).reshape(len(centred), -1))
        scores = np.concatenate(parts, axis=1)
        leverage = (uncertainty.growth(scores) - 1 + 1 / n) * self.weights
        retained = np.maximum(
            1 - (1 - uncertainty.dof / n) * leverage / leverage.mean(), _LEAST_RETAINED
        )
        if any(basis is not None for basis in term.output_bases):
            retained **= _SELECTION
        mixed, positions = matmul(scores, term.mixing), np.arange(len(scores))
        studentizer = Studentizer(uncertainty.variance, uncertainty.dof, len(scores))
        factors, is_kept = (1 + 1 / n) / retained, rows_to_keep(len(scores), term.output_mean.size)

        def summarize(chunk: slice) -> ErrorSummary:
            predicted = term.output_cores(mixed[chunk]), term.output_bases, term.output_mean
            y, rows = subsample.locate(-1, chunk)
            if (missing := subsample.missing.get(len(inputs))) is not None:
                y, rows = np.where(missing[chunk], np.nan, subsample.read(-1, chunk)), None
            return studentizer(positions[chunk], predicted, y, factors[chunk], is_kept[chunk], rows)

        summaries = parallel_map(summarize, subsample.chunks(-1))
        if len(summaries) == 1:
            return summaries[0]
        means, largest, entries, kept = (
            np.concatenate([s[k] for s in summaries]) for k in (1, 2, 3, 5)
        )
        return ErrorSummary(positions, means, largest, entries, is_kept, kept)


def training_leverage(
    term: LinearTerm, uncertainty: Uncertainty, weights: Array, inputs: list[Array]
) -> Array:
    """The hat matrix's diagonal, (n_samples,), at the average weight. `weights` sum to one."""
    scores = np.hstack([term.scores(j, x) for j, x in enumerate(inputs)])
    return np.asarray(uncertainty.growth(scores) - 1 + inner(weights, weights))


def _uncertainty(fit: LinearFit, squares: Array, n: float, centred: bool) -> Uncertainty:
    """Correct the mean squared residuals for the fitted degrees of freedom.

    With H the ridge hat matrix, ``dof = n - fixed - fraction * tr(2H - H²)``, where `fixed` counts
    the intercept and the output bases. The noise is assumed isotropic, so truncating or smoothing
    the output keeps only a `fraction` of it.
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
    fraction = math.prod(kept) / squares.size
    fixed = centred + basis_dof / squares.size
    dof = n - fixed - fraction * inner(hat, 2 - hat)

    entry_dof: Array | float = dof  # at each entry, less the samples that lack it
    if fit.samples.missing_response is not None:
        entry_dof = dof - n * np.tensordot(fit.subset.weights, fit.samples.missing_response, 1)
    if fit.samples.response_mask is not None:
        entry_dof = entry_dof * ~fit.samples.response_mask
    variance = np.asarray(squares * ((n + fixed) / np.where(entry_dof >= 1, entry_dof, np.nan)))
    factor = design.pull_back(w * (hat / s * math.sqrt(fraction / (n + fixed))), to_projector=False)
    return Uncertainty(with_floor(with_sparse_entries(variance, fit), fit), factor, max(dof, 1.0))
