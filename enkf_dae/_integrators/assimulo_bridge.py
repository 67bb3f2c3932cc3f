"""What Assimulo's two solvers share: finding the library, and keeping exceptions away from it."""

from __future__ import annotations

import io
from collections.abc import Callable
from contextlib import redirect_stderr
from typing import Any, TypeVar

T = TypeVar("T")

_MISSING = (
    "Method {name!r} needs Assimulo. Its official builds are on conda-forge: conda install -c conda-forge "
    "assimulo. With pip, on Linux or Windows for x86-64, the extra 'assimulo' installs an unofficial wheel: "
    "pip install '.[assimulo]' in a clone of enkf_dae."
)


def load(name: str) -> tuple[Any, Any]:
    """Return Assimulo's `problem` and `solvers` modules. They import matplotlib, so this is done late."""
    try:
        # The import lists the optional solvers that this build lacks.
        with redirect_stderr(io.StringIO()):
            from assimulo import problem, solvers
    except ImportError as error:
        raise ImportError(_MISSING.format(name=name)) from error
    return problem, solvers


class Shield:
    """Holds an exception from a callback, which Assimulo would print and replace, until its call returns."""

    def __init__(self) -> None:
        self.error: BaseException | None = None

    def call(self, action: Callable[[], T], fallback: T) -> T:
        """Return `action()`, or `fallback` once any action has raised."""
        if self.error is None:
            try:
                return action()
            except BaseException as error:
                self.error = error
        return fallback

    def release(self) -> None:
        """Raise the exception that is held, if any."""
        try:
            if self.error is not None:
                raise self.error
        finally:
            self.error = None
