"""The plain data that every study returns."""

import csv
import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..._basics import Array, checks, for_csv


def plain(value: Any) -> Any:
    """Return `value` made of Python's own types, with None for a number that is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Table:
    """Rows with named columns. ``table["name"]`` is a column, and iteration gives the rows.

    Attributes
    ----------
    rows : list of dict
        Numbers, strings and booleans, with None where there is no finite value.
    columns : list of str
    """

    def __init__(self, rows: Iterable[Mapping[str, Any]]) -> None:
        given = [plain(row) for row in rows]
        self.columns = list(dict.fromkeys(name for row in given for name in row))
        self.rows = [{name: row.get(name) for name in self.columns} for row in given]

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a column as an array, with NaN for a missing number."""
        if self.rows:
            checks.choice(name, "The column", self.columns)
        values = [row[name] for row in self.rows]
        if any(isinstance(value, str) for value in values):
            return np.array(values, dtype=object)
        return np.array([np.nan if value is None else value for value in values])

    def __iter__(self) -> Any:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, **values: Any) -> "Table":
        """Return the rows that have the given value in each named column."""
        return Table(row for row in self.rows if all(row[name] == value for name, value in values.items()))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a header and the rows at full precision, as UTF-8. A missing value is an empty cell.

        Text that a spreadsheet would take for a formula gets a leading apostrophe.
        """
        with open(path, "w", newline="", encoding="utf-8") as file:
            lines = [self.columns, *(map(row.get, self.columns) for row in self.rows)]
            csv.writer(file).writerows(map(for_csv, line) for line in lines)

    def __str__(self) -> str:
        lines = [self.columns, *([_cell(value) for value in row.values()] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def __repr__(self) -> str:
        return f"Table({len(self)} rows of {', '.join(self.columns)})"


@dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The result of a study. It prints as its title, its summary and its main table.

    Attributes
    ----------
    title : str
    summary : dict
        Single facts, by name.
    tables : dict of Table
        The first is the main one. ``report["name"]`` is ``report.tables["name"]``.
    """

    title: str
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Table:
        return self.tables[checks.choice(name, "The table", self.tables)]

    def to_dict(self) -> dict[str, Any]:
        """Return everything as Python's own types."""
        tables = {name: table.rows for name, table in self.tables.items()}
        return {"title": self.title, "summary": plain(self.summary), "tables": tables}

    def to_json(self, path: str | os.PathLike[str]) -> None:
        """Write everything as strict JSON, with null for a missing value."""
        Path(path).write_text(json.dumps(self.to_dict(), indent=1, allow_nan=False), encoding="utf-8")

    def to_csv(self, path: str | os.PathLike[str], table: str | None = None) -> None:
        """Write one table, by default the main one."""
        self[next(iter(self.tables)) if table is None else table].to_csv(path)

    def __str__(self) -> str:
        facts = [f"{name.replace('_', ' ')}: {_cell(value)}" for name, value in plain(self.summary).items()]
        main = [f"\n{table}" for table in list(self.tables.values())[:1]]
        return "\n".join([self.title, *facts, *main])

    def __repr__(self) -> str:
        return f"Report({self.title!r}, tables={list(self.tables)})"


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MomentReport(Report):
    """A `Report` with the times `t` (n,), the `mean` (n, d) and the `covariance` (n, d, d)."""

    t: Array
    mean: Array
    covariance: Array

    def to_dict(self) -> dict[str, Any]:
        """Return everything, the arrays included, as Python's own types."""
        return super().to_dict() | plain({"t": self.t, "mean": self.mean, "covariance": self.covariance})
