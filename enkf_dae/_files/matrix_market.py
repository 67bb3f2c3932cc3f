"""Read Matrix Market files.

SciPy's reader may stop silently at a character it does not know, which turns 1.0D-03
into 1. So every entry is checked and written plainly before SciPy builds the matrix.
"""

from __future__ import annotations

import io
import re
from collections.abc import Sequence

import numpy as np
import scipy.io
from scipy import sparse

from .delimiters import WHITESPACE, split_cells
from .numerals import Row, convert_cell, detect_decimal, quote

_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer|pattern|complex)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)"
)


def has_banner(lines: Sequence[str]) -> bool:
    """Tell whether a file announces the format near its top, whatever its name."""
    return any(map(_is_banner, lines[:20]))


def _is_banner(text: str) -> bool:
    return text.lstrip()[:14].lower().startswith(("%%matrixmarket", "%matrixmarket"))


def read_matrix_market(lines: Sequence[str]) -> np.ndarray | sparse.csr_array:
    """Read a coordinate file as a sparse matrix and an array file as a dense one."""
    start, layout, field, symmetry = _read_banner(lines)
    size, *entries = _split_rows(lines, start)
    shape = _read_size(size, layout, symmetry, len(entries))
    bounds = shape if layout == "coordinate" else ()
    for row in entries:
        _check_entry(row, bounds, has_value=field != "pattern")
    if bounds and symmetry != "general":
        _refuse_mirrored_entries(entries, symmetry)
    banner = f"%%MatrixMarket matrix {layout} {'pattern' if field == 'pattern' else 'real'} {symmetry}"
    body = [" ".join(row.cells) for row in entries] if field == "pattern" else _plain(entries, len(bounds))
    content = "\n".join([banner, " ".join(size.cells), *body, ""]).encode()
    matrix = scipy.io.mmread(io.BytesIO(content), spmatrix=False)
    return sparse.csr_array(matrix, dtype=np.float64) if bounds else np.asarray(matrix, dtype=np.float64)


def _read_banner(lines: Sequence[str]) -> tuple[int, str, str, str]:
    index = next((index for index, text in enumerate(lines) if _is_banner(text)), 0)
    match = _BANNER.fullmatch(lines[index].strip().lower())
    if not match:
        raise ValueError(f"line {index + 1}: expected a banner such as '%%MatrixMarket matrix coordinate real general'")
    if match[2] == "complex":
        raise ValueError(f"line {index + 1}: the matrix is complex; save its real and imaginary parts apart")
    return index + 1, match[1], match[2], match[3]


def _split_rows(lines: Sequence[str], start: int) -> list[Row]:
    texts = enumerate((text.partition("%")[0].strip() for text in lines[start:]), start + 1)
    rows = [Row(line, text, split_cells(text, WHITESPACE)) for line, text in texts if text]
    rows = [row for row in rows if not row.text.startswith("# ")]
    if not rows:
        raise ValueError(f"line {start}: no size follows the banner; the file is cut short")
    return rows


def _is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdigit() and len(cell) < 16


def _read_size(size: Row, layout: str, symmetry: str, found: int) -> tuple[int, int]:
    names = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    if len(size.cells) != len(names) or not all(map(_is_whole, size.cells)):
        raise ValueError(f"line {size.line}: expected the numbers of {', '.join(names)}: {quote(size.text)}")
    height, width, *stated = map(int, size.cells)
    if not height or not width or (symmetry != "general" and height != width):
        raise ValueError(f"line {size.line}: a {symmetry} matrix cannot be {height} by {width}")
    dense = {"general": height * width, "skew-symmetric": height * (height - 1) // 2}
    expected = stated[0] if stated else dense.get(symmetry, height * (height + 1) // 2)
    if found != expected:
        raise ValueError(f"line {size.line}: the size calls for {expected} lines of entries, but {found} follow")
    return height, width


def _check_entry(row: Row, bounds: tuple[int, ...], has_value: bool) -> None:
    expected = len(bounds) + has_value
    if len(row.cells) != expected:
        raise ValueError(f"line {row.line}: expected {expected} number(s), not {quote(row.text)}")
    for cell, bound in zip(row.cells, bounds, strict=False):
        if not (_is_whole(cell) and 1 <= int(cell) <= bound):
            raise ValueError(f"line {row.line}: the index {quote(cell)} is not between 1 and {bound}")


def _refuse_mirrored_entries(entries: Sequence[Row], symmetry: str) -> None:
    """The reader mirrors each entry, so a pair that is listed twice would be doubled."""
    seen = set()
    for row in entries:
        i, j = map(int, row.cells[:2])
        if i != j and (j, i) in seen:
            raise ValueError(
                f"line {row.line}: a {symmetry} file lists both ({i}, {j}) and ({j}, {i}); "
                "keep one triangle, or write 'general' in the banner"
            )
        seen.add((i, j))


def _plain(entries: Sequence[Row], column: int) -> list[str]:
    """Spell the value in `column` of each entry in the one way that SciPy reads exactly."""
    try:
        decimal = detect_decimal(entries, [column], point_is_usual=True)
    except ValueError:
        decimal = "."  # The format's own mark, under which the doubtful entry is refused below.
    lines = []
    for row in entries:
        try:
            lines.append(" ".join([*row.cells[:column], repr(convert_cell(row.cells[column], decimal))]))
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    return lines
