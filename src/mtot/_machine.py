"""What the machine, the container and the process allow."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path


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
