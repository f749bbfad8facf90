"""The elements of a MATLAB file of version 5 to 7, so that one array can be replaced and all else kept as bytes.

SciPy cannot write back every class that it reads. ``order`` is the file's byte order, ``<`` or ``>``.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

COMPRESSED, _MATRIX, _STRUCT = 15, 14, 2
_COMPLEX, _GLOBAL, _LOGICAL = 0x800, 0x400, 0x200
# The number of each type as that of an element, and as the class of an array.
_TYPES = {"f8": (9, 6), "f4": (7, 7), "i1": (1, 8), "u1": (2, 9), "i2": (3, 10), "u2": (4, 11)}
_TYPES |= {"i4": (5, 12), "u4": (6, 13), "i8": (12, 14), "u8": (13, 15)}


def is_compressed(element: bytes, order: str) -> bool:
    """Whether the tag of an element says so."""
    return bool(struct.unpack_from(order + "I", element)[0] == COMPRESSED)


class Matrix(NamedTuple):
    """An array of any class. Its elements, each with its tag, are its flags, its shape, its name and its contents."""

    elements: list[bytes]
    order: str

    @staticmethod
    def of(element: bytes, order: str) -> Matrix:
        """From an element with its tag, which may be compressed."""
        if is_compressed(element, order):
            element = zlib.decompressobj().decompress(element[8:])
        elements, place = [], 8
        while place + 8 <= len(element):
            kind, length = struct.unpack_from(order + "II", element, place)
            size = 8 if kind >> 16 else 8 + length + -length % 8  # a small element lies inside its tag
            elements.append(element[place : place + size])
            place += size
        return Matrix(elements, order)

    @property
    def flags(self) -> int:
        """Its class in the lowest byte, and whether it is complex, global or logical. An empty field has none."""
        return int(struct.unpack_from(self.order + "I", self._data(0))[0]) if self.elements else 0

    @property
    def shape(self) -> tuple[int, ...]:
        """As MATLAB gives it."""
        return tuple(np.frombuffer(self._data(1), self.order + "i4").tolist())

    @property
    def dtype(self) -> np.dtype[Any] | None:
        """That of its class, if it holds numbers. MATLAB stores whole doubles in a smaller type."""
        name = next((name for name, (_, number) in _TYPES.items() if number == self.flags & 0xFF), None)
        if name is None:
            return None
        return (
            np.result_type(name, np.complex64)
            if self.flags & _COMPLEX
            else np.dtype(bool if self.flags & _LOGICAL else name)
        )

    def fields(self) -> dict[str, int]:
        """For a single struct, the place of each field among the elements."""
        if self.flags & 0xFF != _STRUCT or math.prod(self.shape) != 1:
            return {}
        (width,), names = struct.unpack(self.order + "i", self._data(3)), self._data(4)
        starts = range(0, len(names), max(width, 1))
        return {names[i : i + width].partition(b"\0")[0].decode(): 5 + k for k, i in enumerate(starts)}

    def leaves(self, key: str) -> Iterator[tuple[str, Matrix]]:
        """Itself under ``key``, or else everything inside its fields under ``key/field``."""
        if not (fields := self.fields()):
            yield key, self
        for name, place in fields.items():
            yield from Matrix.of(self.elements[place], self.order).leaves(f"{key}/{name}")

    def holding(self, values: Any, path: Sequence[str] = ()) -> Matrix:
        """The same array with other numbers, or the same struct with them in the field at ``path``."""
        if path:
            elements, place = list(self.elements), self.fields()[path[0]]
            elements[place] = Matrix.of(elements[place], self.order).holding(values, path[1:]).element()
            return Matrix(elements, self.order)
        values = np.atleast_2d(values)
        parts = [values.real, values.imag] if values.dtype.kind == "c" else [values]
        name = {"b1": "u1", "f2": "f4"}.get(parts[0].dtype.str[1:], parts[0].dtype.str[1:])
        flags = _TYPES[name][1] | self.flags & _GLOBAL | {"c": _COMPLEX, "b": _LOGICAL}.get(values.dtype.kind, 0)
        head = [self._numbers([flags, 0], "u4"), self._numbers(values.shape, "i4"), self.elements[2]]
        return Matrix(head + [self._numbers(part, name) for part in parts], self.order)

    def element(self, *, compressed: bool = False) -> bytes:
        """The inverse of :meth:`of`."""
        element = b"".join([struct.pack(self.order + "II", _MATRIX, sum(map(len, self.elements))), *self.elements])
        element = zlib.compress(element) if compressed else element
        return struct.pack(self.order + "II", COMPRESSED, len(element)) + element if compressed else element

    def _data(self, place: int) -> bytes:
        kind, length = struct.unpack_from(self.order + "II", self.elements[place])
        return self.elements[place][4 : 4 + (kind >> 16)] if kind >> 16 else self.elements[place][8 : 8 + length]

    def _numbers(self, values: Any, name: str) -> bytes:
        data = np.asarray(values, self.order + name).tobytes("F")
        return b"".join([struct.pack(self.order + "II", _TYPES[name][0], len(data)), data, bytes(-len(data) % 8)])
