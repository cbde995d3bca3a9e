"""Fitted values are shared between threads and handed to users, so they are read-only."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

_MUTABLE = (np.ndarray, list, tuple)


class Frozen:
    """A base for frozen dataclasses whose arrays are read-only, in a copy or a pickle too."""

    def __post_init__(self) -> None:
        state = vars(self)
        for name, value in state.items():
            if isinstance(value, _MUTABLE):
                state[name] = _frozen(value)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = np.asarray(value, np.float64, "C").view()
        value.setflags(False)
        return value
    return tuple(map(_frozen, value)) if type(value) in (list, tuple) else value
