"""The cores and the memory that this process may use, within the limits of its container or batch job."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

MEMBERSHIP, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and of all above them, in both of Linux's versions."""
    lines = []
    with suppress(OSError, ValueError):
        lines = MEMBERSHIP.read_text().splitlines()
    for line in ["0::/", f"0:{controller}:/", *lines]:
        names, _, path = line.partition(":")[2].partition(":")
        if not names or controller in names.split(","):
            root, own = GROUPS / controller if names else GROUPS, PurePosixPath(path.lstrip("/"))
            yield from (root / part for part in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Those in these files; none if a file is missing or says that there is no limit."""
    try:
        numbers = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def cores() -> int:
    """How many cores can be kept busy."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _groups("cpu"):
        quota = _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(quota) == 2:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("load", ctypes.c_uint32),
        ("physical", ctypes.c_uint64),
        ("others", ctypes.c_uint64 * 6),
    )


def memory() -> float:
    """How many bytes there are; infinite if that cannot be found."""
    limits: list[float] = []
    if sys.platform == "win32":
        status = _MemoryStatus(ctypes.sizeof(_MemoryStatus))
        if ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
            limits.append(status.physical)
    else:
        with suppress(ValueError, OSError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for folder in _groups("memory"):
        limits += _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes")
    return min((limit for limit in limits if limit > 0), default=math.inf)
