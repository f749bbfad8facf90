"""All that the kernels use of Numba beyond its documented interface.

``tests/test_internals.py`` says when a release of Numba has dropped or changed a part.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

# Releases after this one load in the ordinary, slower way.
_LAST_TESTED = (0, 68)


def declared_function(module: Any, signature: Any, name: str) -> Any:
    """The function of this name in an LLVM module. It is declared there if it is new."""
    return cgutils.get_or_insert_function(module, signature, name)


def data_pointer(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """The LLVM pointer to an array's first entry."""
    return context.make_array(array_type)(context, builder, array).data


def use_quick_cache(dispatcher: Any, function: Callable[..., Any]) -> None:
    """Replace the cache of a compiled ``function`` by :class:`QuickCache`."""
    dispatcher._cache = QuickCache(function)


class QuickCache(FunctionCache):
    """Numba's cache, but it loads without the compiler, and takes a damaged file for an absent one."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        load = self.load_quickly if numba.version_info.short <= _LAST_TESTED else super().load_overload
        try:
            return load(signature, context)
        except Exception:  # a file that a full disk or a copy has cut off fails to unpickle in many ways
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a cache that cannot be mended or written only costs time
            super().save_overload(signature, compiled)

    def load_quickly(self, signature: Any, context: Any) -> Any:
        """Numba's own loading first imports all that a compilation could need, which is most of its time and memory."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)
