"""Keep exceptions away from a compiled library, which would print, swallow or replace them."""

import signal
import threading
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

#: The signals whose handlers commonly raise: Ctrl-C, a batch system's end of time, and an alarm.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, name)]


class Shield:
    """A context that holds the first exception from a callback, and raises it on leaving.

    A signal's handler can raise at any line, also on the way into a callback, where no `try` reaches. So
    the handlers are wrapped too. Within `call` they still raise at once, which ends a long model run.
    """

    holds_errors = True

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self._open, self._handlers = False, dict[int, Any]()

    def __enter__(self) -> "Shield":
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if callable(handler := signal.getsignal(number)):
                    self._handlers[number] = handler
                    signal.signal(number, self._on_signal)
        return self

    def __exit__(self, *details: object) -> None:
        self._open = True
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._on_signal:
                signal.signal(number, handler)
        try:
            if self.error is not None:
                raise self.error
        finally:
            self.error = None

    def call(self, action: Callable[[], T], fallback: T) -> T:
        """Return `action()`, or `fallback` once anything has raised."""
        if self.error is None:
            try:
                try:
                    self._open = True
                    return action()
                finally:
                    self._open = False
            except BaseException as error:
                self.error = error
        return fallback

    def _on_signal(self, number: int, frame: Any) -> None:
        try:
            self._handlers[number](number, frame)
        except BaseException as error:
            if self._open:
                raise
            self.error = error


class NoShield(Shield):
    """For a library that lets exceptions through."""

    holds_errors = False

    def __enter__(self) -> Shield:
        return self

    def call(self, action: Callable[[], T], fallback: T) -> T:
        return action()
