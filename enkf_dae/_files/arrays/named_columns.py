"""The table reader of the command line, for Python."""

import os
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..tables.columns import matches
from ..tables.text_table import Request
from .array_file import read_contents


class Columns(dict[str | int, np.ndarray]):
    """The columns of a table by name, or by their number from 1 where they have none.

    Attributes
    ----------
    description : str
        What was read, and which lines were skipped.
    """

    description = ""

    def __missing__(self, key: str | int) -> np.ndarray:
        names = [name for name in self if isinstance(name, str)]
        if len(found := matches(str(key), names)) != 1:
            raise KeyError(f"There is no column {key!r}; the columns are {', '.join(map(repr, self))}.")
        return self[names[found.pop()]]


def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | int | Sequence[str | int] | None = None,
    missing: str | Sequence[str] | None = None,
    sheet: str | None = None,
    skip_rows: int | None = None,
    skip_footer: int | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Columns:
    """Read a CSV, text or .xlsx table as a problem file does.

    Parameters
    ----------
    path
    columns : optional
        Those to read, by name or by number from 1. The default is all.
    missing : optional
        Texts that stand for no value, such as "offline" or "-9999", besides empty cells, NA and NaN.
    sheet : optional
        For a workbook with several.
    skip_rows, skip_footer : optional
        The lines to ignore at the top, and the rows at the end. With ``skip_footer=0``, no row is taken for a summary.
    header, delimiter, decimal, encoding : optional
        Detected by default.

    Returns
    -------
    dict
        A vector for each name: of floats, with NaN for a missing value, or of strings. Its attribute `description`
        says what was read and skipped.

    Raises
    ------
    ValueError
        If the file can be read in two ways. The message names the line and the cure.
    """
    options = {"sheet": sheet, "skip_rows": skip_rows, "skip_footer": skip_footer, "header": header}
    options |= {"delimiter": delimiter, "decimal": decimal, "encoding": encoding}
    contents = read_contents(path, Request(gaps=True, text=True), columns=columns, missing=missing, **options)
    if contents.lines is None:
        raise ValueError(f"{path} holds an array, and not a table with columns.")
    for name, count in Counter([*contents.names, *contents.texts]).most_common(1):
        if count > 1:
            raise ValueError(f"{path}: several columns are named {name!r}; choose one by its number, with columns.")
    table = Columns({**contents.texts, **dict(zip(contents.names, contents.values.T.copy(), strict=True))})
    table.description = contents.describe()
    return table
