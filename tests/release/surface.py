"""Describe the public functions, types and commands in terms that JSON can hold."""

import dataclasses
import inspect
from importlib import import_module

import click

from pdanse_jax.cli import main


def find(name):
    module, _, rest = name.partition(":")
    found = import_module(module)
    for part in rest.split("."):
        found = getattr(found, part)
    return found


def parameters(function):
    """Name: [kind, default], in order. The default is None where an argument is required."""
    return {
        name: [each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
    }


def fields(kind):
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(kind._fields)


def options(command):
    """Each spelling of each option, and each argument by its position."""
    found, given = {}, main.commands[command].params
    arguments = [each for each in given if isinstance(each, click.Argument)]
    for each in given:
        for name in [f"argument {arguments.index(each)}"] if each in arguments else each.opts:
            found[name] = {
                "values": 0 if getattr(each, "is_flag", False) else each.nargs,
                "required": each.required,
                "default": each.default if isinstance(each.default, str | int | float) else None,
                "choices": list(getattr(each.type, "choices", ())),
            }
    return found
