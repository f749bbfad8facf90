"""Matrices that depend only on a size, such as the basis of a transform. The last few are kept, on their device."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from torchtc.functional.batch import runs_eagerly
from torchtc.functional.devices import is_being_captured, refuse_capture

Constants = tuple[Tensor, ...]
#: From a size and a tensor, to tensors in its dtype and on its device.
Builder = Callable[[Any, Tensor], Constants]

# A CUDA graph reads the constants that it was captured with whenever it is replayed, so those are never freed.
_IN_GRAPHS: dict[int, Constants] = {}


def constants(build: Builder, size: Hashable, like: Tensor) -> Constants:
    """``build(size, like)``, which no caller may change."""
    if not runs_eagerly(like):
        return build(size, like)
    kept = _kept(build, size, like.dtype, like.device)
    if is_being_captured(like):
        _IN_GRAPHS[id(kept)] = kept
    return kept


@lru_cache(maxsize=8)
def _kept(build: Builder, size: Hashable, dtype: torch.dtype, device: torch.device) -> Constants:
    refuse_capture("has not run at this size yet", device)
    # A later call may record gradients, or use another stream. So these are ordinary tensors, and the copy waits.
    with torch.inference_mode(False):
        return tuple([t.to(device) for t in build(size, torch.empty(0, dtype=dtype, device="cpu"))])
