"""The copy of a user's folder in which one run takes place."""

import re
import shutil
import stat
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

#: A few failed runs show what is wrong, and more would fill the disk.
_KEPT = 3
_PLACEHOLDER = re.compile(rb"\{\{[ \t]*([^{}\r\n]+?)[ \t]*\}\}")


def inner_path(value: Any, name: str) -> PurePath:
    """Return a path that cannot lead out of a folder."""
    if not isinstance(value, str | PurePath):
        raise TypeError(f"{name} must be a file's name, not {value!r}.")
    path = PurePath(value)
    if path.anchor or ".." in path.parts or not path.parts:
        raise ValueError(f"{name} must name a file within folder, by a relative path, which {str(value)!r} does not.")
    return path


def placeholders(text: bytes) -> list[str]:
    return [found.decode(errors="replace") for found in _PLACEHOLDER.findall(text)]


def filled(text: bytes, values: Mapping[str, float]) -> bytes:
    """Write each value in the place of its name, with the digits that give the same double back."""

    def digits(found: re.Match[bytes]) -> bytes:
        name = found[1].decode(errors="replace")
        return repr(values[name]).encode() if name in values else found[0]

    return _PLACEHOLDER.sub(digits, text)


def copy_folder(source: Path, target: Path, above: Iterable[Path] = ()) -> None:
    """Copy what links point to, so that nothing that is written in the copy can reach the user's files."""
    above = {*above, source.resolve()}
    for entry in source.iterdir():
        copy = target / entry.name
        # A file may vanish meanwhile, as that of a checkpoint does.
        with suppress(FileNotFoundError):
            if entry.is_file():
                shutil.copy2(entry, copy)
                copy.chmod(copy.stat().st_mode | stat.S_IWUSR)
            elif entry.is_dir() and entry.resolve() not in above:
                copy.mkdir()
                copy_folder(entry, copy, above)


def keep(folder: Path, failures: Path) -> str:
    """Move a failed run among the `failures`, if there is room. Return a sentence on that."""
    with suppress(OSError):
        failures.mkdir(mode=0o700, exist_ok=True)
        for number in range(1, _KEPT + 1):
            # Making a folder is atomic, so no two workers take the same.
            with suppress(FileExistsError):
                (place := failures / str(number)).mkdir()
                for entry in folder.iterdir():
                    shutil.move(entry, place)
                return f" Its folder is kept as {place}"
        return f" The first {_KEPT} failed runs are kept in {failures}"
    return ""
