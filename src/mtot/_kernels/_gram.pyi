from mtot._types import Array

def gram(
    tensor: Array,
    mode: int,
    *,
    left: Array | None = ...,
    shift: Array | None = ...,
    scale: Array | None = ...,
    left_shift: Array | None = ...,
    precise: bool = ...,
) -> Array: ...
