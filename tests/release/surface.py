"""The public surface, a line for each thing that a program can rely on."""

import argparse
import dataclasses
import importlib
import inspect

import torchtc as tc
from torchtc.cli.arguments import parser

# The members of public classes that the docs describe. Their other members may change.
MEMBERS = {
    "Observation": ["of", "values", "mask", "impose", "misfit"],
    "Solution": ["interval"],
    "Model": ["forward", "solve", "options"],
    "Variational": ["minimise"],
    "Solver": ["forward", "solve", "init", "step", "residual", "estimate", "factors"],
    "Regularizer": ["prox", "splits"],
    "Constraint": ["forward", "prox"],
    "LinearOperator": ["__call__", "adjoint", "norm_bound"],
}


def arguments(name, function):
    """Each argument by name, with its place if it may be given by position, and whether it may be left out."""
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            continue
        yield f"{name}({argument.name})"
        if argument.kind != argument.KEYWORD_ONLY:
            yield f"{name}({argument.name}) at {place}"
        if argument.default is not argument.empty:
            yield f"{name}({argument.name}) optional"


def names(module):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        yield name
        if inspect.ismodule(value):
            yield from names(value)
        elif callable(value) and not (inspect.isclass(value) and issubclass(value, Warning)):
            yield from arguments(name, value) if short != "Observation" else ()
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(value) if field.name != "calibration")
        for member in MEMBERS.get(short, ()):
            if hasattr(value, member):
                yield f"{name}.{member}"
                yield from arguments(f"{name}.{member}", found) if callable(found := getattr(value, member)) else ()


def flags():
    (commands,) = [action for action in parser()._actions if isinstance(action, argparse._SubParsersAction)]
    for command, own in commands.choices.items():
        for action in own._actions:
            for flag in action.option_strings or [action.dest]:
                yield f"torchtc {command} {flag}"
                yield from (f"torchtc {command} {flag} {choice}" for choice in action.choices or ())
                if not action.required:
                    yield f"torchtc {command} {flag} optional"


def surface():
    lines = {*names(tc), *flags()}
    for adapter in ("deepinv", "sklearn"):
        lines |= set(names(importlib.import_module(f"torchtc.interop.{adapter}")))
    for name in tc.list_models():
        lines |= {f"model {name}", *(f"model {name}: {option}" for option in tc.get_model(name).options())}
    return sorted(lines)
