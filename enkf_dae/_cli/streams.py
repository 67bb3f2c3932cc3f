"""Standard output that cannot cost a run its results."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO


class _Patient:
    """Once a stream fails, as a closed pipe or a full disk does, the rest goes nowhere."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        with self._caught():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._caught():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _caught(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error
            # Python would try again when it exits.
            with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def patient_streams() -> Iterator[None]:
    """Put off a failure of standard output until the command has done its work."""
    out: Any = sys.stdout and _Patient(sys.stdout)
    errors: Any = sys.stderr and _Patient(sys.stderr)
    with redirect_stdout(out), redirect_stderr(errors):
        yield
    if out and isinstance(out.failure, BrokenPipeError):
        raise out.failure
    if out and out.failure:
        raise OSError(f"The files are written, but the summary could not be printed: {out.failure.strerror}.")
