"""Name unknowns in messages."""

from __future__ import annotations

import numpy as np

from .problem import Problem

_MOST_NAMED = 4


def named(problem: Problem, unknowns: np.ndarray) -> str:
    """List the unknowns that a mask (d,) selects."""
    names = [f"u[{i}]" for i in np.flatnonzero(unknowns)]
    rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest
