"""The limits on what is read, so that an absurd input is refused at once."""

from pathlib import Path

from .._basics import require_memory

#: The most bytes of a problem file. Larger arrays belong in files of their own.
TOML_BYTES = 32_000_000
#: The most of a stream, whose size is not known beforehand and may be endless.
_STREAM_BYTES = 256_000_000
#: The deepest nesting in a problem file, well within Python's limit on recursion.
NESTING = 32
#: The most rows or columns of a matrix. Even an empty sparse one takes memory for each.
DIMENSION = 100_000_000
#: The most cells of a sheet, each of which becomes a Python object.
SHEET_CELLS = 20_000_000
#: The memory that reading takes for each byte of a file, or of an unpacked archive.
_PER_BYTE = 4.0
#: And for each cell of text that has to be examined on its own.
PER_CELL = 150.0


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
