"""Spreading a batch of small decompositions over the CPU's threads, which LAPACK does not do."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

# Below about this many multiplications, handing the work over costs more than it saves.
_WORTHWHILE = 2**20


def share_out(function: Callable[[Tensor], T], batch: Tensor, cost: int) -> list[T]:
    """``function`` of consecutive parts of ``batch``, one part a thread."""
    threads = torch.get_num_threads()
    if threads == 1 or len(batch) < threads or cost < _WORTHWHILE:
        return [function(batch)]
    return list(_pool(threads, os.getpid()).map(function, batch.chunk(threads)))


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Workers that each use one thread. A forked ``process`` has none of its parent's, so it gets its own."""
    everyone = threading.Barrier(threads)

    def single_threaded(_: int) -> None:
        torch.get_num_threads()  # a thread's first call would otherwise undo the setting
        torch.set_num_threads(1)
        everyone.wait()

    pool = ThreadPoolExecutor(threads, "torchtc")
    list(pool.map(single_threaded, range(threads)))
    torch.set_num_threads(threads)  # the setting is per thread, but the last call also sets the default
    return pool
