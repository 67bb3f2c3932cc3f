"""Refuse a request that cannot fit in memory before anything is allocated."""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> int:
    """Return the bytes of physical memory, or the container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(min(limits))


def require_memory(floats: float, what: str, cure: str) -> None:
    """Raise ValueError if `floats` float64 values exceed the machine's memory."""
    if 8 * floats > memory_limit():
        raise ValueError(
            f"{what} needs {8 * floats / 1e9:,.1f} GB, but the memory limit is {memory_limit() / 1e9:,.1f} GB. {cure}"
        )
