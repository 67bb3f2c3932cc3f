"""The tables of a TOML file: their keys, and the arrays and functions that their values stand for."""

import codecs
import difflib
import re
import tomllib
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._basics.intake import take
from ..arrays.array_file import OPTIONS, naming, read_contents
from ..contents import Contents
from ..limits import NESTING, TOML_BYTES, read_bytes
from ..tables.decoding import decode
from ..tables.text_table import Request
from .python_code import Script, ScriptFunction

_ARRAY_KEYS = ("file", *OPTIONS)
_COMPLEX = ("data", "forward", "noise_std")
_FUNCTION = re.compile(r"(?P<file>.+\.py)(?::+(?P<name>[^/\\]*))?", re.IGNORECASE)
#: A key with too many dots would take quadratic time to parse.
_LONG_KEY = re.compile(rf"^[ \t\[]*+(?:[\w\"'-]++[ \t]*+\.[ \t]*+){{{NESTING}}}", re.MULTILINE)
_SLASHES = "Write a path with / between its parts."
#: What to say about a line that is not TOML, by what it contains.
_SLIPS = {
    r"\\": _SLASHES,
    r"[“”‘’„]": 'Use straight quotes, as in "y.csv".',
    r"\u00a0": "It holds a no-break space; type an ordinary one.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true or false in lower case.",
    r"=\s*[-+]?\d+,\d|[=\[,]\s*[-+]?(\.\d|\d+\.(?!\d)|[\d.]+[dD][-+]?\d)": "Write numbers as 0.5, 1.0 or 1e-3.",
    r"=\s*(?!true|false|inf|nan)[A-Za-z]": "Put text in quotes.",
}


class Document:
    """A TOML file, and the files that it has named so far."""

    def __init__(self, path: Path) -> None:
        self.path, self.inputs, self.notes = path, [path.absolute()], list[str]()
        # A Python file may change the working directory when it is run.
        self._folder, self._reading = path.absolute().parent, uuid.uuid4().hex

    def parse(self) -> "Section":
        """Return the top level."""
        with Section(self, "", {}).blame():
            text = decode(read_bytes(self.path, TOML_BYTES), None)
            try:
                if _LONG_KEY.search(text) or _depth(values := tomllib.loads(text + "\n")) > NESTING:
                    raise RecursionError
            except tomllib.TOMLDecodeError as error:
                raise ValueError(_explain(error, text.split("\n"))) from None
            except RecursionError:
                raise ValueError(f"lists and tables are nested beyond the limit of {NESTING} levels.") from None
        return Section(self, "", values)

    def locate(self, name: Any) -> Path:
        """Return the path that `name` stands for, seen from the TOML file's folder."""
        if not isinstance(name, str) or not name.strip():
            raise TypeError(f"it must be a file's name in quotes, not {name!r}.")
        if min(name) < " ":
            raise ValueError(f"a backslash has turned the path into {name!r}. {_SLASHES}")
        return self._folder / Path(name.replace("\\", "/")).expanduser()

    def input(self, name: Any) -> Path:
        """Return the path of a file that is about to be read."""
        path = self.locate(name)
        if not path.exists() and re.fullmatch(r"[\d\s.,eE+\-\[\]]+", name):
            raise ValueError(f"there is no file {name!r}. Write numbers without quotes, and with a decimal point.")
        self.inputs.append(path)
        return path

    def script(self, name: str) -> Script:
        path = self.input(name)
        source = path.read_bytes()
        # Python reads every encoding that a file declares, except the UTF-16 of Windows' tools.
        text = source.decode("utf-16") if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else source
        return Script(path.resolve(), text, self._reading)


