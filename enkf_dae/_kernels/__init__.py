"""Compiled twins of the small formulas that run at every step.

On a small ensemble a NumPy call costs far more than its arithmetic. So each such formula is written in NumPy where it
is used, and marked `kernel`. If the extension was built, the loop of the same name in ``loops.c`` takes the calls
that fit its signature, and leaves all others to the formula.
"""

import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def _warn_if_hidden() -> None:
    """In a clone, ``python -c`` and ``python -m`` import its sources, and not the copy that was installed from them."""
    own = Path(__file__).resolve().parent
    for folder in (Path(entry, "enkf_dae", "_kernels") for entry in sys.path):
        if folder.resolve() != own and any((folder / f"compiled{suffix}").is_file() for suffix in EXTENSION_SUFFIXES):
            warnings.warn(
                f"enkf_dae is imported from {own.parent}, which has no compiled kernels, so small runs are slower than "
                f"with the copy in {folder.parent}. Work in another folder, or install with pip install -e .",
                stacklevel=1,
            )
            return


try:
    compiled: Any = import_module(f"{__name__}.compiled")
except ImportError:
    compiled = None
    _warn_if_hidden()

#: Every marked formula, by name.
FORMULAS: dict[str, Callable[..., Any]] = {}


def kernel(formula: F) -> F:
    """Return the formula's twin, or the formula itself where no compiler was at hand."""
    FORMULAS[formula.__name__] = formula
    return formula if compiled is None else compiled.twin(formula.__name__, formula)
