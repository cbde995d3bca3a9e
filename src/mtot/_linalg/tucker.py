"""HOSVD and HOOI of a tensor in memory. Mode 0 counts the samples, and is never truncated."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from mtot._kernels import mode_product, project, qr, sum_all
from mtot._linalg.basics import fibres
from mtot._linalg.eigenvectors import leading_vectors
from mtot._types import Array, Bases, Ranks


def hosvd_bases(tensor: Array, ranks: Ranks) -> list[Array | None]:
    """Each unfolding's leading left singular vectors, (size, rank). A smaller rank is a slice."""
    return [
        None if rank is None else leading_vectors(tensor, mode, rank)[1]
        for mode, rank in enumerate(ranks, 1)
    ]


def shorten_long_mode(tensor: Array, ranks: Ranks) -> tuple[Array, Callable[[Bases], Bases]]:
    """Compress, without loss, a truncated mode at least twice as long as it has fibres.

    With the unfolding (size, n_fibres) equal to Q R, the new unfolding is R. Every basis learned
    from the tensor lies in the span of Q; the returned function maps bases V of R back to Q V.
    """
    for k, size in enumerate(tensor.shape[1:]):
        if ranks[k] and size >= 2 * tensor.size // size:
            break
    else:
        return tensor, list
    factors = qr(fibres(tensor, k + 1).T)
    short = factors.r.reshape(-1, *tensor.shape[: k + 1], *tensor.shape[k + 2 :])

    def lengthen(bases: Bases) -> Bases:
        return [factors.q_times(v) if j == k and v is not None else v for j, v in enumerate(bases)]

    return np.ascontiguousarray(np.moveaxis(short, 0, k + 1)), lengthen


def sliced(bases: Bases, ranks: Ranks) -> list[Array | None]:
    return [
        None if basis is None else basis[:, :rank] for basis, rank in zip(bases, ranks, strict=True)
    ]


def _update_order(tensor: Array, ranks: Ranks) -> list[int]:
    """The truncated modes, longest first: the first needs no initial basis, the costliest one."""
    return sorted((k for k, rank in enumerate(ranks) if rank), key=lambda k: -tensor.shape[k + 1])


def sequential_start(tensor: Array, ranks: Ranks) -> list[Array | None]:
    """A start for HOOI by sequentially truncated HOSVD: cheaper than HOSVD, but not nested."""
    bases: list[Array | None] = [None] * len(ranks)
    modes = _update_order(tensor, ranks)[:0:-1]
    for k in modes:
        bases[k] = basis = leading_vectors(tensor, k + 1, ranks[k] or 0)[1]
        if k != modes[-1]:
            tensor = mode_product(tensor, basis.T, k + 1)
    return bases


def hooi_sweeps(
    tensor: Array, ranks: Ranks, start: Bases | None = None
) -> Iterator[tuple[list[Array | None], Array, float]]:
    """Higher-order orthogonal iteration from `start` or the HOSVD: yield (bases, core, gain).

    A sweep sets each basis to the leading singular vectors of the tensor projected on the others.
    The gain is the growth of the core's squared norm after the sweep's first update. If it is zero,
    the first basis is still optimal for the others, so no further sweep is needed to confirm that.
    """
    order = _update_order(tensor, ranks)
    if not order:
        yield [None] * len(ranks), tensor, 0.0
        return
    if start is None:
        start = hosvd_bases(
            tensor, tuple(None if k == order[0] else r for k, r in enumerate(ranks))
        )
    bases = list(start)
    while True:
        # `core` has this sweep's new bases applied, so only two products touch the whole tensor.
        core, core_squares = tensor, []
        for step, k in enumerate(order, 1):
            partial = project(core, [b if j in order[step:] else None for j, b in enumerate(bases)])
            values, basis = leading_vectors(partial, k + 1, ranks[k] or 0)
            bases[k], core = basis, mode_product(core, basis.T, k + 1)
            core_squares.append(sum_all(values))
        yield list(bases), core, core_squares[-1] - core_squares[0]
