"""Run the independent cases of a study, here or on an executor."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

from ..._basics import checks

Result = TypeVar("Result")


def sweep(run: Callable[[Any], Result], cases: Iterable[Any], executor: Executor | None) -> list[Result]:
    """Return ``run(case)`` for every case, in order. For a process pool, both must pickle."""
    checks.executor(executor)
    return list(map(run, cases) if executor is None else executor.map(run, list(cases)))
