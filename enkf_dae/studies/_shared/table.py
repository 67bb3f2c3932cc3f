"""The plain data that every study returns."""

import csv
import json
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..._basics import Array, checks, for_csv, listed
from .joining import joined
from .latex import tabular

_COMMON = ("title", "summary", "tables")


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

    def to_latex(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        columns: Sequence[str] | Mapping[str, str] | None = None,
        digits: int = 3,
        caption: str | None = None,
    ) -> str:
        """Return a ``tabular`` that needs no package, and write it to `path` if that is given. All text is escaped.

        `columns` chooses them, and as a dict gives each its heading. Numbers have so many significant `digits`, and in
        a joined table their range follows them. With a `caption`, it is wrapped in a ``table``.
        """
        ends = {f"{name}_{end}" for name in self._ranged for end in ("min", "max")}
        usual = [name for name in self.columns if name not in ends]
        chosen = (
            usual if columns is None else [checks.choice(name, "Each of columns", self.columns) for name in columns]
        )
        headings = {name: columns[name] if isinstance(columns, Mapping) else name.replace("_", " ") for name in chosen}
        text = tabular(self.rows, headings, self._ranged, checks.integer(digits, "digits"), caption)
        if path is not None:
            Path(path).write_text(text, encoding="utf-8")
        return text

    @property
    def _ranged(self) -> list[str]:
        """The columns of a joined table that have a range."""
        return [name for name in self.columns if {f"{name}_min", f"{name}_max", "reports"} <= set(self.columns)]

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

    def to_latex(self, path: str | os.PathLike[str] | None = None, table: str | None = None, **options: Any) -> str:
        """Return one table, by default the main one, with the options of `Table.to_latex`."""
        return self[next(iter(self.tables)) if table is None else table].to_latex(path, **options)

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Report":
        """Undo `to_dict`."""
        try:
            title, summary, tables = str(content["title"]), dict(content["summary"]), dict(content["tables"])
            own = {name: np.array(value, float) for name, value in content.items() if name not in _COMMON}
            kinds: list[Any] = [Report, *ArrayReport.__subclasses__()]
            kind = next(kind for kind in kinds if set(_arrays(kind)) == own.keys())
            report: Report = kind(title, summary, {k: Table(map(dict, rows)) for k, rows in tables.items()}, **own)
            return report
        except (KeyError, TypeError, ValueError, StopIteration, AttributeError):
            raise ValueError("This is not a study's report, which has a title, a summary and tables of rows.") from None

    @classmethod
    def from_json(cls, path: str | os.PathLike[str]) -> "Report":
        """Read a file of `to_json`. The result can be printed, joined and drawn as the first could."""
        try:
            return cls.from_dict(json.loads(Path(path).read_bytes()))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} cannot be read: {error}") from None

    @staticmethod
    def join(reports: Iterable["Report"] | Mapping[Any, Any], by: str | None = None) -> "Report":
        """Join the reports of one study, as for several seeds, with the median and the range of each number.

        A number that differs among them becomes its median, with the columns ``name_min`` and ``name_max`` beside it.
        Texts that differ are listed, and ``reports`` counts those that have a row. The summaries are joined in the same
        way, in the table ``summary``.

        Parameters
        ----------
        reports : list or dict
            A dict of lists, such as one for each size, keeps those groups apart.
        by : str, optional
            For a list, a fact of the summaries to group by, such as "members". For a dict, the column for its keys.
        """
        groups = _groups(reports, by)
        every = [report for group in groups.values() for report in group]
        if not every or not all(isinstance(report, Report) for report in every) or not all(groups.values()):
            raise TypeError("reports must be one or more results of a study, in a list or in a dict of lists.")
        if len(kinds := {(report.title, *report.tables) for report in every}) > 1:
            raise ValueError(
                f"reports must come from one study, but are of {listed(sorted(kind[0] for kind in kinds))}."
            )

        def table(rows_of: Callable[[Report], list[dict[str, Any]]]) -> Table:
            keys = {label: {} if label is None else {by or "group": label} for label in groups}
            return Table(keys[label] | row for label, group in groups.items() for row in joined([*map(rows_of, group)]))

        tables = {name: table(lambda report, name=name: report[name].rows) for name in every[0].tables}  # type: ignore[misc]
        tables["summary"] = table(lambda report: [plain(report.summary)])
        (summary,) = joined([[plain(report.summary)] for report in every])
        return Report(every[0].title, summary, tables)

    def __str__(self) -> str:
        facts = [f"{name.replace('_', ' ')}: {_cell(value)}" for name, value in plain(self.summary).items()]
        main = [f"\n{table}" for table in list(self.tables.values())[:1]]
        return "\n".join([self.title, *facts, *main])

    def __repr__(self) -> str:
        return f"Report({self.title!r}, tables={list(self.tables)})"


def _cell(value: Any) -> str:
    return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)


def _groups(reports: Any, by: str | None) -> dict[Any, list[Report]]:
    if isinstance(reports, Mapping):
        if by is None and all(isinstance(report, Report) for report in reports.values()):
            return {None: list(reports.values())}
        return {label: [group] if isinstance(group, Report) else list(group) for label, group in reports.items()}
    groups: dict[Any, list[Report]] = {}
    for report in reports:
        label = None if by is None else report.summary[checks.choice(by, "by", report.summary)]
        groups.setdefault(label, []).append(report)
    return groups


def _arrays(kind: type[Report]) -> list[str]:
    return [entry.name for entry in fields(kind) if entry.name not in _COMMON]


class ArrayReport(Report):
    """One whose subclass has arrays as further fields."""

    def to_dict(self) -> dict[str, Any]:
        """Return everything, the arrays included, as Python's own types."""
        return super().to_dict() | plain({name: getattr(self, name) for name in _arrays(type(self))})


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MomentReport(ArrayReport):
    """A `Report` with the times `t` (n,), the `mean` (n, d) and the `covariance` (n, d, d)."""

    t: Array
    mean: Array
    covariance: Array
