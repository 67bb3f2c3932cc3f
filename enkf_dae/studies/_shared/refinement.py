"""The levels at which a study measures a rate."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

Level = TypeVar("Level", int, float)


def levels(values: Any, name: str, check: Callable[[Any, str], Level]) -> list[Level]:
    """Return at least two different values, checked and in increasing order."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of numbers, not {type(values).__name__}.")
    distinct = sorted({check(value, f"Each entry of {name}") for value in values})
    if len(distinct) < 2:
        raise ValueError(f"{name} must hold at least two different values, or there is no rate to measure.")
    return distinct
