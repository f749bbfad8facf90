"""How the kernels are compiled and cached. The logger ``torchtc`` says when that begins."""

import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. A wrapper for Python would double the time to compile it."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that is called from Python. It is cached beside its source, or else in the user's cache folder."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither can be written
        return numba.njit(**_OPTIONS)(function)


class _Notice(event.Listener):
    """Numba sends this event only for what is not in the cache."""

    given = False

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if not self.given and dispatcher.py_func.__module__.startswith(__package__):
            self.given = True
            cached = dispatcher.stats.cache_path
            kept = "They are kept for the next time." if cached else "To keep them, set NUMBA_CACHE_DIR."
            logging.getLogger("torchtc").info("Compiling kernels for this machine. %s", kept)

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _Notice())
