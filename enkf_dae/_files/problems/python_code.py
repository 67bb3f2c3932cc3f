"""Functions from a user's Python file, in a form that reaches workers which cannot import the file."""

import importlib
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

from ..._basics import BadValue, OutOfBudget, checks

_LOADING = threading.RLock()


class CodeError(RuntimeError):
    """A user's Python file raised. The message gives the file, the line and the exception."""


@dataclass(frozen=True)
class Script:
    """A Python file's content. Each process runs it once, when it first needs it.

    Attributes
    ----------
    reading : str
        Tells one reading of a problem file from the next, so that a worker that outlives a run never
        answers with an earlier run's code or data.
    """

    path: Path
    source: bytes | str = field(repr=False)
    reading: str

    def function(self, name: str) -> "ScriptFunction":
        """Run the file, and return its function `name`."""
        contents = vars(self.module())
        if name not in contents:
            known = [key for key, value in contents.items() if callable(value) and not key.startswith("_")]
            if not known:
                raise ValueError(f"{self.path} defines no function, so it has no {name!r}.")
            checks.choice(name, f"the function in {self.path.name}", known)
        if not callable(contents[name]):
            raise TypeError(f"{name} in {self.path} must be a function, not {type(contents[name]).__name__}.")
        return ScriptFunction(self, name)

    def module(self) -> ModuleType:
        with _LOADING:
            return _execute(self)


@dataclass(frozen=True)
class ScriptFunction:
    """A function of a script. It pickles as the script's text, its own name, and the `keywords` that it is given."""

    script: Script
    name: str
    keywords: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    def __call__(self, *arguments: Any) -> Any:
        function = self._function
        with located(self.script, self.name):
            return function(*arguments, **{name: copy(value) for name, value in self.keywords.items()})

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ScriptFunction, (self.script, self.name, self.keywords)

    @cached_property
    def _function(self) -> Any:
        return getattr(self.script.module(), self.name)


@contextmanager
def located(script: Script, name: str) -> Iterator[None]:
    """Turn an exception of the user's into one that names its line. The package's own pass through."""
    try:
        yield
    except (BadValue, OutOfBudget, CodeError):
        raise
    except (Exception, SystemExit) as error:
        raise _located(error, script.path, f"{script.path}:{name}") from error


@lru_cache(maxsize=16)
def _execute(script: Script) -> ModuleType:
    _open_folder(script.path.parent, script.reading)
    module = ModuleType(f"_enkf_dae_script_{script.path.stem}")
    module.__file__ = str(script.path)
    # Dataclasses look their module up by name.
    sys.modules[module.__name__] = module
    try:
        exec(compile(script.source, str(script.path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise _located(error, script.path, str(script.path)) from error
    return module


@cache
def _open_folder(folder: Path, reading: str) -> None:
    """Let a script import the modules beside it, afresh for each reading."""
    for name in sys.modules.keys() - _modules_before_any_script():
        if _lies_in(folder, name):
            del sys.modules[name]
    if str(folder) in sys.path:
        sys.path.remove(str(folder))
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()


@cache
def _modules_before_any_script() -> frozenset[str]:
    return frozenset(sys.modules)


def _lies_in(folder: Path, name: str) -> bool:
    """Tell whether the module `name` is a user's Python code that was imported from `folder`."""
    origin = Path(getattr(sys.modules[name], "__dict__", {}).get("__file__") or "")
    top = folder / name.partition(".")[0]
    beside = origin == folder / f"{name}.py" or top in origin.parents
    return beside and origin.suffix == ".py" and not __name__.startswith(f"{top.name}.")


def _located(error: BaseException, path: Path, otherwise: str) -> CodeError:
    """Describe an exception by the innermost line that is in the script or in a file beside it."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if Path(frame.filename).parent == path.parent]
    place, text = f"{own[-1].filename}, line {own[-1].lineno}" if own else otherwise, str(error)
    if isinstance(error, SyntaxError) and error.lineno:
        place, text = f"{error.filename}, line {error.lineno}", error.msg
    return CodeError(f"{place}: {type(error).__name__}: {text}".rstrip(": .") + ".")
