from mtot._types import Array

def band_solve(
    tensor: Array, band: Array, mode: int, transpose: bool = False, overwrite: bool = False
) -> Array: ...
