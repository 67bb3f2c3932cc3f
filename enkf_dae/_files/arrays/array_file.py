"""Read one array from a NumPy, MATLAB, Matrix Market, Excel or text file."""

import codecs
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from ..._basics import checks
from ..contents import Contents
from ..limits import read_bytes
from ..tables.decoding import decode
from ..tables.options import TableOptions
from ..tables.text_table import Request, read_text_table
from .binaries import read_mat, read_npy, read_npz
from .matrix_market import has_banner, read_matrix_market
from .workbooks import read_sheet

_TABLE_OPTIONS = tuple(option.name for option in fields(TableOptions))
OPTIONS = ("key", "sheet", "encoding", *_TABLE_OPTIONS)
#: NumPy would unpack a file of such a name.
_PACKED = (".gz", ".bz2", ".xz", ".lzma")


def read_array(path: str | os.PathLike[str], **options: Any) -> Any:
    """Return the float64 values, dense or sparse, of which none is missing. A table has two dimensions."""
    contents = read_contents(path, Request(), **options)
    with naming(path):
        contents.refuse_gaps(contents.gaps())
    return contents.values


def read_contents(path: str | os.PathLike[str], request: Request, **options: Any) -> Contents:
    """Read a file with the `OPTIONS`. Doubts are warnings, and a file that can be read in two ways is refused.

    Raises
    ------
    ValueError
        With one line that names the file, the cause and, for text, the line.
    """
    contents = read_quietly(path, request, **options)
    for doubt in contents.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=3)
    return contents


def read_quietly(path: str | os.PathLike[str], request: Request, **options: Any) -> Contents:
    """The same, but the doubts are left to the caller."""
    with naming(path):
        contents = _read(Path(path), request, {name: value for name, value in options.items() if value is not None})
        if contents.values.dtype.kind == "c" and not request.is_complex:
            raise ValueError("the array is complex; save the real and imaginary parts as separate real numbers")
    return contents


def checked_options(options: dict[str, Any]) -> dict[str, Any]:
    """Check them as far as that can be done without the file."""
    for name in options:
        checks.choice(name, "An option for reading the output", OPTIONS)
    TableOptions(*map(options.get, _TABLE_OPTIONS))
    return options


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = "this is a directory, not a file" if os.path.isdir(path) else error.strerror or error
        raise ValueError(f"{path}: {cause}") from error
    except (ValueError, MemoryError) as error:
        raise ValueError(" ".join(f"{path}: {error or 'it does not fit in memory'}".splitlines())) from error


def _read(path: Path, request: Request, options: dict[str, Any]) -> Contents:
    table = TableOptions(*map(options.get, _TABLE_OPTIONS))
    content, suffix = read_bytes(path), path.suffix.lower()
    if not content:
        raise ValueError("the file is empty")
    if suffix == ".npy":
        _allow(options, "a .npy file")
        return Contents(read_npy(content))
    if suffix in (".npz", ".mat"):
        _allow(options, f"a {suffix} file", "key")
        return Contents((read_npz if suffix == ".npz" else read_mat)(content, options.get("key")))
    if suffix in (".xlsx", ".xlsm"):
        _allow(options, "a workbook", "sheet", *set(_TABLE_OPTIONS) - {"delimiter", "decimal"})
        return read_sheet(content, options.get("sheet"), table, request)
    text = decode(content, options.get("encoding"))
    if suffix == ".mtx" or has_banner(text):
        _allow(options, "a Matrix Market file", "encoding")
        return read_matrix_market(text)
    _allow(options, "a text table", "encoding", *_TABLE_OPTIONS)
    is_plain = path.is_file() and suffix not in _PACKED and b"\0" not in content[:1000] and "encoding" not in options
    is_plain = is_plain and not content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return read_text_table(text, table, request, path if is_plain else None)


def _allow(options: dict[str, Any], kind: str, *allowed: str) -> None:
    for name in options:
        if name not in allowed:
            raise ValueError(f"the option {name} does not apply to {kind}; remove it")
