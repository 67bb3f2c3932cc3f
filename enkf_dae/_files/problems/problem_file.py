"""Read a TOML problem file. Its keys are the arguments of `Problem`, the constraints and `solve`."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._basics import Array, checks, listed
from ..._basics.intake import Given, entries, read
from ..._constraints import declared as constraints
from ..._geometry.closure import closure_of
from ..._problem.problem import Problem, observed_of
from ..._setup.start import checked_start
from ..arrays.array_file import OPTIONS
from ..programs.program import Program
from .ensembles import draws_prior, read_ensemble
from .plans import Plan, read_plan
from .sections import Document, Section

_PRIOR = ("prior_mean", "prior_std", "prior_cov")
_KEYS = (
    *("forward", "forward_jac", "vectorized", "arguments", "names", "data", "missing", "noise_std", "noise_cov"),
    *("failure_value", *_PRIOR),
    *("constraint", "bounds", "ensemble", "solve", "iterate", "minimize", "sample", "stop"),
)
#: A constraint's required keys, and its optional ones.
_LINEAR, _QUADRATIC, _NONLINEAR = (("A", "b"), ()), (("A",), ("b", "c")), (("fun",), ("jac", "hess", "vectorized"))
_CONSTRAINTS: dict[str, tuple[Any, tuple[tuple[str, ...], tuple[str, ...]]]] = {
    "linear": (constraints.LinearEquality, _LINEAR),
    "quadratic": (constraints.QuadraticEquality, _QUADRATIC),
    "nonlinear": (constraints.NonlinearEquality, _NONLINEAR),
    "linear_inequality": (constraints.LinearInequality, _LINEAR),
    "quadratic_inequality": (constraints.QuadraticInequality, _QUADRATIC),
    "nonlinear_inequality": (constraints.NonlinearInequality, _NONLINEAR),
}


@dataclass(frozen=True)
class ProblemFile:
    """What a problem file describes. `inputs` is that file and every other one that was read.

    `notes` say what was read from each.
    """

    problem: Problem
    ensemble: Array
    plan: Plan
    inputs: list[Path]
    notes: list[str]


def read_problem(path: str | os.PathLike[str], *, members: int | None = None, seed: int | None = None) -> ProblemFile:
    """Read a problem file, and run the Python files that it names.

    Parameters
    ----------
    path
        The TOML file. Paths in it are relative to its folder.
    members, seed
        Replace the values with which the file draws its ensemble.

    Raises
    ------
    ValueError
        With one line that names the file, the key and the cause.
    CodeError
        If a Python file raises.
    """
    document = Document(Path(path))
    top = document.parse()
    top.check_keys(_KEYS)
    plan = read_plan(top)
    top.check_keys(_KEYS, required=["forward", "data", "ensemble"])
    arguments = _arguments(top)
    # One number stands for a whole prior mean, whose length only the ensemble may tell.
    uniform = "prior_mean" in arguments and arguments["prior_mean"].shape in ((), (1, 1))
    with top.blame():
        problem = Problem(**{key: value for key, value in arguments.items() if not (uniform and key in _PRIOR)})
    overrides = {key: value for key, value in (("members", members), ("seed", seed)) if value is not None}
    if uniform and draws_prior(top):
        with top.blame():
            size = checks.integer(problem.dimension or top.values["ensemble"].get("dimension"), "dimension")
            arguments["prior_mean"] = checks.vector(arguments["prior_mean"], "prior_mean", size, fill=True)
            problem, uniform = Problem(**arguments), False
    ensemble = read_ensemble(top, problem, overrides)
    with top.blame():
        if uniform:
            arguments["prior_mean"] = checks.vector(arguments["prior_mean"], "prior_mean", ensemble.shape[1], fill=True)
            problem = Problem(**arguments)
        _check_start(problem, ensemble, plan)
    observed_of(problem).abscissa = _abscissa(getattr(problem.forward, "keywords", {}))
    return ProblemFile(problem, ensemble, plan, document.inputs, document.notes)


def _arguments(top: Section) -> dict[str, Any]:
    sets = _sets(top, "data")
    data: Any = _data(top, "data") if sets is None else {key: _data(sets, key) for key in sets.values}
    gaps = {
        key: np.atleast_1d(np.isnan(read(one, "data").values)) for key, one in (data if sets else {"": data}).items()
    }
    noise, unused = _sets(top, "noise_std"), gaps.get("") if sets is None else None
    sources = sets.values.values() if sets else [top.values["data"]]
    return {
        **_model(top, unused),
        **top.given("vectorized", "names"),
        **{key: top.array(key, unused) for key in ("noise_std",) if key in top and noise is None},
        **({} if noise is None else {"noise_std": {key: noise.array(key, gaps.get(key)) for key in noise.values}}),
        **top.arrays("noise_cov", "failure_value", *_PRIOR),
        "data": data,
        "missing": top.values.get("missing", "raise" if all(isinstance(one, list) for one in sources) else "omit"),
        "constraint": [_constraint(section) for section in _constraint_sections(top)],
        "bounds": _bounds(top),
    }


def _abscissa(arguments: dict[str, Any]) -> tuple[str, Array] | None:
    """If just one of the model's arguments is a vector, figures take it for the places of data of its length."""
    vectors = [(name, value) for name, value in arguments.items() if np.ndim(value) == 1]
    return vectors[0] if len(vectors) == 1 else None


