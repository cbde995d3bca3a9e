"""Type aliases shared across the package."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
# One entry per mode. None leaves that mode as it is: full rank, with the identity as its basis.
Ranks: TypeAlias = tuple[int | None, ...]
Bases: TypeAlias = Sequence[Array | None]
