from typing import Any

from mtot._types import Array

class VarianceFunction:
    def __init__(
        self,
        variance: Array,
        mean_variance: Any = ...,
        input_variance: Any = ...,
        variance_limits: tuple[float, float, float] = ...,
        base: float = ...,
        slope: float = ...,
        leverage_limit: float = ...,
        extrapolation: Array | None = ...,
    ) -> None: ...
    def __call__(
        self,
        predicted: Array,
        leverage: Array | None = ...,
        components: Array | None = ...,
        predictive_variances: Array | None = ...,
        recent: Array | None = ...,
        recent_weight: float = ...,
    ) -> Array: ...

def bounds_about(centres: Array, variances: Array, multiple: float) -> Array: ...
def over_limits(
    limits: Array,
    t2: Array,
    q: Array,
    predictive_variances: Array | None,
    y: Array | None = ...,
    centres: Array | None = ...,
    variances: Array | None = ...,
) -> Array: ...
def worst_checks(ratios: Array) -> Array: ...