def _sets(top: Section, key: str) -> Section | None:
    """Return the table under `key`, if it has an array for each of several data sets."""
    value = top.values.get(key)
    is_one = not isinstance(value, dict) or not value or "file" in value or value.keys() & set(OPTIONS)
    return None if is_one else top.section(key)


def _data(section: Section, key: str) -> Any:
    contents = section.contents(key, gaps=True)[0]
    if len(gaps := contents.gaps()):
        lines = "" if contents.lines is None else f", in line {listed(np.unique(contents.lines[gaps[:, 0]]))}"
        section.document.notes.append(f"Left out {len(gaps):,} missing value(s) of {key}{lines}")
    return contents.labelled()


def _program(top: Section) -> Program:
    section = top.section("forward")
    section.check_keys(["command", "folder", "templates", "output", "timeout", *OPTIONS], required=["command"])
    top.check_keys(_KEYS, required=["names"])
    with section.blame():
        folder = {key: top.document.locate(value) for key, value in section.given("folder").items()}
        options: dict[str, Any] = section.values | folder | top.given("names")
        return Program(**options)


def _model(top: Section, unused: np.ndarray | None) -> dict[str, Any]:
    """Return the model and its Jacobian, which receive the values under [arguments] by name."""
    section, functions = top.section("arguments"), top.functions("forward_jac")
    runs = isinstance(value := top.values["forward"], dict) and "file" not in value and value.keys() - set(OPTIONS)
    if not top.names_function("forward"):
        if section.values:
            with top.blame("arguments"):
                raise ValueError(f"they are passed to a function, but forward is a {'program' if runs else 'matrix'}.")
        return functions | {"forward": _program(top) if runs else top.array("forward", unused)}
    arrays = {name: section.array(name, unused) for name in section.values}
    keywords = {name: _simplest(array) for name, array in arrays.items()}
    functions |= top.functions("forward")
    return {key: replace(function, keywords=keywords) for key, function in functions.items()}


def _simplest(array: Any) -> Any:
    """A column of a table is a vector, and a number a float."""
    if not isinstance(array, np.ndarray):
        return array.values if isinstance(array, Given) else array
    return array.item() if not array.ndim else array[:, 0] if array.shape[1:] == (1,) else array


def _bounds(top: Section) -> list[Any] | None:
    if "bounds" not in top:
        return None
    if not isinstance(top.values["bounds"], dict):
        with top.blame("bounds"):
            raise TypeError("it must be a table, as in bounds = { lower = 0, upper = [1, inf] }.")
    section = top.section("bounds")
    section.check_keys(["lower", "upper"])
    return [section.array(side) if side in section else None for side in ("lower", "upper")]


def _constraint_sections(top: Section) -> list[Section]:
    tables = top.values.get("constraint", [])
    if isinstance(tables, dict):
        return [top.section("constraint")]
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        with top.blame():
            raise TypeError("each constraint must be a table under the heading [[constraint]].")
    return [Section(top.document, f"constraint[{index}]", table) for index, table in enumerate(tables)]


def _constraint(section: Section) -> constraints.Constraint:
    with section.blame():
        if "type" not in section:
            raise ValueError(f"the key 'type' is missing. It is one of {', '.join(map(repr, _CONSTRAINTS))}.")
        kind = checks.choice(section.values["type"], "type", _CONSTRAINTS)
    make, (required, optional) = _CONSTRAINTS[kind]
    section.check_keys(["type", *required, *optional], required)
    arguments = section.arrays("A", "b", "c") | section.functions("fun", "jac", "hess") | section.given("vectorized")
    if kind.startswith("linear") and arguments["A"].shape[1:] == (1,) and entries(arguments["b"]) == 1:
        # A single row's weights are usually saved as a column.
        arguments["A"] = arguments["A"].T
    with section.blame():
        return make(**arguments)


def _check_start(problem: Problem, ensemble: Array, plan: Plan) -> None:
    """Check the ensemble now, so that the cure can be given in the file's own terms."""
    closure = closure_of(plan.options.get("multipliers", "member"))
    try:
        with np.errstate(all="ignore"):
            checked_start(problem, ensemble, closure.feasible_start)
    except ValueError as error:
        complaint, advice, _ = str(error).partition("Pass problem.project")
        if advice:
            raise ValueError(f"{complaint}To have it projected, give it as samples under [ensemble].") from None
        raise
