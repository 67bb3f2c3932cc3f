"""``enkf-dae score``: the errors of a result from another program."""

from pathlib import Path
from typing import Any

import click
import numpy as np

from ..._basics import Array, checks
from ..._files.arrays.array_file import read_array
from ..cases import Case, case_options
from ..command import Command
from ..methods import read_method, reference_options
from ..output import Folder, out_option, protect


@click.command(cls=Command)
@case_options(members=5, dimension=16, t_final=1.0)
@click.option(
    "--result",
    required=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="An array file with one member in each row.",
)
@reference_options("1e-10")
@out_option("enkf-dae-score")
def score(case: Case, result: Path, reference: tuple[str, str] | None, out: Path, **options: Any) -> None:
    """Measure the errors of a result that another program computed from the same start.

    The result has J rows of d unknowns: the members at the final time. For a path, it has J rows for each
    time, with the time in a first column.
    """
    from ... import plots, studies

    if case.executor is not None:
        raise ValueError("--workers and --scheduler do not apply to score, which makes only its reference.")
    times, members = _read(result, case)
    protect([result])
    folder = Folder(out)
    folder.check("score.json", "score-path.csv", *folder.figure_files("score"))
    options["reference"] = reference and [read_method(text) for text in reference]
    report = studies.score(case.problem, case.ensemble, times, members, **case.flow, **options)
    click.echo(report)
    folder.report("score", report)
    folder.figure("score", plots.score(report))
    folder.announce()


def _read(path: Path, case: Case) -> tuple[Array, Array]:
    table, (count, size) = checks.finite_array(read_array(path), str(path)), case.ensemble.shape
    if table.shape == (count, size):
        return np.array([case.t_final]), table[None]
    if table.ndim != 2 or table.shape[1] != size + 1 or len(table) % count:
        raise ValueError(
            f"{path} has shape {table.shape}. It must have {count} rows of {size} unknowns, or {count} rows for "
            "each time with the time in a first column."
        )
    blocks = table[np.argsort(table[:, 0], kind="stable")].reshape(-1, count, size + 1)
    if np.ptp(blocks[:, :, 0], axis=1).any():
        raise ValueError(f"{path} must have exactly {count} rows for each time in its first column.")
    return blocks[:, 0, 0], blocks[:, :, 1:]
