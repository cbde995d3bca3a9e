from collections.abc import Sequence
from typing import Any

from mtot._kernels._covariance import MaternTerms
from mtot._kernels._warp import Warper
from mtot._types import Array, Bases

class Predictor:
    def __init__(
        self,
        means: Sequence[Array],
        input_bases: Sequence[Bases],
        mixing: Array,
        loadings: Array | None,
        output_bases: Bases,
        intercept: Array,
        single: bool,
        input_scales: Sequence[Array | None],
        output_scale: Array | None,
        nonlinear: MaternTerms | None = None,
        warpers: Sequence[Warper | None] | None = None,
    ) -> None: ...
    def __call__(
        self, arrays: list[Any], n_threads: int | None = ..., out: Any = ...
    ) -> Array | None: ...

class SumPredictor:
    def __init__(
        self, terms: Sequence[Predictor], weights: Sequence[float], single: bool
    ) -> None: ...
    def __call__(
        self, arrays: list[Any], n_threads: int | None = ..., out: Any = ...
    ) -> Array | None: ...
