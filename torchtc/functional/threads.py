"""Spreading a batch over the CPU's threads, for LAPACK routines that PyTorch runs one matrix after another."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch
from torch import Tensor

# In units of side³. Below the first, handing over costs more than it saves; above the second, LAPACK's own threads pay.
_LEAST_BATCH, _LARGEST_MATRIX = 2**22, 512**3

Results = tuple[Tensor, ...]


def in_parts(function: Callable[[Tensor], Results], matrices: Tensor, most: int) -> list[Results]:
    """``function`` of consecutive parts of square ``matrices``, none over ``most``, on a thread each if it pays."""
    count, threads, work = len(matrices), torch.get_num_threads(), matrices.shape[-1] ** 3
    worthwhile = min(threads, count) > 1 and count * work >= _LEAST_BATCH and work <= _LARGEST_MATRIX
    pool = _pool(os.getpid(), threads) if worthwhile and matrices.is_cpu else None
    if pool is not None:
        return list(pool.map(function, matrices.split(min(most, -(-count // threads)))))
    return [function(matrices)] if count <= most else [function(part) for part in matrices.split(most)]


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor | None:
    """Workers that each keep to one thread, or ``None`` in a build without MKL. A forked process needs its own."""
    # torch.set_num_threads would also change MKL for the whole process, after which its batched LU can hang.
    try:
        library = ctypes.CDLL(torch._C.__file__)
        limits = library.omp_set_num_threads, library.MKL_Set_Num_Threads_Local
    except (OSError, AttributeError):
        return None

    def keep_to_one() -> None:
        torch.get_num_threads()  # PyTorch sets up a new thread on first use, which would undo the limits
        for limit in limits:
            limit(1)

    return ThreadPoolExecutor(threads, "torchtc", keep_to_one)
