"""How a problem file asks to be run: its tables [solve], [iterate] or [minimize], and [stop]."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._basics import checks
from ..._basics.run_checks import ON_FAILED_RUN, checked_rtol
from ..._filter.iterate import iterate
from ..._filter.update import checked_dt
from ..._geometry.closure import CLOSURES
from ..._minimize.minimize import minimize
from ..._results.solution import Solution
from ..._run.stopping import Budget, Discrepancy, Rule, SteadyState
from ..._solve.solve import solve
from ..._solve.stepping.registry import METHODS
from ...integrators._base import Method, option_names
from .flows import read_dynamics
from .sections import Section

_SOLVE = (
    "t_final",
    "method",
    "rtol",
    "atol",
    "t_eval",
    "dense_output",
    "verify",
    "dynamics",
    "inflation",
    "inflation_std",
    "multipliers",
)
_ITERATE = ("steps", "dt", "keep_every", "failed")
_MINIMIZE = ("tol", "max_steps", "failed")
_SHARED = ("callback", "checkpoint")
_BUDGETS = ("forward_evaluations", "seconds")


@dataclass(frozen=True)
class Plan:
    """`solve`, `iterate` or `minimize`, and its keyword arguments."""

    function: Callable[..., Solution]
    options: dict[str, Any]


def read_plan(top: Section) -> Plan:
    """Return the plan. Its options may lack t_final, which a study can do without."""
    given = [name for name in _PLANS if name in top] or ["solve"]
    if len(given) > 1:
        with top.blame():
            raise ValueError(
                "give [solve] for the flow, [iterate] for the discrete filter or [minimize] for the optimum, not both "
                f"[{given[0]}] and [{given[1]}]."
            )
    section, (function, read_options) = top.section(given[0]), _PLANS[given[0]]
    options = read_options(section)
    options |= section.functions("callback")
    if "checkpoint" in section:
        with section.blame("checkpoint"):
            options["checkpoint"] = top.document.locate(section.values["checkpoint"])
    if rules := _rules(top.section("stop")):
        options["stop"] = rules
    return Plan(function, options)


def _iterate_options(section: Section) -> dict[str, Any]:
    section.check_keys(_ITERATE + _SHARED, required=["steps"])
    with section.blame():
        counts = {key: checks.integer(value, key) for key, value in section.given("steps", "keep_every").items()}
        return counts | {key: checked_dt(value) for key, value in section.given("dt").items()} | _failed(section)


def _minimize_options(section: Section) -> dict[str, Any]:
    section.check_keys(_MINIMIZE + _SHARED)
    with section.blame():
        counts = {key: checks.integer(value, key) for key, value in section.given("max_steps").items()}
        return (
            counts | {key: checked_rtol(value, key) for key, value in section.given("tol").items()} | _failed(section)
        )


def _failed(section: Section) -> dict[str, Any]:
    return {key: checks.choice(value, key, ON_FAILED_RUN) for key, value in section.given("failed").items()}


def _solve_options(section: Section) -> dict[str, Any]:
    section.check_keys(_SOLVE + _SHARED)
    options = section.arrays("atol", "t_eval", "inflation_std")
    if "inflation" in section and section.names_function("inflation"):
        options["inflation"] = section.function("inflation")
    if "dynamics" in section:
        options["dynamics"] = read_dynamics(section)
    with section.blame():
        for key, value in section.given("t_final", "rtol", "inflation").items():
            options[key] = options.get(key) or checks.number(value, key, allow_zero=key == "inflation")
        options |= {key: checks.flag(value, key) for key, value in section.given("dense_output", "verify").items()}
    if "method" in section:
        options["method"] = _method(section)
    if "multipliers" in section:
        options["multipliers"] = _multipliers(section)
    return options


def _method(section: Section) -> Method:
    """Read a name, or a table of the name and the method's options."""
    value = section.values["method"]
    table = Section(section.document, "solve.method", value if isinstance(value, dict) else {"name": value})
    table.check_keys(table.values, required=["name"])
    with section.blame():
        kind = METHODS[checks.choice(table.values["name"], "method", METHODS)]
    options = option_names(kind())
    table.check_keys(["name", *options])
    with table.blame():
        return kind(**table.given(*options))


def _multipliers(section: Section) -> Any:
    """Read a closure's name, or an array. A file's name is known by its dot."""
    value = section.values["multipliers"]
    if not isinstance(value, str) or "." in value:
        return section.array("multipliers")
    with section.blame():
        return checks.choice(value, "multipliers", CLOSURES)


def _rules(section: Section) -> list[Rule]:
    section.check_keys(["discrepancy", "steady_state", *_BUDGETS])
    rules: list[Rule] = []
    for key, kind in (("discrepancy", Discrepancy), ("steady_state", SteadyState)):
        if key == "discrepancy" and section.values.get(key) is True:
            rules.append(Discrepancy())
        elif key in section:
            with section.blame():
                rules.append(kind(checks.number(section.values[key], key)))
    if budgets := section.given(*_BUDGETS):
        with section.blame():
            rules.append(Budget(**budgets))
    return rules


_PLANS: dict[str, tuple[Callable[..., Solution], Callable[[Section], dict[str, Any]]]] = {
    "solve": (solve, _solve_options),
    "iterate": (iterate, _iterate_options),
    "minimize": (minimize, _minimize_options),
}
