"""Read Matrix Market files.

SciPy's reader stops silently at a character it does not know, which turns 1.0D-03 into 1. So NumPy reads the entries.
"""

import io
import re
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from ..contents import Contents
from ..limits import DIMENSION, require_room
from ..tables.conversion import load
from ..tables.delimiters import WHITESPACE, split_cells
from ..tables.numerals import Row, convert_cell, detect_decimal, quote

_BANNER = re.compile(
    r"%%?matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|unsigned-integer|pattern|complex)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)"
)
_BANNER_LINE = re.compile(r"^[^\S\n]*%%?matrixmarket.*", re.IGNORECASE | re.MULTILINE)


def has_banner(text: str) -> bool:
    """Tell whether a file announces the format near its top, whatever its name."""
    return _BANNER_LINE.search("\n".join(text[:10_000].split("\n")[:20])) is not None


def read_matrix_market(text: str) -> Contents:
    """Read a coordinate file as a sparse matrix and an array file as a dense one."""
    stream = io.StringIO(text)
    line, coordinate, pattern, symmetry = _read_banner(text, stream)
    size = next(_rows(stream, line), None)
    if size is None:
        raise ValueError(f"line {line}: no size follows the banner; the file is cut short")
    (shape, count), start, width = _read_size(size, coordinate, symmetry), stream.tell(), 2 * coordinate + (not pattern)

    def rows() -> list[Row]:
        return list(_rows(io.StringIO(text[start:]), size.line))

    entries = load(stream, ndmin=2)
    if entries is None or entries.shape[1] != width or not np.isfinite(entries).all():
        entries = _converted(rows(), width)
    if len(entries) != count:
        raise ValueError(f"line {size.line}: the size calls for {count} lines of entries, but {len(entries)} follow")
    if coordinate and (fault := _index_fault(entries[:, :2], np.asarray(entries[:, 2:].all(axis=1)), shape, symmetry)):
        raise ValueError(f"line {rows()[fault[0]].line}: {fault[1]}")
    matrix = _sparse(entries, shape, symmetry) if coordinate else _dense(entries[:, 0], shape, symmetry)
    cut = count and text[-1:].strip()
    return Contents(matrix, doubts=["the last line has no line end; the file may be cut short"] * bool(cut))


def _read_banner(text: str, stream: io.StringIO) -> tuple[int, bool, bool, str]:
    found = _BANNER_LINE.search(text)
    line, match = (
        1 + text.count("\n", 0, found.start() if found else 0),
        found and _BANNER.fullmatch(found[0].strip().lower()),
    )
    if not (found and match):
        raise ValueError(f"line {line}: expected a banner such as '%%MatrixMarket matrix coordinate real general'")
    if match[2] == "complex":
        raise ValueError(f"line {line}: the matrix is complex; save its real and imaginary parts apart")
    stream.seek(min(found.end() + 1, len(text)))
    return line, match[1] == "coordinate", match[2] == "pattern" and match[1] == "coordinate", match[3]


def _rows(stream: io.StringIO, above: int) -> Iterator[Row]:
    for line, whole in enumerate(iter(stream.readline, ""), above + 1):
        if (text := whole.partition("%")[0].strip()) and not text.startswith("# "):
            yield Row(line, text, split_cells(text, WHITESPACE))


def _read_size(size: Row, coordinate: bool, symmetry: str) -> tuple[tuple[int, int], int]:
    """Return the shape, and the number of entries."""
    names = ["rows", "columns", "entries"][: 2 + coordinate]
    if len(size.cells) != len(names) or not all(re.fullmatch("[0-9]{1,15}", cell) for cell in size.cells):
        raise ValueError(f"line {size.line}: expected the numbers of {', '.join(names)}: {quote(size.text)}")
    height, width, *stated = map(int, size.cells)
    if not height or not width or (symmetry != "general" and height != width):
        raise ValueError(f"line {size.line}: a {symmetry} matrix cannot be {height} by {width}")
    if max(height, width) > DIMENSION:
        raise ValueError(f"line {size.line}: {height} by {width} is beyond the limit of {DIMENSION:,} rows or columns")
    require_room(8.0 * height, "the matrix")
    dense = {"general": height * width, "skew-symmetric": height * (height - 1) // 2}
    return (height, width), stated[0] if stated else dense.get(symmetry, height * (height + 1) // 2)


def _converted(rows: list[Row], width: int) -> np.ndarray:
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(f"line {row.line}: expected {width} number(s), not {quote(row.text)}")
    try:
        decimal = detect_decimal(rows, [width - 1], point_is_usual=True) if rows else "."
    except ValueError:
        decimal = "."  # The format's own mark, under which the doubtful entry is refused below.
    entries = np.empty((len(rows), width))
    for entry, row in zip(entries, rows, strict=True):
        try:
            entry[:] = [convert_cell(cell, decimal) for cell in row.cells]
        except ValueError as error:
            raise ValueError(f"line {row.line}: {error}") from None
    return entries


def _index_fault(
    indices: np.ndarray, nonzero: np.ndarray, shape: tuple[int, int], symmetry: str
) -> tuple[int, str] | None:
    for row, axis in np.argwhere((indices < 1) | (indices > shape) | (indices != np.floor(indices)))[:1]:
        return row, f"the index '{indices[row, axis]:g}' is not between 1 and {shape[axis]}"
    i, j = indices.astype(np.int64).T
    for row in np.flatnonzero((i == j) & nonzero & (symmetry == "skew-symmetric"))[:1]:
        return row, "a skew-symmetric matrix has zeros on its diagonal; remove the entry, or correct the banner"
    if symmetry == "general" or not ((i < j).any() and (i > j).any()):
        return None
    # Each entry is mirrored, so a pair that is listed twice would be doubled.
    for row in np.flatnonzero((i != j) & np.isin(i * (shape[0] + 1) + j, j * (shape[0] + 1) + i))[-1:]:
        return row, (
            f"a {symmetry} file lists both ({i[row]}, {j[row]}) and ({j[row]}, {i[row]}); "
            "keep one triangle, or write 'general' in the banner"
        )
    return None


def _sparse(entries: np.ndarray, shape: tuple[int, int], symmetry: str) -> sparse.csr_array:
    i, j = entries[:, :2].astype(np.int64).T - 1
    values = entries[:, 2] if entries.shape[1] > 2 else np.ones(len(i))
    if symmetry != "general":
        off, sign = i != j, -1 if symmetry == "skew-symmetric" else 1
        i, j, values = np.append(i, j[off]), np.append(j, i[off]), np.append(values, sign * values[off])
    return sparse.csr_array((values, (i, j)), shape)


def _dense(values: np.ndarray, shape: tuple[int, int], symmetry: str) -> np.ndarray:
    """The entries run down the columns, from the diagonal if only one triangle is given."""
    if symmetry == "general":
        return np.ascontiguousarray(values.reshape(shape, order="F"))
    skew, matrix = symmetry == "skew-symmetric", np.zeros(shape)
    columns, rows = np.triu_indices(shape[0], int(skew))
    matrix[columns, rows], matrix[rows, columns] = -values if skew else values, values
    return matrix
