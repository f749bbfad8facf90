"""The options of the loop, which every solver and every model has."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

from torchtc import checks

# By these factors the defaults with an implicit gradient differ from the others.
_TIGHTER, _LONGER = 100, 5


@dataclass(frozen=True)
class LoopOptions(Mapping[str, Any]):
    """They are checked once, and then cannot change. As a mapping, they can be passed on with ``**``."""

    max_iter: int
    tol: float
    learn: bool | str = False
    tied: bool = False
    gradient: str = "unrolled"

    @staticmethod
    def checked(
        stopping: tuple[int, float], max_iter: Any, tol: Any, learn: Any, tied: Any, gradient: Any
    ) -> LoopOptions:
        """A user's options. ``stopping`` has the usual defaults of ``max_iter`` and ``tol``."""
        default_max_iter, default_tol = default_stopping(stopping, gradient)
        return LoopOptions(
            checks.integer("max_iter", default_max_iter if max_iter is None else max_iter),
            checks.number("tol", default_tol if tol is None else tol),
            checks.choice("learn", learn, (False, "steps", "all")),
            checks.choice("tied", tied, (False, True)),
            checks.choice("gradient", gradient, ("unrolled", "checkpoint", "implicit")),
        )

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))


def default_stopping(stopping: tuple[int, float], gradient: str | None) -> tuple[int, float]:
    """The default ``max_iter`` and ``tol`` with this gradient, given the usual ones.

    A result looks final long before its small singular values and differences have settled on their side of a kink.
    The implicit gradient depends on that side, so it needs a tighter tolerance.
    """
    max_iter, tol = stopping
    return (_LONGER * max_iter, tol / _TIGHTER) if gradient == "implicit" else stopping
