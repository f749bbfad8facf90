"""What every adapter hands over."""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from torchtc.frontend.task import Task


class Piece(NamedTuple):
    """An array to complete, with what the user gave fitted to it, and the layout and positions from its labels."""

    task: Task
    letters: str | None = None
    coords: dict[int, Any] | None = None


class Unpacked(NamedTuple):
    """``pack`` takes an array for each piece. They are the ``"value"``, other ``"floats"``, the ``"flags"`` of the
    gaps that are left, or those of the ``"outliers"``."""

    pieces: list[Piece]
    pack: Callable[[list[Any], str], Any] | None


def is_a(x: Any, module: str, *names: str) -> bool:
    """Whether ``x`` is of one of these classes. It cannot be, if their module has not been imported."""
    return module in sys.modules and isinstance(x, tuple(getattr(sys.modules[module], name, ()) for name in names))


def note(message: str) -> None:
    """Pass on a remark about the labels."""
    warnings.warn(message, stacklevel=2)
