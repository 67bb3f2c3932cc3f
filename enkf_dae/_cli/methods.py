"""Methods as they are written on the command line."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click

from .._basics import checks
from .._solve.stepping.registry import METHODS
from ..integrators._base import Method, option_names


def read_method(text: str) -> Method:
    """Read ``name`` or ``name:option=value,option=value``."""
    name, _, listed = text.partition(":")
    kind = METHODS[checks.choice(name, "A method", METHODS)]
    options: dict[str, Any] = {}
    for item in listed.split(",") if listed else []:
        option, equals, value = map(str.strip, item.partition("="))
        if not equals or option in options:
            raise ValueError(f"In {text!r}, give each option once, as option=value, with commas between them.")
        options[checks.choice(option, f"An option of {name}", option_names(kind()))] = _value(value)
    return kind(**options)


def _value(text: str) -> Any:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def reference_options(default_rtol: str) -> Callable[[Callable[..., None]], Any]:
    """Add the options that choose a reference to a command."""
    pair = click.option(
        "--reference",
        nargs=2,
        metavar="METHOD METHOD",
        help="Make the reference with one, check it with the other.",
    )
    rtol = click.option(
        "--reference-rtol", type=float, metavar="TOL", help=f"Its tolerance.  [default: {default_rtol}]"
    )
    seconds = seconds_option("--reference-seconds", 60.0, "Abandon an attempt at the reference after this long.")
    return lambda command: pair(rtol(seconds(command)))


def seconds_option(flag: str, default: float, meaning: str) -> Any:
    return click.option(flag, type=float, default=default, show_default=True, metavar="S", help=meaning)
