"""Describe the public surface as plain data. At a release, ``python tests/released/surface.py`` pins it."""

import inspect
import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import click

import enkf_dae as ek
from enkf_dae._cli.main import main

PINNED = Path(__file__).with_name("surface.json")


def parameters(function):
    """Return ``name:kind`` for each parameter, with ``=default`` where there is one."""
    listed = inspect.signature(function).parameters.values()
    return [
        f"{p.name}:{p.kind.name.lower()}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in listed
        if p.name != "self" and not p.name.startswith("_")
    ]


def attributes(kind):
    declared = [field.name for field in fields(kind)] if is_dataclass(kind) else []
    inherited = dir(Exception) if issubclass(kind, Exception) else []
    return sorted(name for name in {*dir(kind), *declared} - set(inherited) if not name.startswith("_"))


def names(module):
    """Yield every public name under a module, with its parameters, or None if it takes none."""
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from names(value)
            continue
        plain_exception = inspect.isclass(value) and value.__init__ is Exception.__init__
        yield path, None if plain_exception else parameters(value)
        for attribute in attributes(value) if inspect.isclass(value) else []:
            member = getattr(value, attribute, None)
            yield f"{path}.{attribute}", parameters(member) if inspect.isfunction(member) else None


def flags(command):
    """Yield each flag or argument of a command, with the number of its values and its choices."""
    for option in command.params:
        for flag in [*option.opts, *option.secondary_opts]:
            shape = {"values": 0 if getattr(option, "is_flag", False) else option.nargs, "required": option.required}
            yield flag, shape | {"repeats": option.multiple, "choices": list(getattr(option.type, "choices", []))}


def surface():
    context = click.Context(main)
    commands = {name: main.get_command(context, name) for name in main.list_commands(context)}
    return {
        "names": dict([*names(ek), *names(ek.plots)]),
        "flags": {f"{name} {flag}": shape for name, command in commands.items() for flag, shape in flags(command)},
    }


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(key)}: {json.dumps(entry)}" for key, entry in listed.items()) + "}"
        for part, listed in surface().items()
    )
    PINNED.write_text("{" + ",\n".join(parts) + "}\n", encoding="utf-8")