@dataclass(frozen=True)
class Section:
    """One table. Every error names the file, the table and, where it can, the key."""

    document: Document
    name: str
    values: dict[str, Any]

    def __contains__(self, key: str) -> bool:
        return key in self.values

    @contextmanager
    def blame(self, key: str = "") -> Iterator[None]:
        """Put this place in front of an error's message."""
        place = ": ".join(filter(None, [str(self.document.path), self._path(key)]))
        try:
            yield
        except OSError as error:
            other = "" if error.filename in (None, str(self.document.path)) else f"{error.filename}: "
            raise ValueError(f"{place}: {other}{error.strerror or error}") from None
        except (TypeError, ValueError) as error:
            raise ValueError(" ".join([f"{place}: {error}", *getattr(error, "__notes__", [])])) from None

    def check_keys(self, known: Collection[str], required: Collection[str] = ()) -> None:
        """Refuse a key that is not known, and the lack of one that is required."""
        with self.blame():
            for key in self.values:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}. {_suggestion(key, known)}")
            for key in required:
                if key not in self:
                    raise ValueError(f"the key {key!r} is missing.")

    def section(self, key: str) -> "Section":
        """Return the table under `key`, which is empty if there is none."""
        values = self.values.get(key, {})
        if not isinstance(values, dict):
            with self.blame():
                raise TypeError(f"{key} must be one table, written as [{self._path(key)}].")
        return Section(self.document, self._path(key), values)

    def given(self, *keys: str) -> dict[str, Any]:
        """Return the values of those keys that are present."""
        return {key: self.values[key] for key in keys if key in self}

    def arrays(self, *keys: str) -> dict[str, Any]:
        """Return the arrays of those keys that are present."""
        return {key: self.array(key) for key in keys if key in self}

    def functions(self, *keys: str) -> dict[str, Any]:
        """Return the functions of those keys that are present."""
        return {key: self.function(key) for key in keys if key in self}

    def array(self, key: str, unused: np.ndarray | None = None) -> Any:
        """Return an array that is given inline, as a path, or as a table of a file and its options, with its header.

        Values may be missing only in the rows that are `unused`, or where that mask of the same shape says so.
        """
        contents, path = self.contents(key, gaps=unused is not None and bool(unused.any()))
        gaps = contents.gaps() if path is not None else np.zeros((0, 1), int)
        if unused is not None and len(gaps) and len(unused) == contents.values.shape[0]:
            same = unused.shape == contents.values.shape
            gaps = gaps[~(unused[*gaps.T] if same else unused.reshape(len(unused), -1)[gaps[:, 0]].all(axis=1))]
        with self.blame(key), naming(path or ""):
            contents.refuse_gaps(gaps)
        return contents.labelled()

    def contents(self, key: str, gaps: bool) -> tuple[Contents, Path | None]:
        """Return what a value stands for, and its file. With `gaps`, a table's values may be missing."""
        value = self.values[key]
        if isinstance(value, dict):
            self.section(key).check_keys(_ARRAY_KEYS, required=["file"])
        with self.blame(key):
            if self.names_function(key):
                raise TypeError("it must be numbers or a file of numbers, not Python code.")
            if not isinstance(value, str | dict):
                _require_numbers(value)
                return Contents(take(value, "it")), None
            options: dict[str, Any] = {"file": value} if isinstance(value, str) else dict(value)
            path = self.document.input(name := options.pop("file"))
            contents = read_contents(
                path, Request(gaps or "missing" in options, is_complex=(self.name or key) in _COMPLEX), **options
            )
        self.document.notes.append(f"Read {self._path(key)} from {name}: {contents.describe()}")
        return contents, path

    def names_function(self, key: str) -> bool:
        return isinstance(self.values[key], str) and _FUNCTION.fullmatch(self.values[key]) is not None

    def function(self, key: str) -> ScriptFunction:
        """Run the file in a value ``file.py:function``, and return the function."""
        script, name = self.named(key)
        with self.blame(key):
            return script.function(name)

    def named(self, key: str) -> tuple[Script, str]:
        with self.blame(key):
            match = _FUNCTION.fullmatch(str(self.values[key]))
            if match is None or not match["name"]:
                raise ValueError(f'it must have the form "file.py:function", not {self.values[key]!r}.')
            return self.document.script(match["file"]), match["name"].strip()

    def _path(self, key: str) -> str:
        return ".".join(filter(None, [self.name, key]))


def _depth(value: Any) -> int:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return 0 if inner is None else 1 + max(map(_depth, inner), default=0)


def _require_numbers(value: Any) -> None:
    if isinstance(value, list):
        if len({len(entry) if isinstance(entry, list) else None for entry in value}) > 1:
            raise ValueError("its rows must all have the same length.")
        for entry in value:
            _require_numbers(entry)
    elif type(value) not in (int, float):
        raise TypeError(f"it must hold only numbers, not {value!r}.")
    elif type(value) is int and value.bit_length() > 1023:
        raise ValueError("it holds a number that is too large.")


def _suggestion(key: str, known: Collection[str]) -> str:
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(key.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"The keys here are {', '.join(known)}. A key belongs to the last [heading] above it."


def _explain(error: tomllib.TOMLDecodeError, lines: list[str]) -> str:
    """Quote the line that a syntax error is about."""
    match = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
    if match is None:
        return f"not valid TOML: {error}. Look for a bracket or a quote that is not closed."
    line = lines[int(match[2]) - 1].strip(" \t")
    cure = next((cure for slip, cure in _SLIPS.items() if re.search(slip, line.partition("#")[0])), "")
    return f"line {match[2]}: not valid TOML ({match[1]}): {line[:60]!r}. {cure}".rstrip()
