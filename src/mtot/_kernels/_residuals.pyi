from mtot._types import Array, Bases

def studentize(
    cores: Array,
    bases: Bases,
    offset: Array | None,
    observed: Array,
    inverse_stds: Array,
    floors: Array,
    factors: Array,
    dof: float,
    picks: Array,
    rows: Array | None = ...,
    is_kept: Array | bool = ...,
) -> tuple[Array, Array]: ...
def project_with_rest(
    tensor: Array, bases: Bases, shift: Array, scale: Array | None, rows: Array | None = ...
) -> tuple[Array, Array]: ...
def explained_by(cores: Array, bases: Bases, observed: Array) -> Array: ...
