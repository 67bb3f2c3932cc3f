"""A program as a forward model."""

import math
import os
import tempfile
import uuid
import warnings
from collections.abc import Sequence
from copy import copy
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._basics import Array, checked_names, checks, listed
from ..._basics.intake import Axis
from ..._problem.model.lease import is_abandoned
from ..._problem.model.simulator import Simulator
from ..arrays.array_file import checked_options, read_quietly
from ..tables.summaries import CUT_SHORT
from ..tables.text_table import Request
from . import process, workspace


class ProgramError(RuntimeError):
    """A run of a `Program` has failed."""


class Program(Simulator):
    """A simulator that reads input files and writes an output file, as the `forward` of a `Problem`.

    Each run copies `folder` to a temporary one, replaces every ``{{name}}`` in the templates and in the command by that
    unknown's value, to full precision, and runs the command there. No shell is involved, and `folder` is never changed.
    It pickles, so it works with any executor whose workers can read `folder`.

    A run has failed if its exit code is not zero, if it times out, or if its output is missing, unreadable or too
    short. The call then raises RuntimeError with the end of the error output, which ``failed="resample"`` forgives.
    The folders of the first three such runs are kept, and the message says where. A timeout or Ctrl-C also ends the
    processes that the program has started.

    Parameters
    ----------
    command : list of str
        The program and its arguments. A relative path, such as "./sim", is looked for in the copy.
    folder : path, optional
        All that a run needs. Without it, a run starts in an empty folder.
    names : list of str
        Those of the unknowns, in their order. They become the problem's.
    templates : list of paths, optional
        The files within `folder` that have placeholders.
    output : path, optional
        The file that it writes, in any format that a problem file reads. One that is already in `folder` is not
        used. By default, what the program prints is read.
    timeout : float, optional
        The seconds that one run may take.
    **options
        For reading the output: `columns`, `skip_rows` and the others of `read_table`; or `key`, for .npz and .mat.
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        folder: str | os.PathLike[str] | None = None,
        names: Sequence[str],
        templates: Sequence[str | os.PathLike[str]] = (),
        output: str | os.PathLike[str] | None = None,
        timeout: float | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(command, list | tuple) or not all(isinstance(word, str | os.PathLike) for word in command):
            raise TypeError(f'command must be a list of strings, such as ["./sim", "-q"], not {command!r}.')
        if not command or names is None:
            raise ValueError("A Program needs a command, and names for the unknowns.")
        self._command, self.names = [os.fspath(word) for word in command], checked_names(names) or ()
        # A model may change the working directory.
        self._folder = None if folder is None else Path(folder).expanduser().resolve()
        files = [templates] if isinstance(templates, str | os.PathLike) else templates
        self._templates = [workspace.inner_path(file, "Each of templates") for file in files]
        self._output = workspace.inner_path(process.STDOUT if output is None else output, "output")
        self._timeout = math.inf if timeout in (None, math.inf) else checks.number(timeout, "timeout")
        self._options, self._entries = checked_options(options), 0
        self._failures = f"enkf-dae-failed-{uuid.uuid4().hex[:12]}"
        self._check_files()
        self._check_placeholders()

    def __call__(self, u: ArrayLike) -> Array:
        """Run the program for one member (d,), and return its output. A single row or column is a vector."""
        member = checks.vector(u, "u", len(self.names), along=Axis(list(self.names), "names"))
        if is_abandoned():
            raise ProgramError("The program was not started, since its result is no longer awaited.")
        with tempfile.TemporaryDirectory(prefix="enkf-dae-run-", ignore_cleanup_errors=True) as place:
            folder = Path(place)
            command = self._prepare(folder, dict(zip(self.names, member.tolist(), strict=True)))
            found = process.run(command, folder, self._timeout) or self._read(folder)
            if not isinstance(found, str):
                return found
            message = f"The program {found}.{process.last_words(folder)}"
            raise ProgramError(
                message + ("" if is_abandoned() else workspace.keep(folder, folder.parent / self._failures))
            )

    def __repr__(self) -> str:
        return f"Program({self._command})"

    def _serving(self, names: tuple[str, ...], entries: int) -> Self:
        served = copy(self)
        served.names, served._entries = names, entries
        return served

    def _check_files(self) -> None:
        folder, program = self._folder, Path(self._command[0])
        if folder is not None and not folder.is_dir():
            raise ValueError(f"folder must be an existing folder, which {folder} is not.")
        if folder is not None and Path(tempfile.gettempdir()).resolve().is_relative_to(folder):
            raise ValueError(f"Each run copies {folder}, which holds the temporary files. Give it a folder of its own.")
        if self._output in self._templates:
            raise ValueError(f"output is the template {self._output}, so a run that writes nothing would go unnoticed.")
        is_own = self._command[0] != program.name and not program.is_absolute()
        for file in [*self._templates, *([workspace.inner_path(program, "The program")] if is_own else [])]:
            if folder is None or not (folder / file).is_file():
                raise ValueError(f"There is no file {file} in folder, which is {folder}.")

    def _check_placeholders(self) -> None:
        texts = {"command": os.fsencode(" ".join(self._command))}
        texts |= {str(file): (self._folder / file).read_bytes() for file in self._templates if self._folder}
        found = {name: place for place, text in texts.items() for name in workspace.placeholders(text)}
        for name in filter(str.isidentifier, found):
            checks.choice(name, f"The placeholder in {found[name]}", self.names)
        if unused := [f"{{{{{name}}}}}" for name in self.names if name not in found]:
            raise ValueError(f"Neither templates nor command has {listed(unused)}, so the program would not get it.")

    def _prepare(self, folder: Path, values: dict[str, float]) -> list[str]:
        """Fill a run's folder, and return its command."""
        if self._folder is not None:
            if not self._folder.is_dir():
                raise ProgramError(f"The folder {self._folder} is not there. Every worker must be able to read it.")
            workspace.copy_folder(self._folder, folder)
        (folder / self._output).unlink(missing_ok=True)
        for file in map(folder.joinpath, self._templates):
            file.write_bytes(workspace.filled(file.read_bytes(), values))
        program, *rest = (os.fsdecode(workspace.filled(os.fsencode(word), values)) for word in self._command)
        return [program if program == Path(program).name else str(folder / program), *rest]

    def _read(self, folder: Path) -> Any:
        """Return the output, or what is wrong with it."""
        if not (path := folder / self._output).is_file():
            return f"wrote no {self._output}"
        try:
            contents = read_quietly(path, Request(gaps=True, is_complex=True), **self._options)
        except ValueError as error:
            return f"wrote an output that cannot be read: {str(error).removeprefix(f'{folder}{os.sep}')}"
        for doubt in contents.doubts:
            if doubt.endswith(CUT_SHORT) and contents.lines is not None:
                return f"left its output unfinished: {doubt}"
            # Without the folder's name, so that Python shows it once and not for every run.
            warnings.warn(f"{self._output}: {doubt}", stacklevel=1)
        values = contents.values.toarray() if sparse.issparse(contents.values) else contents.values
        if values.size < self._entries:
            return f"wrote only {values.size} of the {self._entries} values"
        return np.ravel(values) if checks.is_flat(values) else contents.labelled() if self._entries else values
