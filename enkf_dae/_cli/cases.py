"""The problem that a study command works on: a built-in one, or a problem file."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import wraps
from pathlib import Path
from typing import Any

import click

from .. import problems
from .._basics import Array, checks
from .._files.problems.problem_file import read_problem
from .._problem.problem import Problem
from .output import protect, tell
from .workers import open_executor, worker_options

_BUILT_IN = ("convex", "nonconvex", "linear", "positive", "circle", "ellipsoid")
#: The options that choose a case. Each is None unless the user gave it.
_CHOICES = ("members", "dimension", "prior", "seed", "t_final", "inflation")
_PROBLEM_HELP = (
    "PROBLEM is a TOML problem file, or a built-in problem: convex, nonconvex or linear, "
    "which are the paper's elliptic problems; positive, which has u >= 0; circle; or ellipsoid. The default is "
    "{}."
)


@dataclass(frozen=True)
class Case:
    """A problem with its ensemble, the time to run to, and the executor for a study's sweep."""

    name: str
    problem: Problem
    ensemble: Array
    t_final: float
    inflation: Any
    executor: Executor | None = None
    #: Whether the final time is a file's, and so was chosen for another purpose.
    may_shorten: bool = False
    inflation_std: Any = None
    dynamics: Any = None

    @property
    def flow(self) -> dict[str, Any]:
        """The keywords that choose the flow."""
        std = self.inflation_std if self.inflation else None
        return {"dynamics": self.dynamics, "inflation": self.inflation, "inflation_std": std}


def case_options(
    *, members: int, dimension: int, t_final: float, cut: str = "", problem: str = "convex"
) -> Callable[[Callable[..., None]], Any]:
    """Add the argument PROBLEM and its options to a command, which receives them as `case`.

    The arguments are the command's defaults for the built-in elliptic problems. `cut` says how it shortens
    a file's final time.
    """

    def decorate(command: Callable[..., None]) -> Any:
        @click.argument("source", metavar="[PROBLEM]", default=problem)
        @_option("--members", int, "J", "Ensemble size", f"{members}; 8 for circle, 5 for ellipsoid; a file's own")
        @_option("--dimension", int, "D", "Unknowns of an elliptic problem", dimension)
        @_option("--prior", click.Choice(["bridge", "white"]), None, "Prior of an elliptic problem", "bridge")
        @_option("--seed", int, "N", "Seed of the ensemble, and of built-in data", "0, or a file's own")
        @_option("--t-final", float, "T", "Final time", f"{t_final:g}, or a file's own{cut}")
        @_option("--inflation", float, "EPS", "Covariance inflation", "0, or a file's own")
        @worker_options
        @wraps(command)
        def with_case(source: str, workers: int | None, scheduler: str | None, **rest: Any) -> None:
            given = {name: value for name in _CHOICES if (value := rest.pop(name)) is not None}
            case = _case(source, given, {"members": members, "dimension": dimension}, t_final)
            with open_executor(workers, scheduler) as executor:
                command(case=replace(case, executor=executor), **rest)

        with_case.__doc__ = f"{(command.__doc__ or '').rstrip()}\n\n    {_PROBLEM_HELP.format(problem)}"
        return with_case

    return decorate


def _option(flag: str, kind: Any, metavar: str | None, meaning: str, default: object) -> Any:
    return click.option(flag, type=kind, metavar=metavar, help=f"{meaning}.  [default: {default}]")


def _case(source: str, given: dict[str, Any], sizes: dict[str, Any], t_final: float) -> Case:
    timing: dict[str, Any] = {
        name: checks.number(given.pop(name), _flag(name), allow_zero=name == "inflation")
        for name in ("t_final", "inflation")
        if name in given
    }
    if source not in _BUILT_IN and not (Path(source).suffix or Path(source).exists()):
        checks.choice(source, "PROBLEM, unless it is a problem file,", _BUILT_IN)
    if source in _BUILT_IN[:-2]:
        setup = problems.elliptic(source, **(sizes | given))
    else:
        for name in sorted(given.keys() & {"dimension", "prior"}):
            raise ValueError(f"{_flag(name)} applies only to convex, nonconvex, linear and positive, not to {source}.")
        if source not in _BUILT_IN:
            return replace(_from_file(source, given, t_final), may_shorten="t_final" not in timing, **timing)
        setup = getattr(problems, source)(**given)
    return replace(Case(source, setup.problem, setup.ensemble, t_final, 0.0), **timing)


def _from_file(source: str, given: dict[str, Any], t_final: float) -> Case:
    content = read_problem(source, **given)
    protect(content.inputs)
    tell(content.notes)
    options = dict(content.plan.options)
    if "steps" in options and options.get("dt") != "adaptive":
        t_final = options.pop("steps") * options.pop("dt", 1.0)
    case = Case(
        source,
        content.problem,
        content.ensemble,
        options.pop("t_final", t_final),
        options.pop("inflation", 0.0),
        inflation_std=options.pop("inflation_std", None),
        dynamics=options.pop("dynamics", None),
    )
    if options:
        click.echo(f"Note: a study makes its own runs, and does not use {', '.join(options)} from {source}.", err=True)
    return case


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"
