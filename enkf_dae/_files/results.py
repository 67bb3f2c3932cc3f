"""A solution as plain files, for spreadsheets and scripts."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .._run.solution import INEQUALITY_HISTORY, Solution, has_pushes
from .digits import held


def write_estimate(solution: Solution, path: Path) -> None:
    """Write one row for each unknown, with statistics over the last ensemble. If verified, only digits that hold."""
    u = solution.ensemble[-1]
    statistics = {"mean": u.mean(axis=0), "std": u.std(axis=0), "min": u.min(axis=0), "max": u.max(axis=0)}
    columns = {"unknown": np.arange(u.shape[1]), **statistics, "estimate": solution.estimate}
    if solution.standard_errors is not None:
        columns["standard_error"] = solution.standard_errors
    if solution.error is None:
        _write_columns(columns, path)
        return
    lines = [",".join([*columns, "error"])]
    for (unknown, *values), error in zip(zip(*columns.values(), strict=True), solution.error[-1], strict=True):
        texts, bounds = zip(*(held(value, error) for value in values), strict=True)
        lines.append(",".join([str(unknown), *texts, f"{max(bounds):g}"]))
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def write_ensemble(solution: Solution, path: Path) -> None:
    """Write the last ensemble, one member in each row, as a problem file reads it."""
    _write_columns({"u": solution.ensemble[-1]}, path)


def write_history(solution: Solution, path: Path) -> None:
    """Write one row for the start and one for each step."""
    unused = () if has_pushes(solution) else INEQUALITY_HISTORY
    _write_columns({name: column for name, column in vars(solution.history).items() if name not in unused}, path)


def write_summary(solution: Solution, path: Path) -> None:
    """Write how the run ended, what it cost and how it was made, as JSON."""
    summary = {
        "converged": solution.converged,
        "estimate": solution.estimate.tolist(),
        "error": _last_bounds(solution.error),
        "multiplier_error": _last_bounds(solution.multiplier_error),
        "warnings": solution.warnings,
        "success": solution.success,
        "status": solution.status,
        "message": solution.message,
        "t": float(solution.t[-1]),
        "stats": asdict(solution.stats),
        "options": solution.options,
        "versions": solution.versions,
    }
    if solution.standard_errors is not None:
        summary["standard_errors"] = _last_bounds([solution.standard_errors])
        summary |= {"chi_square": solution.chi_square, "degrees_of_freedom": solution.degrees_of_freedom}
    if has_pushes(solution):
        for kind in ("inequality", "bound"):
            summary[f"mean_{kind}_multipliers"] = getattr(solution, f"{kind}_multipliers")[-1].mean(axis=0).tolist()
            summary[f"{kind}_multiplier_error"] = _last_bounds(getattr(solution, f"{kind}_multiplier_error"))
    path.write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")


def _last_bounds(bounds: Any) -> list[float | None] | None:
    """JSON has no infinity, so an unknown bound is null."""
    return None if bounds is None else [bound if np.isfinite(bound) else None for bound in bounds[-1].tolist()]


def _write_columns(arrays: dict[str, Any], path: Path) -> None:
    """Write CSV that reads back exactly. A matrix gives the columns name_0, name_1 and so on."""
    names = []
    for name, array in arrays.items():
        names += [name] if array.ndim == 1 else [f"{name}_{index}" for index in range(array.shape[1])]
    np.savetxt(path, np.column_stack(list(arrays.values())), "%.17g", ",", header=",".join(names), comments="")
