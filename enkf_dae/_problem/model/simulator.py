"""A model that wants to know the problem that it serves."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..._basics import Array


class Simulator(ABC):
    """It has `names` for the unknowns."""

    names: tuple[str, ...]

    @abstractmethod
    def _serving(self, names: tuple[str, ...], entries: int) -> Callable[[Array], Any]:
        """Return itself for members in the order of `names`. An output with fewer `entries` is a failed run."""


def names_for(forward: Any, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """Return those of a problem, which by default are its simulator's."""
    if not isinstance(forward, Simulator):
        return names
    if names is not None and set(names) != set(forward.names):
        raise ValueError(f"names are {list(names)}, but those of the program are {list(forward.names)}.")
    return names or forward.names


def serving(forward: Any, names: tuple[str, ...] | None, entries: int) -> Any:
    return forward._serving(names or forward.names, entries) if isinstance(forward, Simulator) else forward
