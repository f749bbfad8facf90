"""How the kernels are compiled and cached. The logger ``torchtc`` says when that begins."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Quick loading rests on Numba's internals, so later releases load in the ordinary way.
_LAST_TESTED = (0, 68)
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call. A wrapper for Python would double the time to compile it."""
    options: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
    return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that is called from Python. It is cached beside its source, or else in the user's cache folder."""
    try:
        dispatcher: Any = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither can be written
        return numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _Cache(function)
    return dispatcher


class _Cache(FunctionCache):
    """Numba's cache, which takes a damaged file for an absent one."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        load = self._load_quickly if numba.version_info.short <= _LAST_TESTED else super().load_overload
        try:
            return load(signature, context)
        except Exception:  # a file that a full disk or a copy has cut off fails to unpickle in many ways
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a cache that cannot be mended or written only costs time
            super().save_overload(signature, compiled)

    def _load_quickly(self, signature: Any, context: Any) -> Any:
        """Numba's own first imports all that a compilation could need, which is most of the time and memory."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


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
