"""Join the tables of several runs of one study."""

from collections.abc import Sequence
from statistics import median
from typing import Any

Row = dict[str, Any]


def joined(tables: Sequence[Sequence[Row]]) -> list[Row]:
    """Return a row for each that any table has, with the medians and ranges of the numbers that differ."""
    columns = list(dict.fromkeys(name for rows in tables for row in rows for name in row))
    groups = _matched(tables, columns)
    varies = {name for name in columns for rows in groups if any(row.get(name) != rows[0].get(name) for row in rows)}
    found = []
    for rows in groups:
        row: Row = {}
        for name in columns:
            row |= _summed_up(name, [one.get(name) for one in rows]) if name in varies else {name: rows[0].get(name)}
        found.append(row | {"reports": len(rows)})
    return found


def _matched(tables: Sequence[Sequence[Row]], columns: list[str]) -> list[list[Row]]:
    """A table's first columns tell its rows apart. If only numbers differ in them, as Δt may, rows go by position."""

    def keys(rows: Sequence[Row], count: int) -> list[tuple[Any, ...]]:
        return [tuple(str(row.get(name)) for name in columns[:count]) for row in rows]

    counts = (n for n in range(len(columns) + 1) if all(len(set(keys(rows, n))) == len(rows) for rows in tables))
    count = next(counts, len(columns))
    texts = [
        [[value for name in columns[:count] if isinstance(value := row.get(name), str)] for row in rows]
        for rows in tables
    ]
    # A setting that the user swept, such as rtol, recurs; so where some do and some do not, the sweeps were unlike.
    shared = set.intersection(*(set(keys(rows[1:], count)) for rows in tables))
    if not shared and all(own == texts[0] for own in texts):
        return [list(rows) for rows in zip(*tables, strict=True)]
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for rows in tables:
        for key, row in zip(keys(rows, count), rows, strict=True):
            groups.setdefault(key, []).append(row)
    return list(groups.values())


def _summed_up(name: str, values: list[Any]) -> Row:
    """A median of only some of the runs would hide those that failed, so the number of the others is noted."""
    known = [value for value in values if value is not None]
    if not known:
        return {name: None}
    if not all(isinstance(value, int | float) and not isinstance(value, bool) for value in known):
        return {name: ", ".join(dict.fromkeys(f"{v:.3g}" if isinstance(v, float) else str(v) for v in known))}
    missing = {f"{name}_missing": len(values) - len(known)} if len(known) < len(values) else {}
    return {name: median(known), f"{name}_min": min(known), f"{name}_max": max(known), **missing}
