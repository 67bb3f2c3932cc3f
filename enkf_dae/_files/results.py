"""A solution as plain files, for spreadsheets and scripts."""

import csv
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .._basics import for_csv
from .._results.parts import INEQUALITY_HISTORY, stacked_of
from .._results.samples import Samples
from .._results.solution import Solution, has_inequality_multipliers
from .digits import held


def write_estimate(solution: Solution, path: Path) -> None:
    """Write one row for each unknown, with statistics over the last ensemble. If verified, only digits that hold."""
    u = solution.ensemble[-1]
    statistics = {"mean": u.mean(axis=0), "std": u.std(axis=0), "min": u.min(axis=0), "max": u.max(axis=0)}
    columns = {"unknown": np.arange(u.shape[1]), **statistics, "estimate": solution.estimate}
    if solution.standard_errors is not None:
        columns["standard_error"] = solution.standard_errors
    header, rows = list(columns), [[f"{value:.17g}" for value in row] for row in zip(*columns.values(), strict=True)]
    if solution.error is not None:
        header.append("error")
        for row, error in zip(rows, solution.error[-1], strict=True):
            texts, bounds = zip(*(held(float(value), error) for value in row[1:]), strict=True)
            row[1:] = *texts, f"{max(bounds):g}"
    for row, name in zip([header, *rows], ["name", *solution.names] if solution.names else (), strict=False):
        row.append(for_csv(name))
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def write_ensemble(solution: Solution, path: Path) -> None:
    """Write the last ensemble, one member in each row, as a problem file reads it."""
    u = solution.ensemble[-1]
    _write_columns({"u": u} if solution.names is None else dict(zip(solution.names, u.T, strict=True)), path)


def write_fit(solution: Solution | Samples, path: Path) -> None:
    """Write one row for each datum that was fitted."""
    fit, layout = stacked_of(solution.prediction)
    assert fit.noise_std is not None
    axes = {1: ["datum"], 2: ["row", "column"]}.get(fit.index.shape[1])
    places = {"index": fit.index} if axes is None else dict(zip(axes, fit.index.T, strict=True))
    values = {"data": fit.data, "prediction": fit.mean, "noise_std": fit.noise_std}
    values["weighted_residual"] = (fit.data - fit.mean) / fit.noise_std
    values |= {"low": fit.low, "high": fit.high} if isinstance(solution, Samples) else {}
    _write_columns(places | values, path, {} if layout is None else layout.labels())


def write_history(solution: Solution, path: Path) -> None:
    """Write one row for the start and one for each step."""
    unused = () if has_inequality_multipliers(solution) else INEQUALITY_HISTORY
    _write_columns({name: column for name, column in vars(solution.history).items() if name not in unused}, path)


def write_summary(solution: Solution, path: Path) -> None:
    """Write how the run ended, what it cost and how it was made, as JSON."""
    summary = {
        "converged": solution.converged,
        "names": solution.names,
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
        summary |= {} if solution.noise_scale is None else {"noise_scale": solution.noise_scale}
    if has_inequality_multipliers(solution):
        for kind in ("inequality", "bound"):
            summary[f"mean_{kind}_multipliers"] = getattr(solution, f"{kind}_multipliers")[-1].mean(axis=0).tolist()
            summary[f"{kind}_multiplier_error"] = _last_bounds(getattr(solution, f"{kind}_multiplier_error"))
    path.write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")


def write_samples(post: Samples, path: Path) -> None:
    """Write one sample in each row, as a problem file reads an ensemble."""
    _write_columns(
        {"u": post.samples} if post.names is None else dict(zip(post.names, post.samples.T, strict=True)), path
    )


def write_intervals(post: Samples, path: Path) -> None:
    """Write one row for each unknown, with its central 95% interval."""
    (low, high), size = post.interval(), post.samples.shape[1]
    columns: dict[str, Any] = {
        "unknown": np.arange(size),
        "mean": post.mean,
        "std": post.std,
        "median": np.median(post.samples, axis=0),
    }
    columns |= {"low": low, "high": high}
    columns |= {} if post.r_hat is None else {"effective_size": post.effective_size, "r_hat": post.r_hat}
    _write_columns(columns, path, None if post.names is None else {"name": post.names})


def write_samples_summary(post: Samples, path: Path) -> None:
    fields = ("converged", "names", "warnings", "success", "status", "message", "options", "versions")
    summary = {name: getattr(post, name) for name in fields} | {"draws": len(post.samples), "stats": asdict(post.stats)}
    if post.noise_scale is not None and len(post.noise_scale):
        summary["noise_scale"] = float(np.median(post.noise_scale))
    path.write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")


def _last_bounds(bounds: Any) -> list[float | None] | None:
    """JSON has no infinity, so an unknown bound is null."""
    return None if bounds is None else [bound if np.isfinite(bound) else None for bound in bounds[-1].tolist()]


def _write_columns(arrays: dict[str, Any], path: Path, texts: dict[str, Any] | None = None) -> None:
    """Write CSV that reads back exactly. A matrix gives the columns name_0, name_1 and so on. `texts` come first."""
    names, table = list(texts or ()), np.column_stack(list(arrays.values()))
    for name, array in arrays.items():
        names += [name] if array.ndim == 1 else [f"{name}_{index}" for index in range(array.shape[1])]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(for_csv, names))
        if texts:
            rows = zip(table, *texts.values(), strict=True)
            writer.writerows([*map(for_csv, labels), *(f"{value:.17g}" for value in row)] for row, *labels in rows)
        else:
            np.savetxt(file, table, "%.17g", ",")
