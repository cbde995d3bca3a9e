from collections.abc import Sequence

from mtot._types import Array, Bases

class Subspaces:
    def __init__(self, parts: Sequence[tuple[Array, Array | None, Bases, Array]]) -> None: ...
    def __call__(
        self, inputs: Sequence[Array], gaps: Sequence[Array | None]
    ) -> tuple[Array, Array]: ...
