"""Read one array from a NumPy, MATLAB, Matrix Market or text file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from .binaries import read_mat, read_npy, read_npz
from .decoding import decode_lines
from .matrix_market import has_banner, read_matrix_market
from .tables import TableOptions, read_table


def read_array(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    header: bool | None = None,
) -> np.ndarray | sparse.csr_array:
    """Read an array of real numbers, refusing a file that can be read in two ways.

    Parameters
    ----------
    path
        A ``.npy``, ``.npz``, ``.mat`` or ``.mtx`` file. Any other file is a text table.
    key
        The variable in a ``.npz`` or ``.mat`` file. Optional if there is only one.
    columns
        The column or columns of a text table, by header name or by number from 1.
    encoding
        The encoding of a text file that has no byte-order mark.
    delimiter
        One character, ``"tab"`` or ``"whitespace"``. Detected by default.
    decimal
        ``"."`` or ``","``. Detected by default.
    skip_rows
        The number of lines to ignore at the top, counting comments and blank lines.
    header
        Whether the first row after those lines holds names. Detected by default.

    Returns
    -------
    numpy.ndarray or scipy.sparse.csr_array
        The float64 values, which may be infinite but are never NaN. Text gives two
        dimensions, binary files keep their shape, and sparse matrices stay sparse.

    Raises
    ------
    ValueError
        With one line that names the file, the cause and, for text, the line.
    """
    try:
        table = TableOptions(columns, delimiter, decimal, skip_rows, header)
        return _read(Path(path), key, encoding, table)
    except OSError as error:
        cause = "this is a directory, not a file" if os.path.isdir(path) else error.strerror or error
        raise ValueError(f"{path}: {cause}") from error
    except ValueError as error:
        raise ValueError(" ".join(f"{path}: {error}".splitlines())) from error


def _read(path: Path, key: str | None, encoding: str | None, table: TableOptions) -> np.ndarray | sparse.csr_array:
    content, suffix = path.read_bytes(), path.suffix.lower()
    if not content:
        raise ValueError("the file is empty")
    if suffix == ".npy":
        _refuse_options("a .npy file", key=key, encoding=encoding, **vars(table))
        return read_npy(content)
    if suffix in (".npz", ".mat"):
        _refuse_options(f"a {suffix} file", encoding=encoding, **vars(table))
        return read_npz(content, key) if suffix == ".npz" else read_mat(content, key)
    lines = decode_lines(content, encoding)
    if suffix == ".mtx" or has_banner(lines):
        _refuse_options("a Matrix Market file", key=key, **vars(table))
        return read_matrix_market(lines)
    _refuse_options("a text table", key=key)
    return read_table(lines, table)


def _refuse_options(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"the option {name} does not apply to {kind}; remove it")
