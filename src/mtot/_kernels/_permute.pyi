from collections.abc import Sequence

from mtot._types import Array, Shape

def permuted(tensor: Array, axes: Sequence[int], shape: Shape) -> Array: ...
