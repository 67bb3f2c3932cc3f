"""The flow that a problem file names: a built-in one, or one in a Python file."""

from typing import Any, Self

from numpy.typing import ArrayLike

from ..._basics import checks
from ..._basics.intake import Axis
from ..._flow.dynamics.base import Dynamics, checked_dynamics, has_metric, matched, name_of
from ..._flow.dynamics.builtin import Localized, SquareRoot
from ..._flow.dynamics.state import State
from ..._space.taper import gaspari_cohn
from .python_code import Script, located
from .sections import Section

_NAMES = ("paper", "square-root", "localized")


def read_dynamics(section: Section) -> Dynamics:
    """Read ``file.py:Name``, a name, or a table of a name and its options."""
    if section.names_function("dynamics"):
        script, name = section.named("dynamics")
        with section.blame("dynamics"):
            return ScriptDynamics(script, name)
    value = section.values["dynamics"]
    table = Section(section.document, "solve.dynamics", value if isinstance(value, dict) else {"name": value})
    table.check_keys(table.values, required=["name"])
    with section.blame():
        name = checks.choice(table.values["name"], 'dynamics, unless it has the form "file.py:Name",', _NAMES)
    if name == "localized":
        return Localized(read_taper(table, ["name"]))
    table.check_keys(["name"])
    return SquareRoot() if name == "square-root" else Dynamics()


def read_taper(table: Section, also: list[str], of_data: bool = False) -> Any:
    """Read a matrix, or the arguments of `gaspari_cohn`. A taper `of_data` is one between the unknowns and the data."""
    places = ["points", "others"] if of_data else ["points"]
    if "taper" in table:
        table.check_keys([*also, "taper"])
        return table.array("taper")
    table.check_keys([*also, "taper", *places, "cutoff"], required=[*places, "cutoff"])
    arrays = table.arrays(*places)
    with table.blame():
        return gaspari_cohn(cutoff=table.values["cutoff"], sparse=of_data, **arrays)


class ScriptDynamics(Dynamics):
    """A flow of a script, which is a class without arguments or an instance. It pickles as the script's text."""

    def __init__(self, script: Script, name: str) -> None:
        self._script, self._title = script, name
        if name not in (contents := vars(script.module())):
            raise ValueError(f"{script.path} has no {name!r}.")
        found = contents[name]
        with located(script, name):
            found = found() if isinstance(found, type) else found
        self._flow = checked_dynamics(0 if found is None else found, f"{name} in {script.path}")
        self.keeps_span = self._flow.keeps_span

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return ScriptDynamics, (self._script, self._title)

    def drive(self, state: State) -> ArrayLike:
        with located(self._script, self._title):
            return self._flow.drive(state)

    def metric(self, state: State) -> ArrayLike:
        with located(self._script, self._title):
            return self._flow.metric(state)

    def drive_change(self, state: State, change: State) -> ArrayLike:
        with located(self._script, self._title):
            return self._flow.drive_change(state, change)

    def metric_change(self, state: State, change: State) -> ArrayLike:
        with located(self._script, self._title):
            return self._flow.metric_change(state, change)

    def _matched(self, unknowns: Axis, size: int) -> Self:
        self._flow = matched(self._flow, unknowns, size)
        return self

    def _has_metric(self) -> bool:
        return has_metric(self._flow)

    def _name(self) -> str:
        return name_of(self._flow)
