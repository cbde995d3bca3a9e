"""The third pass: each input projected on its bases, which gives the paper's Z."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mtot._compress.input_bases import Projector
from mtot._data.blocks import Block, Weights, merge_each
from mtot._data.samples import Samples
from mtot._linalg import RowStack, row_roots, slices_of
from mtot._types import Array


def gather_scores(
    samples: Samples, weights: Weights, projectors: Sequence[Sequence[Projector]]
) -> list[list[Array]]:
    """For each row of `weights`, each input's scores at unit total variance.

    Where all the samples' rows are too many to hold, their QR triangle takes their place: it has
    the same Z'Z, and nothing that follows can tell them apart.
    """
    widths = [sum(projector.size for projector in row) for row in projectors]
    n_values = sum(
        np.count_nonzero(own) * width for own, width in zip(weights, widths, strict=True)
    )
    per_sample = math.ceil(n_values / samples.n)
    spare = 6 if samples.in_memory else 2  # rows for each score
    limits = [samples.n if samples.can_hold(per_sample) else spare * width for width in widths]

    def summarize(block: Block) -> dict[int, RowStack]:
        stacks = {}
        for subset, row in enumerate(projectors):
            scores = weighted_scores(block, subset, row, at_unit_variance=True)
            stacks[subset] = RowStack((scores,), limits[subset]).shrunk()
        return stacks

    inputs = range(len(projectors[0]))
    stacks = samples.reduce(
        summarize, merge_each(RowStack.merge), inputs, weights, max(per_sample, *widths)
    )
    matrices = (stacks.pop(subset).matrix() for subset in range(len(projectors)))
    return [
        [matrix[:, columns] for columns in score_columns(row)]
        for matrix, row in zip(matrices, projectors, strict=True)
    ]


def score_columns(projectors: Sequence[Projector]) -> list[slice]:
    return slices_of([projector.size for projector in projectors])


def weighted_scores(
    block: Block, subset: int, projectors: Sequence[Projector], at_unit_variance: bool = False
) -> Array:
    """The weighted scores of the block's samples that are in the subset."""
    weights = block.weights[subset]
    [chosen] = weights.nonzero()
    roots, columns = row_roots(weights[chosen]), score_columns(projectors)
    scores = np.empty((len(chosen), columns[-1].stop))
    for j, projector in enumerate(projectors):
        array = block.arrays[j]
        if len(chosen) == len(array):
            rows = projector.encode(array)
        elif 2 * len(chosen) < len(array):
            rows = projector.encode(array[chosen])
        else:
            rows = projector.encode(array)[chosen]
        factors = roots / projector.scale if at_unit_variance else roots
        np.multiply(rows, factors, out=scores[:, columns[j]], dtype=np.float64)
    return scores


def unit_scores(projectors: Sequence[Projector], inputs: Sequence[Array]) -> list[Array]:
    """Each input's scores at unit total variance, in float64."""
    pairs = zip(projectors, inputs, strict=True)
    return [p.encode(x.astype(np.float64, copy=False)) / p.scale for p, x in pairs]
