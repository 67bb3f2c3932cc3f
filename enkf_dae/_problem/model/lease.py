"""Let a worker find out that nobody waits for its result any more, as after Ctrl-C.

An executor cannot stop a call that has begun. A function that waits for something else, as `Program` does, can ask.
"""

import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Lease:
    """On this machine, it is a file that exists while results are awaited. Dask tells its own workers."""

    path: str | None = None
    is_dask: bool = False

    @contextmanager
    def held(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Lease | None] = ContextVar("lease", default=None)


@contextmanager
def leased(executor: Executor, is_dask: bool) -> Iterator[Lease]:
    path = None
    if isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor):
        with suppress(OSError):
            descriptor, path = tempfile.mkstemp(prefix="enkf-dae-", suffix=".lease")
            os.close(descriptor)
    try:
        yield Lease(path, is_dask)
    finally:
        if path is not None:
            with suppress(OSError):
                os.unlink(path)


def is_abandoned() -> bool:
    """Tell whether the result of the current call is no longer wanted."""
    lease = _current.get() or Lease()
    if lease.is_dask:
        from distributed import get_worker

        worker = get_worker()
        task = worker.state.tasks.get(worker.get_current_task())
        return task is None or task.state == "cancelled"
    return lease.path is not None and not os.path.exists(lease.path)
