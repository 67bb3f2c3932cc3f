"""Keep scikit-sundae's failure reports off standard output, without hiding anything else."""

from __future__ import annotations

import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_REPORT = re.compile(r"\n\[\w+, Error: -?\d+\] ")


class _Filter:
    """A stream that drops the library's reports. A user's model, on any thread, still prints."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.users, self._dropped = stream, 0, False

    def write(self, text: str) -> int:
        ends_report = self._dropped and text == "\n"
        self._dropped = bool(_REPORT.match(text))
        return len(text) if self._dropped or ends_report or self.stream is None else self.stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


_lock = threading.Lock()


@contextmanager
def without_reports() -> Iterator[None]:
    """Filter standard output until the last of any overlapping runs has ended."""
    with _lock:
        stream = sys.stdout if isinstance(sys.stdout, _Filter) else _Filter(sys.stdout)
        stream.users += 1
        sys.stdout = stream
    try:
        yield
    finally:
        with _lock:
            stream.users -= 1
            if not stream.users and sys.stdout is stream:
                sys.stdout = stream.stream
