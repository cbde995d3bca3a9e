"""A weighted average of plain ridges: its held-out predictions, and its fit to all the samples."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from mtot._compress.design import Design
from mtot._compress.moments import Subset
from mtot._data.hyperparameters import InputChoices
from mtot._fit.assembly import LARGE_MODEL, leading_loadings
from mtot._fit.compression import CompressedInputs
from mtot._fit.driver import LinearFit
from mtot._kernels import inner, matmul, project, sum_all
from mtot._linalg import concatenated, slices_of
from mtot._model.linear import LinearTerm
from mtot._search.designs import Designs, weights_of
from mtot._search.filters import Filter
from mtot._search.inputs import Trial
from mtot._search.ridge import Fit, sum_of
from mtot._search.validation import Validation
from mtot._types import Array


class Ensemble:
    """Ridge is linear in the response Y. So for a wide one it is solved for I, and then times Y."""

    def __init__(self, designs: Designs, members: Mapping[Trial, float]) -> None:
        self.designs, self.members, self.table = designs, members, designs.table
        self.alphas: dict[InputChoices, dict[float, float]] = {}
        for (inputs, alpha), weight in members.items():
            self.alphas.setdefault(inputs, {})[alpha] = weight
        y = self.table.rows.response
        self.is_wide = 4 * y.shape[1] > len(y) and designs.is_wide(designs.widest)
        self.target = np.eye(len(y)) if self.is_wide else y

    def predictions(self, validation: Validation) -> list[Array]:
        """By split, Y less the weighted residuals: (n_held, *shape), about the training mean."""
        rows = sum_of(self.designs.residuals(c, self.target)(a) for c, a in self.alphas.items())
        rows = matmul(rows, self.table.rows.response) if self.is_wide else rows
        parts = [
            rows[span].reshape(-1, *self.table.samples.shapes[-1]) for span in self.table.spans
        ]
        return [
            np.subtract(t.observed, r, out=r) for t, r in zip(validation.sets, parts, strict=True)
        ]

    def fit(self, chosen: Filter, whole: Subset, tolerance: float) -> LinearFit:
        """As one Tucker model: the ridges of the filtered response's cores, on the widest bases.

        A large model drops output directions whose fitted values add up to `tolerance`.
        """
        designs, samples, y = self.designs, self.table.samples, self.table.rows.response
        widest = max(self.alphas, key=designs.count_scores)
        bases, cores_of = chosen.final()
        cores = cores_of(y)
        target = self.target if self.is_wide else cores
        fits = {c: designs.ridge(c).fit(weights_of(c), a, target) for c, a in self.alphas.items()}
        fitted, loadings = sum_of(fit.fitted() for fit in fits.values()), None
        fitted, right = (matmul(fitted, cores), cores) if self.is_wide else (fitted, None)
        explained = inner(project(y.reshape(-1, *chosen.shape), bases).reshape(len(y), -1), fitted)
        if designs.count_scores(widest) * fitted.shape[1] > LARGE_MODEL:
            loadings = leading_loadings(fitted, tolerance, designs.count_scores(widest))
        if loadings is not None:
            right = loadings.T if right is None else matmul(right, loadings.T)
        del fitted, cores  # they may be as large as the response

        mixing = sum_of(self._coefficients(inputs, fits[inputs], right) for inputs in fits)
        widest = tuple(choice._replace(smoothing=(0.0,) * len(choice.ranks)) for choice in widest)
        design = Design(list(designs.blocks(widest)), [1.0] * len(widest))
        if sum(design.sizes) < len(mixing):
            pairs = zip(design.inputs, slices_of([p.size for p in designs.projectors]), strict=True)
            mixing = np.vstack([block.truncate(mixing[span].T).T for block, span in pairs])

        shift = whole.moments[-1].mean if self.table.intercept.any() else None
        totals = whole.moments[-1].about(shift)
        term = LinearTerm(
            means=tuple(projector.mean for projector in designs.projectors),
            input_bases=tuple(block.bases for block in design.inputs),
            mixing=mixing,
            loadings=loadings,
            output_bases=bases,
            output_mean=(np.zeros(len(totals)) if shift is None else shift).reshape(chosen.shape),
            single=samples.dtype == np.float32,
            input_scales=tuple(projector.stds for projector in designs.projectors),
        ).with_masks(samples.masks)
        compressed = CompressedInputs(designs.scores, {widest: design}, {})
        losses = [sum_all(totals) - explained]
        return LinearFit(term, samples, whole, totals, compressed, {}, losses, True)

    def _coefficients(self, inputs: InputChoices, fit: Fit, right: Array | None) -> Array:
        """B @ right, (n_scores, m), for the table's own scores: neither truncated nor smoothed."""
        solution, parts = fit.solution if right is None else matmul(fit.solution, right), []
        for j, block in enumerate(self.designs.blocks(inputs)):
            parts.append(block.pull_back(fit.coefficients(solution, j, block.scores), 1, True))
        return concatenated(parts)
