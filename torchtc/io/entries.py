"""What a format reads back from a file, so that it can be compared with what was to be written."""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchtc.frontend.labels.declared import HUGE_CODE, Declared, step_beside


class Precision(NamedTuple):
    """How well a format holds a new value. The numbers may be arrays that broadcast against the values.

    Attributes:
        step, share: The error is at most ``step`` plus this ``share`` of the value.
        low, high: A value beyond these is stored as the nearest one within.
        visual: The values are frames, T × H × W (× C), and new ones need only look the same.
    """

    step: Any = 0.0
    share: Any = 0.0
    low: Any = -math.inf
    high: Any = math.inf
    visual: bool = False

    @staticmethod
    def of(declared: Declared, dtype: np.dtype[Any]) -> Precision:
        """That of a variable which is stored as ``dtype``."""
        if dtype.kind not in "iuf":
            return Precision()
        low, high = sorted(declared.unpacked(np.array(declared.limits(dtype), float)))
        beside = sum(step_beside(code, dtype) for code in declared.codes if abs(code) < HUGE_CODE)
        step, share = (0, max(float(np.finfo(dtype).eps), 1e-15)) if dtype.kind == "f" else (0.5, 1e-15)
        return Precision((step + beside) * abs(declared.scale) + share * abs(declared.offset), share, low, high)

    def of_block(self, shape: tuple[int, ...], index: tuple[slice, ...]) -> Precision:
        """That of one block of an array."""
        return Precision._make(np.broadcast_to(own, shape)[index] if np.ndim(own) else own for own in self)


class Block(NamedTuple):
    """Values from a file, masked or NaN where it has a gap.

    Attributes:
        stored: What the file holds for each value, or for each pixel, if reading it loses something.
    """

    values: Any
    stored: Any = None


class Entries(NamedTuple):
    """The entries of one variable in a file.

    Attributes:
        wanted: The document's values, arranged as the file's are.
        block: Reads some of them. Blocks are asked for in order, and consist of whole ``chunk``s.
        lossy: Whether the file may change readings too, as far as a ``visual`` precision allows.
        source: The entries of the document's source, if the document has kept them.
        lost: The names of whatever else was seen to differ from the source on the way.
    """

    wanted: Any
    shape: tuple[int, ...]
    block: Callable[[tuple[slice, ...]], Block]
    precision: Precision = Precision()
    chunk: Sequence[int] = ()
    lossy: bool = False
    source: Entries | None = None
    lost: Sequence[str] = ()

    @staticmethod
    def of(wanted: Any, values: Any, stored: Any = None, **facts: Any) -> Entries:
        """From arrays that can be sliced."""

        def block(index: tuple[slice, ...]) -> Block:
            return Block(values[index], None if stored is None else stored[index[: stored.ndim]])

        return Entries(wanted, tuple(values.shape), block, **facts)


def checksum(pieces: Iterable[Any]) -> int:
    """One number for a run of bytes that comes in pieces."""
    total = 0
    for piece in pieces:
        total = zlib.crc32(piece, total)
    return total


def fingerprint(value: Any) -> Any:
    """Something small that is equal for equal values of the same type. NaN equals itself."""
    if isinstance(value, torch.Tensor):
        plain = value.layout == torch.strided and not value.is_quantized
        raw = value.detach().resolve_conj().reshape(-1).contiguous().view(torch.uint8).numpy() if plain else repr(value)
        return value.dtype, value.shape, fingerprint(raw)
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind in "OV":
            return fingerprint(value.tolist())
        return value.dtype.str, value.shape, checksum([np.ascontiguousarray(value).reshape(-1).view(np.uint8)])
    if isinstance(value, Mapping):
        return {name: fingerprint(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    return checksum([value]) if isinstance(value, bytes) else repr(value)
