"""What was read from a file, and what must be said about it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from .._basics import listed
from .._basics.intake import Axis, Given, Rule


@dataclass
class Contents:
    """The numbers, with NaN for those that are missing.

    Attributes
    ----------
    names : list
        For a table, each column's name, or its number if it has none.
    lines : array or None
        For a table, the line of each row.
    texts : dict
        The columns of text, if they were asked for.
    notes, doubts : list of str
        What was passed over, and what may be wrong.
    """

    values: Any
    names: list[str | int] = field(default_factory=list)
    lines: np.ndarray | None = None
    texts: dict[str | int, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def labelled(self) -> Any:
        """Return the values, with the header as their labels if it names several columns."""
        if len(self.names) < 2 or not all(isinstance(name, str) for name in self.names):
            return self.values
        return Given(self.values, (Axis(rule=Rule.PREFER), Axis(list(self.names), "its header", Rule.PREFER)))

    def gaps(self) -> np.ndarray:
        """Return the indices (n, ndim) of the missing values."""
        if not sparse.issparse(self.values):
            return np.argwhere(np.isnan(np.atleast_1d(self.values)))
        entries = self.values.tocoo()
        return np.column_stack(entries.coords)[np.isnan(entries.data)]

    def refuse_gaps(self, gaps: np.ndarray) -> None:
        for where in gaps[:1].tolist():
            if self.lines is None:
                raise ValueError(f"the array has a missing value (NaN) at {[i + 1 for i in where]}, counting from 1")
            raise ValueError(
                f"line {self.lines[where[0]]}, column {self.names[where[1]]!r}: the cell is empty or marks a missing "
                "value; fill it in or remove the row"
            )

    def describe(self) -> str:
        if self.lines is None:
            return "; ".join([f"an array of shape {self.values.shape}", *self.notes])
        named = [repr(name) for name in self.names if isinstance(name, str)]
        columns = f"{len(self.names):,} column(s)" + f" ({listed(named)})" * bool(named)
        return "; ".join([f"{len(self.values):,} row(s) of {columns}", *self.notes])
