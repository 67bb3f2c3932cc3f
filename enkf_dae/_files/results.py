"""A solution as plain files, for spreadsheets and scripts."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .._run.solution import Solution


def write_estimate(solution: Solution, path: Path) -> None:
    """Write one row for each unknown, with its statistics over the last ensemble."""
    u = solution.ensemble[-1]
    statistics = {"mean": u.mean(axis=0), "std": u.std(axis=0), "min": u.min(axis=0), "max": u.max(axis=0)}
    _write_columns({"unknown": np.arange(u.shape[1]), **statistics}, path)


def write_ensemble(solution: Solution, path: Path) -> None:
    """Write the last ensemble, one member in each row, as a problem file reads it."""
    _write_columns({"u": solution.ensemble[-1]}, path)


def write_history(solution: Solution, path: Path) -> None:
    """Write one row for the start and one for each step."""
    _write_columns(vars(solution.history), path)


def write_summary(solution: Solution, path: Path) -> None:
    """Write how the run ended, what it cost and how it was made, as JSON."""
    summary = {
        "success": solution.success,
        "status": solution.status,
        "message": solution.message,
        "t": float(solution.t[-1]),
        "stats": asdict(solution.stats),
        "options": solution.options,
        "versions": solution.versions,
    }
    path.write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")


def _write_columns(arrays: dict[str, Any], path: Path) -> None:
    """Write CSV that reads back exactly. A matrix gives the columns name_0, name_1 and so on."""
    names = []
    for name, array in arrays.items():
        names += [name] if array.ndim == 1 else [f"{name}_{index}" for index in range(array.shape[1])]
    np.savetxt(path, np.column_stack(list(arrays.values())), "%.17g", ",", header=",".join(names), comments="")
