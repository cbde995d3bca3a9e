from collections.abc import Sequence
from typing import Any

from mtot._types import Shape

def count_ready(arrays: list[Any], shapes: Sequence[Shape], most: int) -> int: ...
