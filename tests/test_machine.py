"""A container's limits, read from made-up control groups."""

import os

import pytest

from mtot import _machine

MEBIBYTE = 1 << 20
V2 = "0::/pod/job", "30 20 0:26 / {root} rw shared:4 - cgroup2 cgroup2 rw"
V1 = (
    "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n2:cpuset:/\n0::/",
    "31 20 0:27 /docker/abc {root}/cpu ro - cgroup cgroup rw,cpu,cpuacct\n"
    "32 20 0:28 / {root}/memory ro - cgroup cgroup rw,memory",
)
CASES = {
    "v2": (V2, {"pod/job/cpu.max": "250000 100000", "pod/job/memory.max": 600 * MEBIBYTE}, 3, 300),
    "v2, set on a parent": (
        V2,
        {
            "pod/job/cpu.max": "max 100000",
            "pod/cpu.max": "20000 100000",
            "pod/job/memory.max": "max",
            "pod/memory.max": 200 * MEBIBYTE,
        },
        1,
        100,
    ),
    "v1": (
        V1,
        {
            "cpu/cpu.cfs_quota_us": 200000,
            "cpu/cpu.cfs_period_us": 50000,
            "memory/docker/abc/memory.limit_in_bytes": 400 * MEBIBYTE,
        },
        4,
        200,
    ),
    "v1, no quota": (
        V1,
        {
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": 100 * MEBIBYTE,
        },
        16,
        50,
    ),
}


@pytest.mark.parametrize(("layout", "files", "cpus", "mebibytes"), CASES.values(), ids=CASES)
def test_limits_of_a_control_group(layout, files, cpus, mebibytes, tmp_path, monkeypatch, request):
    files = files | {"cgroup": layout[0], "mountinfo": layout[1].format(root=tmp_path)}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(_machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    _machine._cpu_quota.cache_clear()
    request.addfinalizer(_machine._cpu_quota.cache_clear)
    assert _machine.usable_cpus() == cpus
    assert _machine.memory_limit() == mebibytes * MEBIBYTE
