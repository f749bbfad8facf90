"""The checks of one call, gathered so that the host waits for an accelerator once for all of them.

A check computes a flag on the device, and gives a function that looks closer, and raises or warns. That function may
read as often as it likes, since it runs only if its flag is set.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_PENDING: ContextVar[list[tuple[Tensor, Callable[[], object]]] | None] = ContextVar("pending_checks", default=None)


def if_any(suspect: Tensor, look_closer: Callable[[], object]) -> None:
    """Call ``look_closer`` if an entry is true. Off the CPU and within :func:`gathered_checks`, that comes later."""
    pending = _PENDING.get()
    if pending is not None and not suspect.is_cpu:
        pending.append((suspect.any(), look_closer))
    elif suspect.any():
        look_closer()


def is_any(flags: Tensor) -> bool:
    """Whether an entry is true. The same wait settles the checks that have been gathered so far."""
    found: list[bool] = []
    if_any(flags, lambda: found.append(True))
    settle_checks()
    return bool(found)


def settle_checks() -> None:
    """Read the flags that have been gathered so far, and act on them in order."""
    if torch.compiler.is_compiling() or not (pending := _PENDING.get()):
        return
    flags, actions = zip(*pending, strict=True)
    pending.clear()
    token = _PENDING.set(None)
    try:
        for flagged, action in zip(torch.stack([f.to(flags[0].device) for f in flags]).tolist(), actions, strict=True):
            if flagged:
                action()
    finally:
        _PENDING.reset(token)


@contextmanager
def gathered_checks() -> Iterator[None]:
    """A context that settles its checks at the latest when it ends. They go before any error that bad input causes."""
    if torch.compiler.is_compiling():
        yield
        return
    token = _PENDING.set([])
    try:
        yield
    except Exception:
        settle_checks()
        raise
    else:
        settle_checks()
    finally:
        _PENDING.reset(token)
