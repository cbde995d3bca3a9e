"""CPU and memory limits of the machine, the container and the process."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path

_PROCESS = Path("/proc/self")


def usable_cpus() -> int:
    """The CPUs that both the process's affinity and its container's quota allow."""
    if hasattr(os, "sched_getaffinity"):
        return int(min(len(os.sched_getaffinity(0)), _cpu_quota()))
    return os.cpu_count() or 1


def memory_limit() -> int:
    """The bytes that one result may take: half of what the machine, container or process has."""
    total = 32 << 30  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for folder in _cgroups("memory"):
        total = min([total, *_numbers(folder, "memory.max", "memory.limit_in_bytes")])
    with contextlib.suppress(ImportError):
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        total = min([total, *(cap for cap in caps if cap > 0)])
    return total // 2


def fits_in_memory(n_bytes: int) -> bool:
    return n_bytes <= 1 << 26 or n_bytes <= memory_limit()  # small results skip the system calls


def check_memory(n_bytes: int, what: str, remedy: str) -> None:
    if not fits_in_memory(n_bytes):
        raise ValueError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, which is too large for memory "
            f"(the limit here is {memory_limit() / 1e9:,.1f} GB). {remedy}"
        )


@functools.cache
def _cpu_quota() -> float:
    quota = math.inf
    for folder in _cgroups("cpu"):
        numbers = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(numbers) == 2:  # the time allowed in each period, and that period
            quota = min(quota, math.ceil(numbers[0] / numbers[1]))
    return quota


def _numbers(folder: Path, *names: str) -> list[int]:
    """The positive numbers in those of the files that exist. No limit is "max" or -1."""
    words = [word for name in names for word in _read(folder / name).split()]
    return [int(word) for word in words if word.isdecimal() and int(word)]


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of its parents, in cgroup v1 and v2."""
    groups = {}  # by file system type
    for names, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _read(_PROCESS / "cgroup"), re.M):
        if not names or controller in names.split(","):
            groups["cgroup" if names else "cgroup2"] = Path(path)
    mount = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$"
    for root, point, kind, options in re.findall(mount, _read(_PROCESS / "mountinfo"), re.M):
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            # In a container, the mount may show only a part of the tree.
            below = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else Path()
            yield from (point / part for part in (below, *below.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
