"""Find Assimulo, and read its failures."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

from .._base import StepFailure

#: The verbosity at which Assimulo logs nothing.
QUIET = 50
#: The time loop counts the steps, so the libraries' own limit is their largest integer.
UNLIMITED = 2**31 - 1
_MISSING = (
    "Method {name!r} needs Assimulo. Its official builds are on conda-forge: conda install -c conda-forge "
    "assimulo. With pip, on Linux or Windows for x86-64, the extra 'assimulo' installs an unofficial wheel: "
    "pip install '.[assimulo]' in a clone of enkf_dae."
)


def load_assimulo(name: str) -> tuple[Any, Any]:
    """Return Assimulo's `problem` and `solvers` modules. They import matplotlib, so this is done late."""
    try:
        # The import lists the optional solvers that this build lacks.
        with redirect_stderr(io.StringIO()):
            from assimulo import problem, solvers
    except ImportError as error:
        raise ImportError(_MISSING.format(name=name)) from error
    return problem, solvers


@contextmanager
def failures_of(library: str) -> Iterator[None]:
    """Turn Assimulo's exceptions, some of which have no class of their own, into StepFailure."""
    try:
        yield
    except Exception as error:
        if type(error) is not Exception and not type(error).__module__.startswith("assimulo"):
            raise
        words = re.sub(r" ?At time [-+.\de]+", "", str(error)).strip("'. ")
        raise StepFailure(f"{library} reports: {words}.") from None
