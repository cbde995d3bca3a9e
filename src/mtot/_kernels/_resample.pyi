from mtot._types import Array

def resample(
    runs: list[Array], times: list[Array | None], ends: Array, out: Array
) -> list[int]: ...
