"""The errors of a predicted core at many output ranks, for bases of which each rank is a slice."""

from __future__ import annotations

import numpy as np

from mtot._kernels import column_products, expand, gram, project
from mtot._linalg import column_squares, inner, sliced, squared_norm
from mtot._search.fold import Fold
from mtot._types import Array, Bases, Ranks


class RankPath:
    """||y - p||² = ||y||² - 2 <y, p> + ||p||².

    The middle term is a sum over the output components, and with orthonormal bases so is the last:
    cumulative sums then give every tuple of ranks at once.
    """

    def __init__(self, fold: Fold, core: Array, bases: Bases, are_orthonormal: bool) -> None:
        self.fold, self.core, self.bases = fold, core, bases
        self.overlaps = [None if b is None or are_orthonormal else gram(b, 1) for b in bases]
        self.is_summed = are_orthonormal
        if fold.counted is None:
            response = fold.held.response
            table = -2 * column_products(core, project(response, bases))
            table = (table + are_orthonormal * column_squares(core)).reshape(core.shape[1:])
            for mode in range(table.ndim):
                table = table.cumsum(axis=mode)
            self.table = table + squared_norm(response)

    def squares(self, ranks: Ranks) -> float:
        kept = tuple(map(slice, ranks))
        part = self.core[(slice(None), *kept)]
        if self.fold.counted is not None:
            return squared_norm(self.fold.residual(expand(part, sliced(self.bases, ranks))))
        squares = float(self.table[kept].flat[-1])
        if self.is_summed:
            return squares
        part, pairs = np.ascontiguousarray(part), zip(self.overlaps, kept, strict=True)
        return squares + inner(part, expand(part, [m if m is None else m[k, k] for m, k in pairs]))
