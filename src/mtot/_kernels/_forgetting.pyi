from collections.abc import Sequence

from mtot._types import Array, Shape

class Forgetting:
    def __init__(
        self,
        axes: Array,
        width: int,
        memories: Sequence[float],
        ridges: Sequence[tuple[int, float, float]],
    ) -> None: ...
    def shapes(self) -> dict[str, Shape]: ...
    def forecasts(self, state: dict[str, Array], features: Array) -> Array: ...
    def effects(self, state: dict[str, Array], i: int) -> Array: ...
    def learn(
        self, state: dict[str, Array], features: Array, response: Array, horizon: float
    ) -> None: ...

def stacked(gram: Array, ridge: float) -> Array: ...
