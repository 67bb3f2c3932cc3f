"""The limits on what is read, so that an absurd input is refused at once."""

from __future__ import annotations

from pathlib import Path

from .._basics.memory import require_memory

#: The most bytes of a problem file, and of a stream whose size is not known beforehand.
TOML_BYTES, _STREAM_BYTES = 32_000_000, 256_000_000
#: The deepest nesting in a problem file, the most rows or columns of a matrix, and the most cells of a sheet.
NESTING, DIMENSION, SHEET_CELLS = 32, 100_000_000, 20_000_000
#: The memory that reading takes, for each byte of a file or of an unpacked archive; and for each cell of text that has
#: to be examined on its own.
_PER_BYTE, PER_CELL = 4.0, 150.0


def require_room(size: float, what: str = "reading the file") -> None:
    """Raise ValueError unless content of this many bytes can be read."""
    require_memory(_PER_BYTE * size / 8, what, "Save less of it.")


def read_bytes(path: Path, most: int | None = None) -> bytes:
    size = path.stat().st_size
    limit = most or (size if path.is_file() and size else _STREAM_BYTES)
    require_room(min(size, limit))
    with path.open("rb") as file:
        content = file.read(limit + 1)
    if len(content) > limit:
        raise ValueError(f"the file is larger than the limit of {limit / 1e6:,.0f} MB")
    return content
