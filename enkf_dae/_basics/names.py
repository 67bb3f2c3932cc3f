"""The names of the unknowns."""

from collections import Counter
from typing import Any

import numpy as np

from .intake import Axis, Rule
from .text import listed

Names = tuple[str, ...] | None


def checked_names(names: Any) -> Names:
    if names is None:
        return None
    if isinstance(names, str | set) or not np.iterable(names):
        raise TypeError(f"names must be a list with a name for each unknown, not {names!r}.")
    names = tuple(names)
    if not names or not all(isinstance(name, str) and name.strip() and name.isprintable() for name in names):
        raise ValueError(f"names must be non-empty strings of one line each, not {list(names)!r}.")
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise ValueError(f"names has {name!r} more than once.")
    return tuple(map(str, names))


def name_of(names: Names, index: int) -> str:
    return f"u[{index}]" if names is None or index >= len(names) else names[index]


def named(names: Names, unknowns: np.ndarray) -> str:
    """List the unknowns that a mask (d,) selects."""
    return listed([name_of(names, i) for i in np.flatnonzero(unknowns).tolist()])


def unknowns_axis(names: Names) -> Axis:
    return Axis(rule=Rule.AGREE) if names is None else Axis(list(names), "names")
