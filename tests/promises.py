"""Everything that programs may rely on, as lines of text. `python -m tests.promises` prints them."""

import argparse
import importlib
import inspect
from contextlib import suppress
from dataclasses import fields, is_dataclass
from unittest import mock

import syncdiff_jax
from syncdiff_jax.cli import ablations, main
from syncdiff_jax.config.schema import default_config, flat_config

PUBLIC_MODULES = ("syncdiff_jax", "syncdiff_jax.data.figures")


def promises():
    for module in map(importlib.import_module, PUBLIC_MODULES):
        for name in module.__all__:
            yield from _of_object(f"{module.__name__}.{name}", getattr(module, name))
    yield from _of_parser("syncdiff", _parser_of(main))
    yield from _of_parser("ablations", _parser_of(ablations.main))
    yield from (f"setting {name}" for name in syncdiff_jax.SETTINGS)
    for key, value in flat_config(default_config()).items():
        yield f"config {key}: {type(value).__name__}"


def _of_object(name, value):
    yield name
    if inspect.isclass(value) and issubclass(value, Exception):
        yield f"{name} is a {value.__base__.__name__}"
    elif callable(value):
        yield from _of_signature(name, value)
    if inspect.isclass(value):
        attributes = [field.name for field in fields(value)] if is_dataclass(value) else []
        # Flax adds these two to every module.
        ours = [base for base in value.__mro__[::-1] if base.__module__.startswith("syncdiff_jax")]
        members = {name: member for base in ours for name, member in vars(base).items()}
        for member in sorted({*attributes, *members} - {"parent", "scope"}):
            if not member.startswith("_") or (member == "__call__"):
                found = members.get(member)
                yield from _of_object(f"{name}.{member}", found if inspect.isfunction(found) else None)


def _of_signature(name, function):
    required = []
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name == "parent":
            continue
        if each.default is not each.empty:
            yield f"{name}({each.name}={each.default!r})"
        elif each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL):
            required.append(each.name)
        if each.kind == each.POSITIONAL_OR_KEYWORD:
            yield f"{name}({each.name} at {position})"
    yield f"{name} needs only ({', '.join(required)})"


def _parser_of(command):
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
        ) as parse,
        mock.patch("logging.getLogger"),
        suppress(SystemExit),
    ):
        command([])
    return parse.call_args.args[0]


def _of_parser(name, parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                yield from _of_parser(f"{name} {command}", inner)
            continue
        for flag in action.option_strings or [action.metavar]:
            yield f"{name} {flag} takes {1 if action.nargs is None else action.nargs}"
            yield from (f"{name} {flag} {choice}" for choice in action.choices or ())
    yield f"{name} needs only {[a.dest for a in parser._actions if a.required]}"


if __name__ == "__main__":
    print("\n".join(sorted(set(promises()))))
