"""A model's bases and cores in the data's original units, as users are shown them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mtot._kernels import matmul, mode_product
from mtot._linalg import orthonormalize
from mtot._model.linear import LinearTerm
from mtot._types import Array, Bases


def without_scales(model: LinearTerm) -> LinearTerm:
    """The same map, with its scales absorbed into the bases and cores.

    A scale remains only if it varies along several modes, of which at least one is truncated.
    """
    if model.output_scale is None and all(scale is None for scale in model.input_scales):
        return model
    all_bases, scales, rows = list(model.input_bases), list(model.input_scales), []
    for j, scale in enumerate(model.input_scales):
        cores = model.mixing[model.rows[j]].T.reshape(-1, *model.input_ranks[j])
        if scale is not None and (absorbed := _absorb(1 / scale, all_bases[j], cores)):
            (all_bases[j], cores), scales[j] = absorbed, None
        rows.append(cores.reshape(len(cores), -1).T)
    model = replace(
        model, input_bases=tuple(all_bases), input_scales=tuple(scales), mixing=np.vstack(rows)
    )

    last = model.mixing if model.loadings is None else model.loadings
    cores = last.reshape(-1, *model.output_ranks)
    if model.output_scale is None or not (
        absorbed := _absorb(model.output_scale, model.output_bases, cores)
    ):
        return model
    model, last = (
        replace(model, output_bases=absorbed[0], output_scale=None),
        absorbed[1].reshape(last.shape),
    )
    return replace(model, mixing=last) if model.loadings is None else replace(model, loadings=last)


def _absorb(factors: Array, bases: Bases, cores: Array) -> tuple[Bases, Array] | None:
    """Bases and cores that expand to `factors` times the given expansion; None if none exist.

    `factors` has one sample's shape, and `cores` is (k, *ranks). Along a truncated mode,
    diag(factors) U = Q R: Q is the new basis, and R multiplies the cores.
    """
    varying = [mode for mode in range(factors.ndim) if np.ptp(factors, axis=mode).any()]
    factors = factors[tuple(slice(None if mode in varying else 1) for mode in range(factors.ndim))]
    truncated = [(mode, basis) for mode in varying if (basis := bases[mode]) is not None]
    if not truncated:
        return bases, cores * factors
    if len(varying) > 1:
        return None
    [(mode, basis)] = truncated
    scaled = basis * factors.reshape(-1, 1)
    basis = orthonormalize(scaled)
    cores = mode_product(cores, matmul(basis.T, scaled), mode + 1)
    return [*bases[:mode], basis, *bases[mode + 1 :]], cores
