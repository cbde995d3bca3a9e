from collections.abc import Sequence

from mtot._types import Array

def add_matern(
    total: Array, left: Array, right: Array | None, amplitude: float, smooth: bool = ...
) -> None: ...
def weigh_by_matern(pair_weights: Array, positions: Array, smooth: bool = ...) -> float: ...
def matern_gradients(
    positions: Array,
    landmarks: Array,
    duals: Array,
    smooth: bool = ...,
    weights: Array | None = ...,
) -> Array: ...

class MaternTerms:
    def __init__(self, terms: Sequence[tuple[Sequence[Array], Array, Array, bool]]) -> None: ...
