"""The third pass: each input projected on its bases, which gives the paper's Z."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mtot._compress.input_bases import Projector
from mtot._data.blocks import Block, Weights, merge_each
from mtot._data.samples import Samples
from mtot._kernels import weighted_rows
from mtot._linalg import RowStack, concatenated, slices_of
from mtot._types import Array


def gather_scores(
    samples: Samples,
    weights: Weights,
    projectors: Sequence[Sequence[Projector]],
    keeps_rows: bool = False,
) -> list[list[Array]]:
    """For each row of `weights`, each input's scores at unit total variance.

    Where all the samples' rows are too many to hold, the R of Z = QR takes their place:
    R'R = Z'Z, which is all that later steps use.
    """
    widths = [sum(projector.size for projector in row) for row in projectors]
    n_values = sum(
        np.count_nonzero(row) * width for row, width in zip(weights, widths, strict=True)
    )
    per_sample = math.ceil(n_values / samples.n)
    aspect = 6 if samples.in_memory else 2  # rows for each score
    keeps_rows = keeps_rows or samples.can_hold(per_sample)
    limits = [samples.n if keeps_rows else aspect * width for width in widths]

    def summarize(block: Block) -> dict[int, RowStack]:
        stacks = {}
        for subset, row in enumerate(projectors):
            scores = concatenated(weighted_scores(block, subset, row, at_unit_variance=True), 1)
            stacks[subset] = RowStack((scores,), limits[subset]).shrunk()
        return stacks

    inputs = range(len(projectors[0]))
    stacks = samples.reduce(
        summarize, merge_each(RowStack.merge), inputs, weights, max(per_sample, *widths)
    )
    matrices = (stacks.pop(subset).matrix() for subset in range(len(projectors)))
    return [
        [matrix[:, columns] for columns in slices_of([projector.size for projector in row])]
        for matrix, row in zip(matrices, projectors, strict=True)
    ]


def weighted_scores(
    block: Block, subset: int, projectors: Sequence[Projector], at_unit_variance: bool = False
) -> list[Array]:
    """Each input's weighted scores, (n_rows, size), of the block's samples in the subset."""
    weights = block.weights[subset]
    # Only a few are worth copying before they are projected.
    rows = weights > 0 if 2 * np.count_nonzero(weights) < len(weights) else slice(None)
    parts = []
    for j, projector in enumerate(projectors):
        scale = projector.scale if at_unit_variance else 1.0
        x, shift = block.arrays[j][rows], projector.shift
        if projector.stds is not None or any(basis is not None for basis in projector.bases):
            x, shift = projector.encode(x), None
        parts.append(weighted_rows(x.reshape(len(x), projector.size), weights[rows], shift, scale))
    return parts


def unit_scores(projectors: Sequence[Projector], inputs: Sequence[Array]) -> list[Array]:
    """Each input's scores at unit total variance, in float64."""
    pairs = zip(projectors, inputs, strict=True)
    return [p.encode(x.astype(np.float64, copy=False)) / p.scale for p, x in pairs]
