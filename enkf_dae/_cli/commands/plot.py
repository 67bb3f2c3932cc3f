"""``enkf-dae plot``: draw a saved result."""

from pathlib import Path

import click

from ..._basics import Array, checks, unknowns_axis
from ..._basics.intake import Axis
from ..._files.arrays.array_file import read_contents
from ..._files.tables.text_table import Request
from ..._results.loading import load
from ..command import Command
from ..output import FIGURES, Folder, out_option, protect, summarize

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command(cls=Command)
@click.argument("result", metavar="RESULT.npz", type=_FILE)
@click.option("--truth", type=_FILE, help="A vector of the true unknowns, to draw beside the estimate.")
@click.option("--grid", type=_FILE, help="A vector of the place of each unknown.")
@out_option("enkf-dae-plot")
def plot(result: Path, truth: Path | None, grid: Path | None, out: Path) -> None:
    """Draw a saved result, or the checkpoint of a run that is still going."""
    solution = load(result)
    vectors = [_vector(path, solution.ensemble.shape[2], unknowns_axis(solution.names)) for path in (truth, grid)]
    protect(filter(None, [result, truth, grid]))
    folder = Folder(out)
    folder.check(*folder.figure_files(*FIGURES))
    summarize(solution)
    folder.solution_figures(solution, *vectors)
    folder.announce()


def _vector(path: Path | None, size: int, unknowns: Axis) -> Array | None:
    return (
        None
        if path is None
        else checks.vector(read_contents(path, Request()).labelled(), str(path), size, along=unknowns)
    )
