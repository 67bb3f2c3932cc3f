"""Quantities with units, as in pint, astropy and unyt, known by their attributes alone.

A unit is held as the quantity one of it, which pickles where its class may not.
"""

from contextlib import suppress
from typing import Any

import numpy as np


def split(value: Any) -> tuple[Any, Any] | None:
    """Return a quantity's numbers and its unit, or None for anything else."""
    symbol, numbers = _symbol(value), "magnitude" if hasattr(value, "magnitude") else "value"
    if symbol is None or not hasattr(value, numbers):
        return None
    # A column of a table, or an angle, is not built as a plain quantity is.
    with suppress(TypeError):
        return getattr(value, numbers), 1 * symbol if not isinstance(symbol, str) else type(value)(1.0, symbol)
    return None


def text_of(unit: Any) -> str | None:
    return None if unit is None else str(_symbol(unit))


def converted(values: np.ndarray, unit: Any, target: Any, power: int, name: str) -> np.ndarray:
    """Return values in the `target` unit, or as pure numbers if that is None.

    With a `power` they are differences, or products of that many, and the zero of a scale such as °C drops out.
    """
    if power < 2 and text_of(unit) == text_of(target):
        return values
    try:
        if power:
            unit, target = _difference(unit), None if target is None else _difference(target)
        wanted = "" if target is None else _symbol(target) if power < 2 else _symbol(target) ** power
        quantity = type(unit)(values, _symbol(unit))
        found = split(quantity.to(wanted) if hasattr(quantity, "to") else quantity.rescale(wanted))
    except Exception:
        # Each library has its own exceptions.
        found = None
    if found is not None:
        return np.asarray(found[0])
    if target is None:
        raise ValueError(
            f"{name} has the unit {text_of(unit)}, but there is no unit to convert it to. Give plain numbers. Only "
            "the data may have a unit, and then their noise and the model's output may too."
        )
    goal = f"{text_of(target)}{' squared' * (power == 2)}"
    raise ValueError(f"{name} has the unit {text_of(unit)}, which cannot be converted to the unit {goal}.")


def _symbol(value: Any) -> Any:
    return getattr(value, "unit", None) if hasattr(value, "unit") else getattr(value, "units", None)


def _difference(unit: Any) -> Any:
    return unit - type(unit)(0.0, _symbol(unit))
