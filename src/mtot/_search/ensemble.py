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
from mtot._model.linear import LinearTerm
from mtot._search.designs import Designs, weights_of
from mtot._search.filters import Filter
from mtot._search.inputs import Trial
from mtot._search.ridge import WideRidge, sum_of
from mtot._search.validation import Validation
from mtot._types import Array


class Ensemble:
    """Ridge is linear in the response Y. So for a wide one it is solved for I, and then times Y."""

    def __init__(self, designs: Designs, members: Mapping[Trial, float]) -> None:
        self.designs, self.members, self.table = designs, members, designs.table
        self.alphas: dict[InputChoices, dict[float, float]] = {}
        for (inputs, alpha), weight in members.items():
            self.alphas.setdefault(inputs, {})[alpha] = weight
        self.y = y = self.table.rows.response
        is_dual = not designs.precise and isinstance(designs.ridge(inputs), WideRidge)
        self.target = np.eye(len(y)) if is_dual and 4 * y.shape[1] > len(y) else y

    def predictions(self, validation: Validation) -> list[Array]:
        """For each split's held-out rows."""
        by_inputs = (self.designs.residuals(c, self.target)(a) for c, a in self.alphas.items())
        rows = self._of_response(sum_of(by_inputs)).reshape(-1, *self.table.samples.shapes[-1])
        for test, span in zip(validation.sets, self.table.spans, strict=True):
            np.subtract(test.observed, rows[span], out=rows[span])
        return [rows[span] for span in self.table.spans]

    def fit(self, chosen: Filter, whole: Subset, tolerance: float) -> LinearFit:
        """As one Tucker model, on the bases of the member with the most scores.

        A large model drops output directions whose fitted values add up to `tolerance`.
        """
        designs, samples, y = self.designs, self.table.samples, self.y
        fits = {
            c: designs.ridge(c).fit(weights_of(c), a, self.target) for c, a in self.alphas.items()
        }
        bases, cores_of = chosen.final()
        cores = None if self.target is y else cores_of(y)
        fitted = sum_of(fit.fitted() for fit in fits.values())
        fitted, loadings = cores_of(fitted) if cores is None else matmul(fitted, cores), None
        explained = inner(project(y.reshape(-1, *chosen.shape), bases).reshape(len(y), -1), fitted)
        widest = max(fits, key=designs.count_scores)
        if designs.count_scores(widest) * fitted.shape[1] > LARGE_MODEL:
            loadings = leading_loadings(fitted, tolerance, designs.count_scores(widest))
        del fitted  # it may be as large as the response

        def reduced(rows: Array) -> Array:
            return cores_of(rows) if loadings is None else matmul(cores_of(rows), loadings.T)

        if cores is not None and loadings is not None:
            cores = matmul(cores, loadings.T)
        mixing = np.zeros(())
        for inputs, fit in fits.items():
            solution = reduced(fit.solution) if cores is None else matmul(fit.solution, cores)
            mixing = mixing + np.vstack(
                [
                    block.pull_back(fit.coefficients(solution, j, block.scores), 1.0, True)
                    for j, block in enumerate(designs.blocks(inputs))
                ]
            )
        unsmoothed = tuple(c._replace(smoothing=(0.0,) * len(c.ranks)) for c in widest)
        design = Design(list(designs.blocks(unsmoothed)), [1.0] * len(widest))
        if sum(design.sizes) < len(mixing):
            pairs = zip(design.inputs, designs.columns, strict=True)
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
        compressed = CompressedInputs(designs.scores, {unsmoothed: design}, {})
        losses = [sum_all(totals) - explained]
        return LinearFit(term, samples, whole, totals, compressed, {}, losses, True)

    def _of_response(self, of_target: Array) -> Array:
        return of_target if self.target is self.y else matmul(of_target, self.y)
