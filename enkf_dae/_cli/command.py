"""A click command that reports a user's error in one line."""

import warnings
from typing import Any

import click

from .._files.problems.python_code import CodeError
from .._files.programs.program import ProgramError
from .._results.solution import IntegrationError
from .streams import patient_streams

_USER_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError, CodeError, ProgramError, IntegrationError)


def one_line(error: BaseException) -> str:
    """Return an exception's message and notes on one line."""
    return " ".join(" ".join([str(error) or type(error).__name__, *getattr(error, "__notes__", [])]).split())


def usage_line(message: str) -> click.ClickException:
    """Return a usage error that click prints alone, without the lines of usage above it."""
    brief = click.ClickException(" ".join(message.split()))
    brief.exit_code = click.UsageError.exit_code  # type: ignore[misc]
    return brief


class Command(click.Command):
    """Turns bad input and failed runs into a line on standard error and the exit code 1."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            raise usage_line(error.format_message()) from None

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *details: click.echo(f"Warning: {message}", err=True)
            try:
                with patient_streams():
                    return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except _USER_ERRORS as error:
                raise click.ClickException(one_line(error)) from None
