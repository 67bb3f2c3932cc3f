"""``enkf-dae run``: solve the problem in a file."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..._files import results
from ..._files.problems.problem_file import ProblemFile, read_problem
from ..._results.samples import Samples
from ..._results.solution import IntegrationError, Solution
from ..._run.launch import quietly
from ..._sample.sample import sample
from ..._solve.solve import solve
from ..command import Command, one_line
from ..output import (
    FIGURES,
    RESULT,
    SAMPLES_FIGURES,
    Folder,
    absolute,
    out_option,
    protect,
    refuse_input,
    summarize,
    summarize_samples,
    tell,
    verify_option,
)
from ..workers import open_executor, worker_options

_WRITERS = {
    RESULT: Solution.save,
    "summary.json": results.write_summary,
    "estimate.csv": results.write_estimate,
    "ensemble.csv": results.write_ensemble,
    "fit.csv": results.write_fit,
    "history.csv": results.write_history,
}
#: Those for samples. The first two can be written even if there are none.
_SAMPLES_WRITERS: dict[str, Any] = {
    RESULT: Samples.save,
    "summary.json": results.write_samples_summary,
    "samples.csv": results.write_samples,
    "intervals.csv": results.write_intervals,
    "fit.csv": results.write_fit,
}


class Interrupted(click.ClickException):
    exit_code = 130


@click.command(cls=Command)
@click.argument("file", metavar="PROBLEM.toml", type=click.Path(path_type=Path))
@out_option("enkf-dae-run")
@click.option(
    "--checkpoint",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=absolute,
    help="Save the run to this file as it goes. If the file exists, resume from it.",
)
@verify_option
@worker_options
@click.option("--progress/--no-progress", default=None, help="Show a progress bar.  [default: on a terminal]")
def run(
    file: Path,
    out: Path,
    checkpoint: Path | None,
    verify: bool,
    workers: int | None,
    scheduler: str | None,
    progress: bool | None,
) -> None:
    """Solve the problem in a TOML file, and write the result, CSV tables and figures.

    Python files that the problem file names are run. A run that fails or is interrupted still writes
    what it has, and exits with 1 or 130. `enkf-dae init` writes an example.
    """
    content = read_problem(file)
    flows = content.plan.function is solve
    if flows and "t_final" not in content.plan.options:
        raise ValueError(f"{file}: the key 't_final' is missing under [solve].")
    if content.problem.is_linear and (workers is not None or scheduler is not None):
        raise ValueError("--workers and --scheduler do not apply to a linear model, which is applied only once.")
    if verify:
        if not flows:
            raise ValueError(
                "--verify applies to [solve]. The updates of [iterate] are exact, and the others follow no path."
            )
        content.plan.options["verify"] = True
    protect(content.inputs)
    tell(content.notes)
    checkpoint = checkpoint or content.plan.options.get("checkpoint")
    folder = _folder(out, checkpoint, content.plan.function is sample)
    progress = sys.stderr.isatty() if progress is None else progress
    try:
        with _termination_as_interrupt(), open_executor(workers, scheduler) as executor:
            _solve(file, content, folder, checkpoint=checkpoint, executor=executor, progress=progress)
    except KeyboardInterrupt:
        advice = "Repeat the command to resume." if checkpoint else "A run with --checkpoint can be resumed."
        raise Interrupted(f"Interrupted. {advice}") from None


def _folder(out: Path, checkpoint: Path | None, samples: bool) -> Folder:
    """Make the output folder, and check every file that will be written before any work is done."""
    folder = Folder(out)
    names = [
        *(_SAMPLES_WRITERS if samples else _WRITERS),
        *folder.figure_files(*(SAMPLES_FIGURES if samples else FIGURES)),
    ]
    folder.check(*names)
    if checkpoint is not None:
        refuse_input(checkpoint, "Choose another checkpoint.")
        if any(checkpoint.resolve() == (out / name).resolve() for name in names if name != RESULT):
            raise ValueError(f"The checkpoint {checkpoint} would be overwritten by a result. Choose another name.")
        if checkpoint.exists():
            click.echo(f"Found the checkpoint {checkpoint}")
    return folder


def _solve(file: Path, content: ProblemFile, folder: Folder, **options: Any) -> None:
    """Run, and write the results however the run ends."""
    try:
        # Samples warn of all that the summary prints.
        with quietly() if content.plan.function is sample else nullcontext():
            solution = content.plan.function(content.problem, content.ensemble, **(content.plan.options | options))
    except (Exception, KeyboardInterrupt) as error:
        so_far = getattr(error, "solution", None)
        if isinstance(so_far, Solution | Samples):
            _write(so_far, folder, options["checkpoint"])
            if not isinstance(error, IntegrationError):
                error.__notes__[-1] = (
                    "" if isinstance(so_far, Samples) else f"The results end at t = {so_far.t[-1]:.6g}."
                )
        if isinstance(error, ValueError | TypeError):
            raise ValueError(f"{file}: {one_line(error)}") from None
        raise
    _write(solution, folder, options["checkpoint"])


def _write(result: Solution | Samples, folder: Folder, checkpoint: Path | None) -> None:
    """The files come first, since printing may block. If they cannot be written, the summary is all that there is."""
    try:
        if isinstance(result, Samples):
            for name, write in list(_SAMPLES_WRITERS.items())[: None if len(result.samples) else 2]:
                write(result, folder.file(name))
            folder.samples_figures(result)
        else:
            for name, write in _WRITERS.items():
                write(result, folder.file(name))
            folder.solution_figures(result)
        lines = folder.publish(checkpoint)
    except OSError as error:
        raise OSError(f"The results could not be written: {error.strerror or error}.") from None
    finally:
        if isinstance(result, Samples):
            summarize_samples(result)
        else:
            summarize(result)
            if result.constraint_at_mean.size:
                click.echo(f"  |A(mean)|       {np.abs(result.constraint_at_mean[-1]).max():.1e}")
    tell(lines)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM, which batch systems send when time is up, like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
