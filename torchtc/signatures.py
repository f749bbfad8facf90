"""Decorators with which public functions and methods refuse an argument whose type is not that of its annotation.

What can stand in for a type passes, such as a NumPy number, or an array for a list. Ranges and choices are left to
:mod:`torchtc.checks`. Terms and operators take tensors of any dtype, and compute in a floating one.
"""

import inspect
import numbers
import os
import reprlib
import types
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, wraps
from typing import Any, NamedTuple, TypeVar

import torch

from torchtc.checks import OptionError
from torchtc.dtypes import working_dtype

Function = TypeVar("Function", bound=Callable[..., Any])


class _Type(NamedTuple):
    name: str
    fits: Callable[[Any], bool]


def _instance(kind: type, name: str) -> _Type:
    return _Type(name, lambda value: isinstance(value, kind))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) in ((), (1,))


def _is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) or (_is_number(value) and "int" in str(getattr(value, "dtype", "")))


_ANYTHING = _Type("anything", lambda value: True)
_TYPES: dict[Any, _Type] = {
    bool: _Type("True or False", lambda value: value is None or _is_number(value)),
    int: _Type("a whole number", _is_whole),
    float: _Type("a number", _is_number),
    str: _instance(str, "a string"),
    types.NoneType: _instance(types.NoneType, "None"),
    os.PathLike: _instance(os.PathLike, "a path"),
    Mapping: _instance(Mapping, "a dictionary"),
    torch.Tensor: _instance(torch.Tensor, "a tensor"),
    Callable: _Type("a function", callable),
}


def _type_of(annotation: Any) -> _Type:
    origin, parts = typing.get_origin(annotation) or annotation, typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType):
        if set(parts) == {str, types.NoneType} or _ANYTHING in (kinds := [_type_of(part) for part in parts]):
            return _ANYTHING
        return _Type(" or ".join(kind.name for kind in kinds), lambda value: any(kind.fits(value) for kind in kinds))
    if origin in _TYPES:
        return _TYPES[origin]
    # Anything with the right methods serves for an abstract class.
    if origin is Any or (inspect.isabstract(origin) and not parts):
        return _ANYTHING
    if not parts or not issubclass(origin, Iterable) or issubclass(origin, Mapping):
        return _instance(origin, f"of the type {origin.__name__}")
    entry = _type_of(parts[0])

    def fits(value: Any) -> bool:
        if isinstance(value, str | Mapping) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
            return False
        return isinstance(value, Iterator) or all(map(entry.fits, value))  # a look would use an iterator up

    return _Type("a list" if entry is _ANYTHING else f"a list (each entry {entry.name})", fits)


@cache
def _types_of(function: Callable[..., Any]) -> tuple[list[str], dict[str, _Type]]:
    """The names of the arguments that can be given by position, and the type of each argument that has one."""
    arguments = inspect.signature(function).parameters.values()
    hints = {name: _type_of(hint) for name, hint in typing.get_type_hints(function).items() if hint is not str}
    return [argument.name for argument in arguments if argument.kind == argument.POSITIONAL_OR_KEYWORD], hints


def _wrapping(function: Function, wrapper: Any) -> Function:
    # torch.compile keeps its graphs with the code, and only a few for each.
    wrapper.__code__ = wrapper.__code__.replace(co_name=function.__name__)
    return typing.cast(Function, wraps(function)(wrapper))


def typed(function: Function) -> Function:
    """A decorator that checks the arguments against their annotations."""

    def checked(*arguments: Any, **options: Any) -> Any:
        if not torch.compiler.is_compiling():
            names, kinds = _types_of(function)
            for name, value in (*zip(names, arguments, strict=False), *options.items()):
                if not (kind := kinds.get(name, _ANYTHING)).fits(value):
                    raise OptionError(f"{name} must be {kind.name}, not {reprlib.repr(value)}.")
        return function(*arguments, **options)

    return _wrapping(function, checked)


def _widened(value: Any) -> Any:
    return value.to(working_dtype(value.dtype)) if isinstance(value, torch.Tensor) else value


def term_value(method: Function) -> Function:
    """As :func:`typed`, and integers and half precision are computed in float32.

    The value stays in float32, since a sum soon overflows in float16.
    """

    def computed(*arguments: Any, **options: Any) -> Any:
        return method(*map(_widened, arguments), **{name: _widened(value) for name, value in options.items()})

    return typed(_wrapping(method, computed))


def in_working_dtype(method: Function) -> Function:
    """As :func:`term_value`, for a prox or a linear map. Half precision comes back as it was given."""

    def computed(*arguments: Any, **options: Any) -> Any:
        x: Any = arguments[1] if len(arguments) > 1 else options.get("x", options.get("y"))
        result = method(*map(_widened, arguments), **{name: _widened(value) for name, value in options.items()})
        is_half = x.dtype in (torch.float16, torch.bfloat16)
        return result.to(x.dtype) if is_half and result.is_floating_point() else result

    return typed(_wrapping(method, computed))


def export_functions(namespace: dict[str, Any]) -> None:
    """Bind each function's name in a package's ``__all__`` to a :func:`typed` form, which the library's calls skip."""
    for name in namespace["__all__"]:
        if inspect.isfunction(namespace.get(name)):
            namespace[name] = typed(namespace[name])
            namespace[name].__module__ = namespace["__name__"]  # where pickle looks for it
