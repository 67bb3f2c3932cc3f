"""Refuse a request that cannot fit in memory before anything is allocated. In SUNDIALS, a failed one is a crash."""

import math
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
#: A request of fewer bytes is not worth a look at the limits.
_TRIVIAL = 1e6


def memory_limit() -> int:
    """Return the bytes that one request may take: the least of the machine's, the cgroup's, and what ulimit leaves."""
    return int(min(psutil.virtual_memory().total, *_group_limits(), *_left_by_ulimit()))


def require_memory(floats: float, what: str, cure: str) -> None:
    """Raise ValueError if `floats` float64 values do not fit."""
    if 8 * floats > _TRIVIAL and 8 * floats > (limit := memory_limit()):
        raise ValueError(f"{what} needs {_gigabytes(8 * floats)}, but the memory limit is {_gigabytes(limit)}. {cure}")


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{1 if size > 1e9 else 3}f} GB"


@cache
def _group_limits() -> list[float]:
    """Return the limits of this process's cgroup and of those above it, in version 2 and in version 1."""
    limits, lines = [math.inf], ["0::/", "1:memory:/"]
    with suppress(OSError):
        lines += _OWN_GROUPS.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") > 1):
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (_GROUP_ROOT / "memory", "memory.limit_in_bytes") if controllers else (_GROUP_ROOT, "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):
                limits.append(int((root / folder / name).read_text()))
    return limits


def _left_by_ulimit() -> list[float]:
    """``ulimit -v`` and ``-d`` count what is mapped already, which is a gigabyte with a few BLAS threads."""
    if sys.platform == "win32":
        return []
    import resource

    limits = {"vms": resource.getrlimit(resource.RLIMIT_AS)[0], "data": resource.getrlimit(resource.RLIMIT_DATA)[0]}
    finite = {kind: limit for kind, limit in limits.items() if limit != resource.RLIM_INFINITY}
    return [max(limit - getattr(psutil.Process().memory_info(), kind, 0), 0) for kind, limit in finite.items()]
