"""The cases of a study: their levels, and their runs, here or on an executor."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

from ..._basics import checks

Result = TypeVar("Result")


def sweep(run: Callable[[Any], Result], cases: Iterable[Any], executor: Executor | None) -> list[Result]:
    """Return ``run(case)`` for every case, in order. For a process pool, both must pickle."""
    checks.executor(executor)
    return list(map(run, cases) if executor is None else executor.map(run, list(cases)))


Level = TypeVar("Level", int, float)


def levels(values: Any, name: str, check: Callable[[Any, str], Level]) -> list[Level]:
    """Return at least two different values, checked and in increasing order."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of numbers, not {type(values).__name__}.")
    distinct = sorted({check(value, f"Each entry of {name}") for value in values})
    if len(distinct) < 2:
        raise ValueError(f"{name} must hold at least two different values, or there is no rate to measure.")
    return distinct
