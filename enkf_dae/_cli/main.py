"""The entry point of ``enkf-dae``."""

from importlib import import_module
from typing import Any

import click

from .._basics import checks
from .._kernels import compiled
from .._version import VERSION
from .command import usage_line

_COMMANDS = ("demo", "init", "run", "plot", "compare", "orders", "score", "index", "perturb")
_KERNELS = "with compiled kernels" if compiled else "without compiled kernels, so small runs are slower"


class _Commands(click.Group):
    """Each command is the function of its own name in the module of that name, imported when needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f".commands.{name}", __package__), name) if name in _COMMANDS else None

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if not ctx.resilient_parsing:
            try:
                checks.choice(args[0], "The command", _COMMANDS)
            except ValueError as error:
                raise usage_line(str(error)) from None
        return super().resolve_command(ctx, args)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="enkf-dae", message=f"%(prog)s, version %(version)s, {_KERNELS}")
def main() -> None:
    """Ensemble Kalman inversion under equalities, inequalities and bounds."""
    import matplotlib

    # Commands only write figures to files, and must work without a screen.
    matplotlib.use("agg")
