from mtot._types import Array

class CoreStep:
    def __init__(
        self,
        q: Array | None,
        s: Array,
        w: Array,
        start: Array,
        alpha: float,
        l1: float,
        group_l1: float,
        step_sizes: Array | None,
        tol: float,
    ) -> None: ...
    def solution(self) -> Array: ...
