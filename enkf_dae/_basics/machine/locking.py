"""Keep a file to one run. The system drops the lock when its process dies, and a forked child never holds it."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: The system's locks do not keep the threads of one process apart.
_held: dict[tuple[int, Path], object] = {}
#: With its prefix and suffix, the lock's name must stay within a file system's 255 characters.
_NAME_LENGTH = 200
#: A forked child would share these locks, so it closes them.
_open: set[int] = set()


@contextmanager
def locked(path: Path, what: str) -> Iterator[None]:
    """Hold a lock on a hidden file beside `path`, which is itself replaced as it is written. Raises ValueError."""
    target = path.resolve()
    beside, token = target.with_name(f".{target.name[:_NAME_LENGTH]}.lock"), object()
    busy = ValueError(f"{what} {path} is in use by another run. Wait for that to end, or choose another file.")
    if _held.setdefault((os.getpid(), beside), token) is not token:
        raise busy
    try:
        descriptor = _acquire(beside, busy)
        _open.update([] if descriptor is None else [descriptor])
        try:
            yield
        finally:
            _release(descriptor, beside)
    finally:
        del _held[os.getpid(), beside]


def _acquire(path: Path, busy: ValueError) -> int | None:
    """Go without where no lock can be had: in a folder that is read-only, or on a file system without locks."""
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None
        try:
            _lock(descriptor)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                return descriptor
            os.close(descriptor)
            raise busy from None
        # The last holder may have removed the file between our opening and locking it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


def _release(descriptor: int | None, path: Path) -> None:
    if descriptor is not None and descriptor in _open:
        _open.remove(descriptor)
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _lock(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        # Unlike lockf's, this lock outlives another descriptor of the file, as when a model copies its folder.
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _forget() -> None:
    while _open:
        os.close(_open.pop())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
