"""The problem that a study command works on: a built-in one, or a problem file."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import wraps
from typing import Any

import click

from .. import problems
from .._problem.checks import Array
from .._problem.problem import Problem


@dataclass(frozen=True)
class Case:
    name: str
    problem: Problem
    ensemble: Array
    t_final: float
    inflation: float
    executor: Executor | None = None


def case_options(*, members: int, dimension: int, t_final: float) -> Callable[[Callable[..., None]], Any]:
    """Add the argument PROBLEM and its options to a command, which receives them as `case`.

    The arguments are the command's defaults for the built-in elliptic problems.
    """

    def decorate(command: Callable[..., None]) -> Any:
        @click.argument("source", metavar="[PROBLEM]", default="convex")
        @click.option("--members", "count", type=int, default=members)
        @click.option("--dimension", "size", type=int, default=dimension)
        @click.option("--seed", type=int, default=0)
        @click.option("--t-final", "end", type=float, default=t_final)
        @click.option("--inflation", type=float, default=0.0)
        @wraps(command)
        def with_case(source: str, count: int, size: int, seed: int, end: float, inflation: float, **rest: Any) -> None:
            if source == "circle":
                setup = problems.circle(seed=seed)
            else:
                setup = problems.elliptic(source, members=count, dimension=size, seed=seed)
            command(case=Case(source, setup.problem, setup.ensemble, end, inflation), **rest)

        return with_case

    return decorate
