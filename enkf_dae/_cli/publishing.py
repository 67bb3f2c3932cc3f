"""Put the files of one command into a folder all at once, and account for those of earlier ones."""

import hashlib
import json
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .._basics.machine.replacing import replacing

#: It lists, for each file that we wrote, the command and a hash of the content.
_LEDGER = ".enkf-dae"
#: It vouches for the files beside it, so it goes first and comes last.
_SUMMARY = "summary.json"
#: The names of our results, by which those that no ledger lists are recognised.
_OURS = re.compile(
    r"(result|summary|estimate|ensemble|history|fit|score|compare|orders|work-precision|errors|costs|drift|step-sizes"
    r"|diagnostics|spectrum|differentiation|conditioning|sweep|gronwall|solution)(-[\w-]+)?\.(npz|json|csv|png|pdf|svg|tex)"
)


class Publisher:
    """Files are written in a hidden folder, and moved out of it by `publish`."""

    def __init__(self, folder: Path, command: str) -> None:
        self.folder, self._command = folder, command
        self.names: list[str] = []
        self._aside: Path | None = None

    def aside(self, name: str) -> Path:
        """Return the place at which to write a file."""
        self._aside = self._aside or Path(tempfile.mkdtemp(prefix=".unfinished-", dir=self.folder))
        self.names.append(name)
        return self._aside / name

    def has_written(self, name: str) -> bool:
        """Tell whether the file of this name in the folder is listed as ours."""
        return name in self._ledger()

    def publish(self, spared: Collection[Path]) -> tuple[list[str], list[str]]:
        """Return the stale files that were removed, and those that stay. `spared` files are neither.

        Only what the same command wrote, and nobody has changed since, is removed.
        """
        ledger, aside = self._ledger(), self._aside or self.folder
        files = [path for path in sorted(self.folder.iterdir()) if path.is_file() and path.resolve() not in spared]
        others = [path.name for path in files if path.name not in self.names]
        stale = [name for name in others if name in ledger and ledger[name] == self._entry(self.folder / name)]
        left = [name for name in others if name not in stale and (name in ledger or _OURS.fullmatch(name))]
        ledger = {path.name: ledger[path.name] for path in self.folder.iterdir() if path.name in ledger.keys() - stale}
        ledger |= {name: self._entry(aside / name) for name in self.names}
        with _uninterrupted():
            with replacing(self.folder / _LEDGER) as file:
                file.write(json.dumps(ledger, indent=1).encode())
            for name in [_SUMMARY] * (_SUMMARY in self.names) + stale:
                (self.folder / name).unlink(missing_ok=True)
            for name in sorted(self.names, key=_SUMMARY.__eq__):
                _move(aside / name, self.folder / name)
        return stale, left

    def close(self, precious: str) -> Path | None:
        """Remove what was not published. If that includes the file `precious`, keep it, and return its path."""
        if self._aside is None:
            return None
        with suppress(OSError):
            for path in self._aside.iterdir():
                if path.name != precious:
                    path.unlink()
            self._aside.rmdir()
        return kept if (kept := self._aside / precious).exists() else None

    def _entry(self, path: Path) -> list[str]:
        with path.open("rb") as file:
            return [self._command, hashlib.file_digest(file, "sha256").hexdigest()]

    def _ledger(self) -> dict[str, list[str]]:
        with suppress(OSError, ValueError, TypeError, RecursionError):
            return dict(json.loads((self.folder / _LEDGER).read_bytes()))
        return {}


def _move(source: Path, target: Path) -> None:
    if target.is_symlink():
        with source.open("rb") as content, replacing(target) as file:
            shutil.copyfileobj(content, file)
        source.unlink()
    else:
        with source.open("rb+") as written:
            os.fsync(written.fileno())
        source.replace(target)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.signal(number, lambda number, frame: caught.append(number)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        for arrived in caught[:1]:
            signal.raise_signal(arrived)
