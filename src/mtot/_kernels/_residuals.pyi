from mtot._types import Array

def studentize(
    residuals: Array, variance: Array, factors: Array, dof: float, floor: float
) -> tuple[Array, Array]: ...
