"""Spread calls of a user's function over the workers of an executor."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np

from .checks import Array


@dataclass(frozen=True)
class Task:
    """Applies a function to a block of members. It returns an exception, so its member stays known."""

    fun: Callable[[Array], Any]
    vectorized: bool

    def __call__(self, block: Array) -> tuple[list[Any], Exception | None]:
        results = []
        try:
            with np.errstate(all="ignore"):
                for argument in [block] if self.vectorized else block:
                    value = self.fun(argument.copy())
                    # A simulator may hand out the same buffer on every call.
                    results.append(value.copy() if hasattr(value, "copy") else value)
        except Exception as error:
            return results, error
        return results, None


def check_executor(executor: Any) -> None:
    if hasattr(executor, "get_executor"):
        raise TypeError("executor is a Dask client; pass client.get_executor() instead.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.")


def run_blocks(
    task: Task, rows: Array, executor: Executor | None
) -> Iterator[tuple[Array, list[Any], Exception | None]]:
    """Yield each block of `rows`, in order, with its results and the exception that ended it."""
    if executor is None:
        yield rows, *task(rows)
        return
    blocks = np.array_split(rows, min(len(rows), _worker_count(executor) or len(rows)))
    futures = [executor.submit(task, block) for block in blocks]
    try:
        for block, future in zip(blocks, futures, strict=True):
            yield block, *future.result()
    finally:
        for future in futures:
            future.cancel()


def _worker_count(executor: Executor) -> int:
    """Return the number of workers, or zero if the executor does not show it.

    The executor interface has no such query, so this looks where the standard library and Dask
    keep it. The answer only sets how many members travel in one task.
    """
    client = getattr(executor, "_client", None)
    if client is not None and hasattr(client, "nthreads"):
        return int(sum(client.nthreads().values()))
    return int(getattr(executor, "_max_workers", 0))
