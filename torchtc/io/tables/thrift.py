"""Thrift's compact protocol, in which Parquet describes a file. Fields are kept by number, whatever they mean."""

from __future__ import annotations

import io
from typing import Any

_TRUE, _FALSE, _BYTE, _I64, _DOUBLE, _BINARY, _LIST, _SET, _STRUCT = 1, 2, 3, 6, 7, 8, 9, 10, 12


class Struct(dict[int, Any]):
    """The value of each field, and beside them their ``types``. Whole numbers can be changed, and fields removed."""

    def __init__(self) -> None:
        self.types: dict[int, int] = {}

    def take(self, field: int, other: Struct) -> None:
        """Give a field the value that it has in another struct, or remove it if it has none."""
        self.pop(field, None)
        if field in other:
            self[field], self.types[field] = other[field], other.types[field]

    def put_offset(self, field: int, offset: int) -> None:
        """Set a field of 64 bits, which may be new."""
        self[field], self.types[field] = offset, _I64


class Items(list[Any]):
    """A list, and the ``type`` of its items."""

    type: int


def read(stream: io.BytesIO, kind: int = _STRUCT) -> Any:
    """The value at the stream's position."""
    if kind in (_TRUE, _FALSE, _BYTE, _DOUBLE):
        return stream.read(8 if kind == _DOUBLE else 1)
    if kind <= _I64:
        number = _read_varint(stream)
        return (number >> 1) ^ -(number & 1)
    if kind == _BINARY:
        return stream.read(_read_varint(stream))
    if kind in (_LIST, _SET):
        count, inner = divmod(stream.read(1)[0], 16)
        items = Items(read(stream, inner) for _ in range(_read_varint(stream) if count == 15 else count))
        items.type = inner
        return items
    if kind != _STRUCT:
        raise ValueError(f"its footer has a field of the unknown type {kind}")
    struct, field = Struct(), 0
    while head := stream.read(1)[0]:
        step, inner = divmod(head, 16)
        field = field + step if step else read(stream, _I64)
        # A field that is true or false says so by its type.
        struct[field], struct.types[field] = b"" if inner in (_TRUE, _FALSE) else read(stream, inner), inner
    return struct


def encoded(value: Any, kind: int = _STRUCT) -> bytes:
    """The inverse of :func:`read`."""
    if kind in (_TRUE, _FALSE, _BYTE, _DOUBLE):
        return bytes(value)
    if kind <= _I64:
        return _varint((value << 1) ^ (value >> 63))
    if kind == _BINARY:
        return _varint(len(value)) + bytes(value)
    if kind in (_LIST, _SET):
        head = bytes([16 * min(len(value), 15) + value.type]) + (_varint(len(value)) if len(value) >= 15 else b"")
        return head + b"".join(encoded(item, value.type) for item in value)
    pieces, last = [], 0
    for field in sorted(value):
        inner, step, last = value.types[field], field - last, field
        pieces.append(bytes([16 * step + inner]) if 0 < step < 16 else bytes([inner]) + encoded(field, _I64))
        pieces.append(encoded(value[field], inner))
    return b"".join([*pieces, b"\0"])


def _read_varint(stream: io.BytesIO) -> int:
    number = shift = 0
    while (byte := stream.read(1)[0]) >= 128:
        number, shift = number | (byte - 128) << shift, shift + 7
    return number | byte << shift


def _varint(number: int) -> bytes:
    digits = bytearray()
    while number >= 128:
        digits.append(number & 127 | 128)
        number >>= 7
    return bytes([*digits, number])
