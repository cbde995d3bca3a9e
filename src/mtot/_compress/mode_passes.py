"""The passes that input bases are learned from: Gram matrices of modes, or else their fibres."""

from __future__ import annotations

import functools
import math
import operator
from typing import NamedTuple

import numpy as np

from mtot._data.blocks import Block, Weights, merge_each
from mtot._data.samples import Samples
from mtot._kernels import column_moments, gram, max_abs, project, weighted_rows, weighted_sum
from mtot._linalg import RowStack, fibres, slices_of
from mtot._types import Array

_Key = tuple[int, int, int]  # subset, input, mode


class Centring(NamedTuple):
    """The part of a projector that the passes for its bases need."""

    shift: Array | None
    stds: Array | None
    scale: float

    def prepare(self, samples: Array) -> tuple[Array, Array | None]:
        """The samples, standardized if there are `stds`, and the shift still to be subtracted."""
        if self.stds is None:
            return samples, self.shift
        samples = samples.astype(np.float64, copy=False)
        return project(samples, [None] * self.stds.ndim, self.shift, self.stds), None


def sum_grams(
    samples: Samples, weights: Weights, centres: dict[_Key, Centring]
) -> dict[_Key, Array]:
    keys = list(centres)

    def summarize(block: Block) -> dict[_Key, Array]:
        if len(block.weights) > 1 and not width and (runs := _few_runs(block.weights)):
            return _grams_by_runs(block, runs, centres)
        sqrt_weights = np.sqrt(block.weights)
        uniform = [not max_abs(row - row[0]) for row in sqrt_weights]

        def mode_gram(key: _Key) -> Array:
            (subset, j, mode), centring = key, centres[key]
            x, shift = centring.prepare(block.arrays[j])
            # Unscaled samples may go to BLAS where they lie. float32 products would resolve
            # only three digits of the spectrum.
            row_scale = None if uniform[subset] else sqrt_weights[subset]
            common_scale = sqrt_weights[subset, 0] if uniform[subset] else 1.0
            product = gram(x, mode + 1, shift=shift, scale=row_scale, precise=True)
            product *= (common_scale / centring.scale) ** 2
            return product

        return dict(zip(keys, block.map(mode_gram, keys), strict=True))

    use = sorted({j for _, j, _ in keys})
    width = max((c.stds.size for c in centres.values() if c.stds is not None), default=0)
    return samples.reduce(summarize, merge_each(operator.iadd), use, weights, width) if keys else {}


def _few_runs(weights: Array) -> list[slice]:
    """Runs of samples that weigh alike in every subset, as in k folds; none if they are many."""
    edges = np.flatnonzero((weights[:, 1:] != weights[:, :-1]).any(axis=0)) + 1
    sizes = np.diff(edges, prepend=0, append=weights.shape[1]).tolist()
    return slices_of(sizes) if len(sizes) <= len(weights) + 1 else []


def _grams_by_runs(
    block: Block, runs: list[slice], centres: dict[_Key, Centring]
) -> dict[_Key, Array]:
    """Between-run plus within-run scatter, so that a run in many subsets is multiplied once."""

    @functools.cache
    def means(j: int) -> Array:
        x = block.arrays[j]
        run_means = [column_moments(x[run], np.ones(len(x[run])))[0] for run in runs]
        return np.reshape(run_means, (-1, *x.shape[1:]))

    @functools.cache
    def within(j: int, mode: int) -> list[Array]:
        def of_run(i: int) -> Array:
            return gram(block.arrays[j][runs[i]], mode + 1, shift=means(j)[i], precise=True)

        return list(map(of_run, range(len(runs))))

    grams = {}
    for (subset, j, mode), (shift, _, scale) in centres.items():
        run_weights = np.array([block.weights[subset, run.start] for run in runs]) / scale**2
        run_totals = run_weights * [run.stop - run.start for run in runs]
        between = gram(means(j), mode + 1, shift=shift, scale=np.sqrt(run_totals))
        grams[subset, j, mode] = between + weighted_sum(within(j, mode), run_weights.tolist())
    return grams


def stack_fibres(
    samples: Samples, weights: Weights, centres: dict[_Key, Centring]
) -> dict[_Key, RowStack]:
    keys = list(centres)

    def summarize(block: Block) -> dict[_Key, RowStack]:
        stacks = {}
        for (subset, j, mode), centring in centres.items():
            x, shift = centring.prepare(block.arrays[j])
            rows = weighted_rows(x, block.weights[subset], shift, centring.scale)
            stacks[subset, j, mode] = RowStack(
                (fibres(rows, mode + 1),), 2 * rows.shape[mode + 1]
            ).shrunk()
        return stacks

    use = sorted({j for _, j, _ in keys})
    width = max((math.prod(samples.shapes[j]) for j in use), default=0)
    return (
        samples.reduce(summarize, merge_each(RowStack.merge), use, weights, width) if keys else {}
    )
