"""Compiled twins of the small formulas that run at every step.

On a small ensemble a NumPy call costs far more than its arithmetic. So each such formula is written in NumPy where it
is used, and marked `kernel`. If the extension was built, the loop of the same name in ``loops.c`` takes the calls
that fit its signature, and leaves all others to the formula.
"""

from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

try:
    compiled: Any = import_module(f"{__name__}.compiled")
except ImportError:
    compiled = None

#: Every marked formula, by name.
FORMULAS: dict[str, Callable[..., Any]] = {}


def kernel(formula: F) -> F:
    """Return the formula's twin, or the formula itself where no compiler was at hand."""
    FORMULAS[formula.__name__] = formula
    return formula if compiled is None else compiled.twin(formula.__name__, formula)
