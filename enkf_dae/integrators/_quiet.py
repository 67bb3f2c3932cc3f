"""Drop the failure reports that the SUNDIALS wrappers print. The run reports its failure itself."""

import re
import sys
from contextlib import redirect_stdout
from typing import Any

from .._basics.machine.overlap import SharedContext

_REPORT = re.compile(r"\n\[\w+, Error: -?\d+\] |\[(CVode|IDA) (Warning|Error)\] ")


class _Filter:
    """A stream that drops those reports. A user's model still prints."""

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


without_reports = SharedContext(lambda: redirect_stdout(_Filter(sys.stdout)))
