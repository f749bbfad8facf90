"""All that the kernels use of Numba beyond its documented interface.

``tests/test_internals.py`` says when a release of Numba has dropped or changed a part.
"""

from typing import Any

from numba.core import cgutils


def declared_function(module: Any, signature: Any, name: str) -> Any:
    """The function of this name in an LLVM module. It is declared there if it is new."""
    return cgutils.get_or_insert_function(module, signature, name)


def data_pointer(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """The LLVM pointer to an array's first entry."""
    return context.make_array(array_type)(context, builder, array).data
