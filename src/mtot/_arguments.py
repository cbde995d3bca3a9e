"""Checks of scalar arguments."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

_INTEGERS, _FLOATS, _FLAGS = (int, np.integer), (float, np.floating), (bool, np.bool_)


def is_integer(value: Any) -> bool:
    return isinstance(value, _INTEGERS) and not isinstance(value, bool)


def is_real(value: Any) -> bool:
    return isinstance(value, _FLOATS) or is_integer(value)


def check_count(value: Any, name: str, minimum: int = 1) -> int:
    if not is_integer(value):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def check_number(value: Any, name: str) -> float:
    if not is_real(value):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 <= value < math.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}")
    return float(value)


def check_level(value: Any) -> float:
    if not 0 < (value if type(value) is float else check_number(value, "level")) < 1:
        raise ValueError(f"level must be between 0 and 1, got {value}")
    return float(value)


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, _FLAGS):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def check_random_state(value: Any, count: int) -> list[np.random.Generator]:
    """`count` independent generators, which a Generator or RandomState is advanced to seed."""
    if isinstance(value, np.random.RandomState):
        value = value.randint(1 << 31, size=4)
    elif is_integer(value):
        check_count(value, "random_state", 0)
    elif not isinstance(value, np.random.Generator | np.random.SeedSequence | None):
        raise TypeError(
            f"random_state must be None, an integer, a Generator or a RandomState, got {value!r}"
        )
    seeds = np.random.default_rng(value).integers(1 << 63, size=count)
    return [np.random.default_rng(seed) for seed in seeds]
