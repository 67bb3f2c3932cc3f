"""The options that describe a table."""

from collections.abc import Sequence
from dataclasses import dataclass

from .delimiters import WHITESPACE

DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "whitespace": WHITESPACE}


@dataclass(frozen=True)
class TableOptions:
    """The options of `read_array` that describe a text table; None means detect."""

    columns: str | int | Sequence[str | int] | None
    delimiter: str | None
    decimal: str | None
    skip_rows: int | None
    header: bool | None
    skip_footer: int | None
    missing: str | Sequence[str] | None

    def __post_init__(self) -> None:
        columns = self.columns if isinstance(self.columns, list | tuple | range) else [self.columns]
        rules = {
            "columns": (
                columns and all(map(_is_column, columns)),
                "a name, a number from 1 or a list of them",
            ),
            "delimiter": (_is_delimiter(self.delimiter), 'a character such as ";", "tab" or "whitespace"'),
            "decimal": (self.decimal in (".", ","), '"." or ","'),
            "skip_rows": (type(self.skip_rows) is int and self.skip_rows >= 0, "a whole number, 0 or more"),
            "skip_footer": (type(self.skip_footer) is int and self.skip_footer >= 0, "a whole number, 0 or more"),
            "missing": (_are_texts(self.missing), 'a text or a list of them, such as ["offline", "-9999"]'),
            "header": (isinstance(self.header, bool), "true or false"),
        }
        for name, (valid, expected) in rules.items():
            if getattr(self, name) is not None and not valid:
                raise ValueError(f"{name} must be {expected}, not {getattr(self, name)!r}")

    @property
    def missing_texts(self) -> list[str]:
        return [self.missing] if isinstance(self.missing, str) else list(self.missing or ())


def _are_texts(item: object) -> bool:
    return isinstance(item, str) or (isinstance(item, list | tuple) and all(isinstance(text, str) for text in item))


def _is_column(item: object) -> bool:
    return isinstance(item, str) or (type(item) is int and item >= 1)


def _is_delimiter(item: object) -> bool:
    if not isinstance(item, str):
        return False
    return item in DELIMITER_NAMES or (len(item) == 1 and not item.isalnum() and item not in '"+-.\r\n')
