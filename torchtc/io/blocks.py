"""Arrays on disk that are read and written a block at a time."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchtc import checks
from torchtc.core.arrays import blocks


class OnDisk:
    """The little of an array's interface that tiling needs, beside ``shape``, ``dtype`` and slicing."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, index: Any) -> Any:
        raise checks.OptionError(f"{type(self).__name__} must define slicing.")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self.loaded(), dtype)

    def loaded(self) -> Any:
        """All of it, in memory; as a masked array if its blocks are."""
        return self[(slice(None),) * self.ndim]


@dataclass(frozen=True)
class RawArray(OnDisk):
    """The data of a ``.npy`` file. Each access maps it anew, so that pages do not pile up in memory."""

    file: Path | BinaryIO
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fortran: bool = False

    @staticmethod
    def create(file: BinaryIO, shape: tuple[int, ...], dtype: np.dtype[Any]) -> RawArray:
        """Zeros in an empty file that is open for reading and writing."""
        header = {"descr": np.lib.format.dtype_to_descr(dtype), "fortran_order": False, "shape": tuple(shape)}
        np.lib.format.write_array_header_1_0(file, header)
        offset = file.tell()
        file.truncate(offset + math.prod(shape) * dtype.itemsize)
        # A full disk must be an error now; on a mapped page it would be a crash.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, offset + math.prod(shape) * dtype.itemsize)
        return RawArray(file, offset, tuple(shape), dtype)

    def _mapped(self, mode: Any) -> Any:
        return np.memmap(self.file, self.dtype, mode, self.offset, self.shape, "F" if self.fortran else "C")

    def __getitem__(self, index: Any) -> Any:
        return np.array(self._mapped("r")[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        self._mapped("r+")[index] = values


@dataclass(frozen=True)
class Derived(OnDisk):
    """An array whose blocks are worked out from others when they are read."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    block: Callable[[Any], Any]

    def __getitem__(self, index: Any) -> Any:
        return self.block(index)


def copy_blocks(source: Any, target: Any) -> None:
    """Copy one sliceable array into another, in bounded memory."""
    for index in blocks(source.shape):
        target[index] = source[index]
