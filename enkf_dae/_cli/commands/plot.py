"""``enkf-dae plot``: draw a saved result."""

from pathlib import Path

import click

from ..._basics import Array, checks, unknowns_axis
from ..._basics.intake import Axis
from ..._files.arrays.array_file import read_contents
from ..._files.tables.text_table import Request
from ..._results.loading import load
from ..._results.samples import Samples
from ..command import Command
from ..output import FIGURES, SAMPLES_FIGURES, Folder, out_option, protect, summarize, summarize_samples

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command(cls=Command)
@click.argument("result", metavar="RESULT.npz", type=_FILE)
@click.option("--truth", type=_FILE, help="A vector of the true unknowns, to draw beside the estimate.")
@click.option("--grid", type=_FILE, help="The place of each unknown: a vector, or for samples two columns.")
@out_option("enkf-dae-plot")
def plot(result: Path, truth: Path | None, grid: Path | None, out: Path) -> None:
    """Draw a saved result, or the checkpoint of a run that is still going."""
    solution = load(result)
    is_sampled, unknowns = isinstance(solution, Samples), unknowns_axis(solution.names)
    size = (solution.samples if is_sampled else solution.ensemble).shape[-1]
    vectors = [_vector(truth, size, unknowns), _vector(grid, size, unknowns, may_pair=is_sampled)]
    protect(filter(None, [result, truth, grid]))
    folder = Folder(out)
    folder.check(*folder.figure_files(*(SAMPLES_FIGURES if is_sampled else FIGURES)))
    (summarize_samples if is_sampled else summarize)(solution)
    (folder.samples_figures if is_sampled else folder.solution_figures)(solution, *vectors)
    folder.announce()


def _vector(path: Path | None, size: int, unknowns: Axis, may_pair: bool = False) -> Array | None:
    if path is None:
        return None
    given = read_contents(path, Request()).labelled()
    if may_pair and given.shape == (size, 2):
        return checks.finite_array(given, str(path))
    return checks.vector(given, str(path), size, along=unknowns)
