from collections.abc import Sequence

from mtot._types import Array

def weighted_sum(matrices: list[Array], factors: Sequence[float]) -> Array: ...
def weighted_rows(
    array: Array, weights: Array, shift: Array | None = None, scale: float = 1
) -> Array: ...
def fold_products(
    products: Array, train: Array, held: Array, centred: bool
) -> tuple[Array, Array]: ...
def ridge_predictions(
    matrix: Array, held: Array, target: Array, alphas: Sequence[float]
) -> Array | None: ...
