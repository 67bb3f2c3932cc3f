"""Changes to the whole process that last while any run needs them, on whatever thread."""

from __future__ import annotations

import re
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, redirect_stdout
from functools import cache
from typing import Any

_REPORT = re.compile(r"\n\[\w+, Error: -?\d+\] ")


class _Shared:
    """A context that the first of several overlapping users enters, and the last one leaves."""

    def __init__(self, context: Callable[[], AbstractContextManager[Any]]) -> None:
        self._context, self._users, self._stack, self._lock = context, 0, ExitStack(), threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._context())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


class _Filter:
    """A stream that drops scikit-sundae's failure reports. A user's model still prints."""

    def __init__(self, stream: Any) -> None:
        self._stream, self._dropped = stream, False

    def write(self, text: str) -> int:
        ends_report = self._dropped and text == "\n"
        self._dropped = bool(_REPORT.match(text))
        return len(text) if self._dropped or ends_report or self._stream is None else self._stream.write(text)

    def flush(self) -> None:
        if self._stream is not None:
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


without_reports = _Shared(lambda: redirect_stdout(_Filter(sys.stdout)))
one_blas_thread = _Shared(lambda: _thread_pools().limit(limits=1, user_api="blas"))
