"""Run a command to its end, or end it together with all that it has started."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from ..._problem.model.lease import is_abandoned

#: The files in a run's folder that take what it prints.
STDOUT, STDERR = "enkf-dae-stdout.txt", "enkf-dae-stderr.txt"
#: This variable holds a run's folder, and marks even those of its processes that have lost their parent.
_MARK = "ENKF_DAE_RUN"
#: The seconds between looks at the clock and at the caller, which keep Ctrl-C prompt.
_LOOK = 0.1
#: The end of a log that is quoted in a message, in bytes.
_QUOTED = 500

# A process that another thread is starting holds our open files for a moment, and a program that is open for writing
# cannot be run. Taking turns lets that moment pass.
_starting = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _starting.release() if _starting.locked() else None)


def run(command: Sequence[str], folder: Path, timeout: float) -> str | None:
    """Return how it failed, if it did. It stays in our process group, where a terminal's signals reach it."""
    with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as errors, _starting:
        try:
            environment = os.environ | {_MARK: str(folder), "PWD": str(folder)}
            process = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=errors, env=environment
            )
        except OSError as error:
            return f"could not be started ({error.strerror})"
    try:
        return _awaited(process, timeout)
    finally:
        if process.returncode != 0:
            _end(process, str(folder))


def last_words(folder: Path) -> str:
    """Return a sentence with the end of the error output, or else of the ordinary one."""
    for name, title in ((STDERR, "error output"), (STDOUT, "output")):
        with suppress(OSError), (folder / name).open("rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - _QUOTED, 0))
            if text := " ".join(log.read(_QUOTED).decode(errors="replace").split()):
                return f' Its {title} ends with "{"".join(filter(str.isprintable, text))}".'
    return ""


def _awaited(process: subprocess.Popen[bytes], timeout: float) -> str | None:
    deadline = time.monotonic() + timeout
    while process.returncode is None:
        if (left := deadline - time.monotonic()) <= 0:
            return f"was ended at its timeout of {timeout:g} s"
        if is_abandoned():
            return "was ended, since its result is no longer awaited"
        with suppress(subprocess.TimeoutExpired):
            process.wait(min(left, _LOOK))
    if process.returncode < 0:
        return f"was killed by signal {-process.returncode} ({signal.strsignal(-process.returncode)})"
    return f"ended with exit code {process.returncode}" if process.returncode else None


def _end(process: subprocess.Popen[bytes], mark: str) -> None:
    """A process may start another while it is being ended, so look until none is left."""
    ended: set[psutil.Process] = set()
    while found := _family(process, mark) - ended:
        for member in found:
            with suppress(psutil.Error):
                member.kill()
        ended |= found
    process.wait()


def _family(process: subprocess.Popen[bytes], mark: str) -> set[psutil.Process]:
    found = set()
    with suppress(psutil.Error):
        if process.returncode is None:
            found = {leader := psutil.Process(process.pid), *leader.children(recursive=True)}
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            if (other := psutil.Process(pid)).environ().get(_MARK) == mark:
                found.add(other)
    return found
