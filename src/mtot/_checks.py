"""Checks of scalar arguments, and of sizes against the machine's memory."""

from __future__ import annotations

import contextlib
import importlib
import math
import os
from collections.abc import Collection
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np


def is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def is_real(value: Any) -> bool:
    return isinstance(value, float | np.floating) or is_integer(value)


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


def check_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def memory_limit() -> int:
    """The bytes that one result may take: half of what the machine, container or process has."""
    total = 32 << 30  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        total = min([total, *(cap for cap in caps if cap > 0)])
    return total // 2


def check_memory(n_bytes: int, what: str, remedy: str) -> None:
    if n_bytes > 1 << 26 and n_bytes > memory_limit():  # small results skip the system calls
        raise ValueError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, which is too large for memory "
            f"(the limit here is {memory_limit() / 1e9:,.1f} GB). {remedy}"
        )


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}: install it, or mtot's '{extra}' extra"
        ) from error
