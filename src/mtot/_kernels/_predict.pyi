from collections.abc import Sequence
from typing import Any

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
    ) -> None: ...
    def __call__(self, arrays: list[Any], n_threads: int | None = ...) -> Array | None: ...
