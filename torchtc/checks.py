"""Checks on options, shared by every term, solver and model."""

import difflib
import importlib
import math
import numbers
import re
from collections.abc import Collection, Iterable, Sequence
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T")


class OptionError(ValueError, TypeError):
    """An option or an argument is unknown, unusable, of a wrong type or out of range."""


# Whatever a user can cause is a ValueError, and also the built-in error that one would expect.
class UnsupportedError(RuntimeError, ValueError):
    """A layer cannot be exported or differentiated in this way."""


class DivergenceError(ArithmeticError, ValueError):
    """An iteration has run away."""


class MissingExtraError(ImportError, ValueError):
    """An optional dependency is not installed."""


class MissingPathError(FileNotFoundError, ValueError):
    """A file or a folder does not exist."""


class TakenPathError(FileExistsError, ValueError):
    """A file would be replaced."""


class ReadOnlyError(PermissionError, ValueError):
    """A folder cannot be written to."""


def number(name: str, value: Any, low: float = 0, high: float = math.inf, *, strict: bool = False) -> float:
    """Return a finite number in ``[low, high]``; with ``strict`` the ends are excluded."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        real = float(value)
        if math.isfinite(real) and (low < real < high if strict else low <= real <= high):
            return real
    if high == math.inf:
        wanted = f"above {low:g}" if strict else f"of at least {low:g}"
    else:
        wanted = f"{'strictly ' if strict else ''}between {low:g} and {high:g}"
    raise OptionError(f"{name} must be a finite number {wanted}, not {value!r}.")


def integer(name: str, value: Any, low: int = 1) -> int:
    """Return a whole number of at least ``low``."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= low:
        return int(value)
    raise OptionError(f"{name} must be a whole number of at least {low}, not {value!r}.")


def axis(place: int, shape: Sequence[int]) -> int:
    """Return the number from 0 of an axis that exists."""
    if not -len(shape) <= place < len(shape):
        raise OptionError(f"Axis {place} does not exist in shape {tuple(shape)}. Axes count from 0.")
    return place % len(shape)


def choice(name: str, value: T, valid: Collection[Any]) -> T:
    """Return one of the ``valid`` values."""
    if any(value is option or (isinstance(value, str) and value == option) for option in valid):
        return value
    listed = ", ".join(map(repr, valid))
    raise OptionError(f"{name} must be one of {listed}, not {value!r}.{_suggestion(value, valid)}")


def known(owner: str, given: Iterable[str], valid: Collection[str]) -> None:
    """Refuse any name in ``given`` that ``owner`` does not take."""
    for name in given:
        if name not in valid:
            raise OptionError(
                f"{owner} has no option {name!r}.{_suggestion(name, valid)} "
                f"Its options are: {', '.join(sorted(valid))}."
            )


def interval(name: str, value: Any) -> tuple[float, float]:
    """Return ``(low, high)``, where ``None`` stands for an open end."""
    try:
        low, high = value
        ends = (-math.inf if low is None else float(low), math.inf if high is None else float(high))
    except (TypeError, ValueError):
        raise OptionError(f"{name} must be a pair (low, high), not {value!r}.") from None
    if not ends[0] <= ends[1] or ends[0] == math.inf or ends[1] == -math.inf:
        raise OptionError(f"{name} must be (low, high) with low <= high, not {value!r}.")
    return ends


def byte_count(name: str, value: Any) -> int:
    """Return a number of bytes, given as such or as text like ``"2GB"`` or ``"512 MiB"``."""
    found = re.fullmatch(r"\s*([\d.]+)\s*([KMGT]?)(i?)B?\s*", value, re.IGNORECASE) if isinstance(value, str) else None
    if found and found[1].replace(".", "", 1).isdigit():
        value = float(found[1]) * (1024 if found[3] else 1000) ** " KMGT".index(found[2].upper() or " ")
    elif isinstance(value, str):
        raise OptionError(f'{name} must be a size such as "2GB" or "500MB", not {value!r}.')
    return int(number(name, value, 1))


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, from the '{extra}' extra. "
            f'Install it from the torchtc checkout with: pip install ".[{extra}]"'
        ) from error


def _suggestion(value: Any, valid: Collection[Any]) -> str:
    close = difflib.get_close_matches(str(value).lower(), [v for v in valid if isinstance(v, str)], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
