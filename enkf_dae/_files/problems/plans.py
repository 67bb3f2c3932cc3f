"""How a problem file asks to be run: its tables [solve], [iterate], [minimize] or [sample], and [stop]."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._basics import checks
from ..._basics.run_checks import ON_FAILED_RUN, checked_rtol
from ..._filter.iterate import iterate
from ..._filter.update import checked_dt
from ..._geometry.closure import CLOSURES
from ..._minimize.minimize import minimize
from ..._run.stopping import Budget, Discrepancy, Rule, SteadyState
from ..._sample.sample import sample
from ..._solve.solve import solve
from ..._solve.stepping.registry import METHODS
from ...integrators._base import Method, option_names
from .flows import read_dynamics, read_taper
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
_ITERATE = ("steps", "dt", "keep_every", "failed", "localization")
_MINIMIZE = ("tol", "max_steps", "failed", "fit_noise")
_SAMPLE = ("method", "draws", "chains", "steps", "seed", "fit_noise", "failed", "localization")
_SHARED = ("callback", "checkpoint")
_BUDGETS = ("forward_evaluations", "seconds")


@dataclass(frozen=True)
class Plan:
    """A verb, and its keyword arguments."""

    function: Callable[..., Any]
    options: dict[str, Any]


def read_plan(top: Section) -> Plan:
    """Return the plan. Its options may lack t_final, which a study can do without."""
    given = [name for name in _PLANS if name in top] or ["solve"]
    if len(given) > 1:
        with top.blame():
            raise ValueError(
                "give [solve] for the flow, [iterate] for the discrete filter, [minimize] for the optimum or [sample] "
                f"for the posterior, not both [{given[0]}] and [{given[1]}]."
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
        options = _counts(section, "steps", "keep_every") | _failed(section)
        options |= {key: checked_dt(value) for key, value in section.given("dt").items()}
    return options | _localization(section)


def _minimize_options(section: Section) -> dict[str, Any]:
    section.check_keys(_MINIMIZE + _SHARED)
    with section.blame():
        options = _counts(section, "max_steps") | _fit_noise(section) | _failed(section)
        return options | {key: checked_rtol(value, key) for key, value in section.given("tol").items()}


def _sample_options(section: Section) -> dict[str, Any]:
    section.check_keys(_SAMPLE + _SHARED)
    with section.blame():
        options = _counts(section, "draws", "chains", "steps") | _fit_noise(section) | _failed(section)
    return options | section.given("method", "seed") | _localization(section)


def _counts(section: Section, *keys: str) -> dict[str, Any]:
    return {key: checks.integer(value, key) for key, value in section.given(*keys).items()}


def _fit_noise(section: Section) -> dict[str, Any]:
    return {key: checks.flag(value, key) for key, value in section.given("fit_noise").items()}


def _localization(section: Section) -> dict[str, Any]:
    """Read a matrix, or a table of the arguments of `gaspari_cohn`."""
    if isinstance(value := section.values.get("localization"), dict) and "file" not in value:
        return {"localization": read_taper(section.section("localization"), [], of_data=True)}
    return section.arrays("localization")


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


_PLANS: dict[str, tuple[Callable[..., Any], Callable[[Section], dict[str, Any]]]] = {
    "solve": (solve, _solve_options),
    "iterate": (iterate, _iterate_options),
    "minimize": (minimize, _minimize_options),
    "sample": (sample, _sample_options),
}
