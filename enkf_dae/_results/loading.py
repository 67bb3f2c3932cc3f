"""Read any saved result."""

import os
from typing import Any

from .samples import read_samples
from .solution import read_solution


def load(path: str | os.PathLike[str]) -> Any:
    """Read the `Solution` or the `Samples` that `save` or a checkpoint wrote. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, not a saved result, or from a newer release.
    """
    return read_samples(path) or read_solution(path)
